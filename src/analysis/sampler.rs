//! Picks real frames out of regions of header space, within a budget.

use crate::forward::Region;
use crate::header::{Budget, Cube, Exhausted, Header, shape, witness_in};
use crate::model::PortNo;

/// How many cubes one sampler may examine. This is a few seconds' work.
const BUDGET: u64 = 200_000_000;
/// What it costs to follow one chain of rules, counted in cubes.
const COST_OF_A_CHAIN: u64 = 500;

/// How many cubes [`example`] may examine.
const EXAMPLE_BUDGET: u64 = 1_000_000;

/// Finds frames for the regions of one search. All of them share one budget.
pub(crate) struct Sampler {
    /// The ports by which frames may enter, best first.
    ports: Vec<PortNo>,
    budget: Budget,
    /// False once the budget was too small for something. A region for which no frame was found
    /// may then still have one.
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

    /// Takes from the budget the cost of following one more chain of rules from a region.
    pub fn pay_for_chain(&mut self, from: &Region) -> Result<(), Exhausted> {
        let cost = COST_OF_A_CHAIN + from.outside.len() as u64;
        if cost > self.budget.0 {
            self.budget.0 = 0;
            self.is_complete = false;
            return Err(Exhausted);
        }
        self.budget.0 -= cost;
        Ok(())
    }

    /// Finds the most ordinary frame of a region.
    pub fn sample(&mut self, region: &Region) -> Option<Header> {
        self.samples(region, &shape::ORDINARY, 1).pop()
    }

    /// Finds up to `limit` frames of a region, each of which enters by a different port.
    pub fn samples(&mut self, region: &Region, preferred: &Header, limit: usize) -> Vec<Header> {
        let anything = Cube::default();
        let mut frames = Vec::new();
        let mut is_known_to_have_frames = false;
        for index in 0..self.ports.len() {
            let port = shape::entering_by(self.ports[index].into());
            if !port.overlaps(&region.inside) {
                continue;
            }
            for shape in shape::SHAPES.iter() {
                if !shape.overlaps(&region.inside) {
                    continue;
                }
                if let Some(frame) = self.search(region, &port, shape, preferred) {
                    frames.push(frame);
                    is_known_to_have_frames = true;
                    break;
                }
                // If the region is empty, one search shows that for every port and shape.
                if !is_known_to_have_frames
                    && self
                        .search(region, &anything, &anything, preferred)
                        .is_none()
                {
                    return frames;
                }
                is_known_to_have_frames = true;
            }
            if frames.len() == limit {
                break;
            }
        }
        frames
    }

    /// Searches a region for a frame of one shape that enters by one port.
    fn search(
        &mut self,
        region: &Region,
        port: &Cube,
        shape: &Cube,
        preferred: &Header,
    ) -> Option<Header> {
        let inside = [&region.inside, &shape::ARRIVING, port, shape];
        let outside = region.excluded().chain(shape::UNBUILDABLE.iter());
        match witness_in(&inside, outside, preferred, &mut self.budget) {
            Ok(frame) => frame,
            Err(Exhausted) => {
                self.is_complete = false;
                None
            }
        }
    }
}

/// Finds the most ordinary frame among `packets`, as it enters by a port.
pub(crate) fn sample(packets: &Cube, port: PortNo) -> Option<Header> {
    let region = Region {
        inside: packets.clone(),
        outside: Vec::new(),
    };
    Sampler::new(vec![port]).sample(&region)
}

/// Finds a packet of a region, as it may be inside a pipeline: it can have any ingress port, and
/// its registers need not be zero. Returns `None` if there is none, or if a short search fails.
pub(crate) fn example(region: &Region) -> Option<Header> {
    let outside = region.excluded().chain(shape::UNBUILDABLE.iter());
    let mut budget = Budget(EXAMPLE_BUDGET);
    witness_in(&[&region.inside], outside, &shape::ORDINARY, &mut budget).ok()?
}
