//! Checks that each switch counted the path probes that should have crossed it.
//!
//! A probe can arrive at the end of its path by a wrong route, or through a wrong rule that has the
//! right output. Only the counters show that.

use std::collections::BTreeMap;

use super::search::{HopId, PathResults};
use crate::diagnose::{CounterAudit, ExpectedCounts, Observer, payload_length};
use crate::model::{Dpid, Network};
use crate::plan::{Path, Segment};

pub(crate) struct Crossings<'a> {
    paths: &'a [Path],
    /// For each switch, one entry for every time that a probe should have passed its tables.
    by_switch: BTreeMap<Dpid, Vec<HopId>>,
}

impl<'a> Crossings<'a> {
    /// `sent` has every segment that was sent, as often as it was sent.
    pub fn of(
        network: &Network,
        paths: &'a [Path],
        sent: &[Segment],
        results: &PathResults,
    ) -> Self {
        let mut by_switch: BTreeMap<Dpid, Vec<HopId>> = BTreeMap::new();
        for segment in sent {
            let path = &paths[segment.path];
            for hop in segment.hops(network, path).passing {
                let mut earlier = path.ancestors(hop).take_while(|&hop| hop >= segment.start);
                let is_after_a_suspect = earlier.any(|hop| {
                    results.suspects.contains(&HopId {
                        path: segment.path,
                        hop,
                    })
                });
                if !is_after_a_suspect {
                    let crossings = by_switch.entry(path.hops[hop].dpid()).or_default();
                    crossings.push(HopId {
                        path: segment.path,
                        hop,
                    });
                }
            }
        }
        Crossings { paths, by_switch }
    }

    fn of_switch(&self, dpid: Dpid) -> impl Iterator<Item = HopId> {
        self.by_switch.get(&dpid).into_iter().flatten().copied()
    }

    /// What the probes should have added to the counters of the observer's switch.
    pub fn expected_counts(&self, observer: Observer) -> ExpectedCounts {
        let mut expected = ExpectedCounts::default();
        for id in self.of_switch(observer.dpid) {
            expected.add(
                observer,
                &id.look_up(self.paths).trace,
                payload_length(id.path),
            );
        }
        expected
    }

    /// Adds to `results` the switches that the audit of one switch's counters casts doubt on.
    pub fn judge(&self, dpid: Dpid, audit: &CounterAudit, results: &mut PathResults) {
        if !audit.shows_every_probe() || !audit.surplus_ports.is_empty() {
            results.suspect_switches.insert(dpid);
        }
        // If a rule did not count a probe, the switch before may have sent that probe elsewhere.
        for id in self.of_switch(dpid) {
            let hop = id.look_up(self.paths);
            if hop
                .trace
                .rules()
                .any(|rule| audit.short_rules.contains(&rule))
                && let Some(parent) = hop.parent
            {
                results
                    .suspect_switches
                    .insert(self.paths[id.path].hops[parent].dpid());
            }
        }
    }
}
