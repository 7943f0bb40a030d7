//! The rules that changed while a switch was being probed. A probe that might meet one of them was
//! planned for tables that no longer exist, and so shows no fault.

use std::collections::BTreeSet;

use crate::forward::Trace;
use crate::header::Header;
use crate::model::RuleKey;
use crate::plan::Probe;

/// The rules that were added, removed or altered since the tables were read.
#[derive(Debug, Default)]
pub(crate) struct ChangedRules(BTreeSet<RuleKey>);

impl ChangedRules {
    pub fn insert(&mut self, key: RuleKey) {
        self.0.insert(key);
    }

    pub fn contains(&self, key: &RuleKey) -> bool {
        self.0.contains(key)
    }

    /// Whether a changed rule matches the probe at any of its lookups.
    pub fn affect(&self, probe: &Probe) -> bool {
        probe
            .expected
            .iter()
            .any(|trace| self.affect_trace(&probe.header, trace))
    }

    /// The same for one trace of a packet that enters the switch with this header.
    pub fn affect_trace(&self, header: &Header, trace: &Trace) -> bool {
        self.0.iter().any(|key| {
            trace.lookups.iter().any(|lookup| {
                key.table == lookup.table
                    && key.matches.cube.contains(&lookup.rewrite.apply(header))
            })
        })
    }
}
