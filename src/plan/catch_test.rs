//! Makes the frame that shows that a catch rule works.

use super::Context;
use crate::header::shape::{INJECTABLE, SHAPES, UNBUILDABLE};
use crate::header::{Budget, Cube, Field, Header, witness};
use crate::model::{Endpoint, Priority, TableId};

/// The most cubes that the search examines for each shape of frame.
const SEARCH_BUDGET: u64 = 1_000_000;

/// A header with this marker that the marker's catch rule is sure to take when it arrives at
/// `entry`. It avoids the operator's rules that have the same priority as the catch rule.
pub(crate) fn catch_test(context: Context, marker: &Cube, entry: Endpoint) -> Option<Header> {
    let mut excluded: Vec<&Cube> = Vec::new();
    for rule in context.network.switches.get(&entry.dpid)?.rules() {
        if rule.key.table != TableId::FIRST || rule.key.priority != Priority::HIGHEST {
            break;
        }
        excluded.push(rule.cube());
    }
    excluded.extend(UNBUILDABLE.iter());

    // The addresses must be new. With those of an earlier run, the frame would meet that run's
    // entry in Open vSwitch's flow cache, which has since been changed to the operator's actions.
    let preferred = context.markers.catch_test_header();
    let marked = marker
        .intersection(&INJECTABLE)?
        .with(Field::InPort, entry.port.into());
    for cube in SHAPES.iter().filter_map(|shape| marked.intersection(shape)) {
        let budget = &mut Budget(SEARCH_BUDGET);
        if let Ok(Some(header)) = witness(&cube, excluded.iter().copied(), &preferred, budget) {
            return Some(header);
        }
    }
    None
}
