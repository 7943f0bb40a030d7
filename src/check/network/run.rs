//! Runs the two searches that follow traffic, side by side.

use super::reachability::Reachability;
use crate::analysis::find_loops;
use crate::check::CheckResult;
use crate::finding::{FindingBuilder, LoopEvidence, Severity};
use crate::header::Cube;
use crate::model::Network;

/// What was found by following some packets through the network.
pub(in crate::check) struct NetworkCheck {
    /// The loops over links, whether or not traffic from an edge port gets into them.
    pub loops: CheckResult,
    pub reachability: Reachability,
}

impl NetworkCheck {
    /// Follows `packets`. Traffic that `before` loses in the same way is not a black hole.
    pub fn run(builder: FindingBuilder, packets: &Cube, before: Option<&Network>) -> NetworkCheck {
        let (loops, reachability) = rayon::join(
            || check_loops(builder, packets),
            || Reachability::of(builder, packets, before),
        );
        NetworkCheck {
            loops,
            reachability,
        }
    }
}

fn check_loops(builder: FindingBuilder, packets: &Cube) -> CheckResult {
    let (loops, is_complete) = find_loops(builder.network, packets);
    let mut result = CheckResult::default();
    for found in &loops {
        result
            .findings
            .extend(builder.forwarding_loop(found, LoopEvidence::TablesOnly));
    }
    if !is_complete {
        result.record_limit("loops", Severity::Error);
    }
    result
}
