//! Numbers the switches so that neighbours differ. Switches with the same number share markers.
//!
//! A switch catches its neighbours' markers and must let its own through, so only neighbours need
//! different markers. This is graph colouring, and the numbers are called colours.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::model::{Dpid, Network};

/// Gives each switch the lowest colour that none of its neighbours has. The search goes breadth
/// first, so a leaf-spine fabric needs only two colours.
pub(super) fn colour(network: &Network, switches: &BTreeSet<Dpid>) -> BTreeMap<Dpid, usize> {
    let mut colours = BTreeMap::new();
    for &start in switches {
        let mut queue = VecDeque::from([start]);
        while let Some(dpid) = queue.pop_front() {
            if colours.contains_key(&dpid) {
                continue;
            }
            let mut taken = BTreeSet::new();
            for (_, neighbour) in network.links_of(dpid) {
                if switches.contains(&neighbour.dpid) {
                    taken.extend(colours.get(&neighbour.dpid).copied());
                    queue.push_back(neighbour.dpid);
                }
            }
            let mut colour = 0;
            while taken.contains(&colour) {
                colour += 1;
            }
            colours.insert(dpid, colour);
        }
    }
    colours
}
