//! Picks real frames out of regions of header space, within a budget.

use crate::forward::Region;
use crate::header::{Budget, Cube, Header, shape, witness};
use crate::model::PortNo;

/// Boxes examined for one question: a few seconds' work.
const BUDGET: u64 = 200_000_000;
/// What following one chain of rules costs, in boxes.
const COST_OF_A_CHAIN: u64 = 500;

pub(crate) struct Sampler {
    /// The ports that frames may enter by, best first.
    ports: Vec<PortNo>,
    budget: Budget,
    /// False once anything was left unexamined.
    pub is_complete: bool,
}

impl Sampler {
    pub fn new(ports: Vec<PortNo>) -> Sampler {
        Sampler { ports, budget: Budget(BUDGET), is_complete: true }
    }

    /// Pays for following one more chain from a region. Returns false if the budget is spent.
    pub fn afford_chain(&mut self, from: &Region) -> bool {
        let left = self.budget.0.checked_sub(COST_OF_A_CHAIN + from.outside.len() as u64);
        self.budget.0 = left.unwrap_or(0);
        self.is_complete &= left.is_some();
        left.is_some()
    }

    pub fn sample(&mut self, region: &Region) -> Option<Header> {
        self.samples(region, &shape::ORDINARY, 1).pop()
    }

    /// Up to `most` frames of a region, each by another port.
    pub fn samples(&mut self, region: &Region, preferred: &Header, most: usize) -> Vec<Header> {
        let Some(inside) = region.inside.intersection(&shape::ARRIVING) else { return Vec::new() };
        let Sampler { ports, budget, is_complete } = self;
        let mut point = |cube: &Cube| {
            let found = witness(cube, region.obstacles().chain(shape::UNBUILDABLE.iter()), preferred, budget);
            *is_complete &= found.is_ok();
            found.ok().flatten()
        };
        if point(&inside).is_none() {
            return Vec::new();
        }
        let frame_at = |&port: &PortNo| {
            let entering = inside.intersection(&shape::entering_by(port.into()))?;
            shape::SHAPES.iter().filter_map(|shape| entering.intersection(shape)).find_map(|cube| point(&cube))
        };
        ports.iter().filter_map(frame_at).take(most).collect()
    }
}

/// The most ordinary frame among `packets`, as it enters by a port.
pub(crate) fn sample(packets: &Cube, port: PortNo) -> Option<Header> {
    Sampler::new(vec![port]).sample(&Region { inside: packets.clone(), outside: Vec::new() })
}
