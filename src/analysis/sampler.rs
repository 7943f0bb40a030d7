//! Picks real frames out of regions of header space, within a budget.

use crate::forward::Region;
use crate::header::{Budget, Cube, Header, shape, witness_in};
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
        Sampler {
            ports,
            budget: Budget(BUDGET),
            is_complete: true,
        }
    }

    /// Pays for following one more chain from a region. Returns false if the budget is spent.
    pub fn afford_chain(&mut self, from: &Region) -> bool {
        let left = self
            .budget
            .0
            .checked_sub(COST_OF_A_CHAIN + from.outside.len() as u64);
        self.budget.0 = left.unwrap_or(0);
        self.is_complete &= left.is_some();
        left.is_some()
    }

    pub fn sample(&mut self, region: &Region) -> Option<Header> {
        self.samples(region, &shape::ORDINARY, 1).pop()
    }

    /// Up to `most` frames of a region, each by another port.
    pub fn samples(&mut self, region: &Region, preferred: &Header, most: usize) -> Vec<Header> {
        let Sampler {
            ports,
            budget,
            is_complete,
        } = self;
        let mut point = |port: &Cube, shape: &Cube| {
            let obstacles = region.excluded().chain(shape::UNBUILDABLE.iter());
            let found = witness_in(
                &[&region.inside, &shape::ARRIVING, port, shape],
                obstacles,
                preferred,
                budget,
            );
            *is_complete &= found.is_ok();
            found.ok().flatten()
        };
        let (mut frames, mut has_any, any) = (Vec::new(), false, Cube::default());
        for port in ports
            .iter()
            .map(|&port| shape::entering_by(port.into()))
            .filter(|port| port.overlaps(&region.inside))
        {
            for shape in shape::SHAPES
                .iter()
                .filter(|shape| shape.overlaps(&region.inside))
            {
                if let Some(frame) = point(&port, shape) {
                    frames.push(frame);
                    break;
                }
                // One search shows an empty region to be so for every port and shape.
                has_any = has_any || !frames.is_empty() || point(&any, &any).is_some();
                if !has_any {
                    return frames;
                }
            }
            if frames.len() == most {
                break;
            }
        }
        frames
    }
}

/// The most ordinary frame among `packets`, as it enters by a port.
pub(crate) fn sample(packets: &Cube, port: PortNo) -> Option<Header> {
    Sampler::new(vec![port]).sample(&Region {
        inside: packets.clone(),
        outside: Vec::new(),
    })
}
