//! Probes, and the plan for one switch.

use std::collections::{BTreeMap, BTreeSet};

use super::{MarkerField, SkipReason};
use crate::forward::{Emission, Trace};
use crate::header::{Field, Header};
use crate::model::{PortNo, RuleId};

/// One packet to inject into a switch, and what the switch must do with it.
#[derive(Clone, Debug)]
pub(crate) struct Probe {
    pub header: Header,
    pub marker_field: MarkerField,
    /// Whether the neighbours need a catch rule for the probe. They do unless it is an LLDP frame,
    /// which their existing LLDP rules return.
    pub needs_catching: bool,
    /// The rules whose verdicts depend on this probe. Empty for a probe of the table miss.
    pub rules: Vec<RuleId>,
    /// What the tables say of the probe. There are several traces only where a select group leaves
    /// the switch a choice, and then any one of them is right.
    pub expected: Vec<Trace>,
}

impl Probe {
    pub fn in_port(&self) -> PortNo {
        PortNo(self.header.get(Field::InPort) as u32)
    }

    /// The first of the expected traces. It is the one that the probe was built for.
    pub fn trace(&self) -> &Trace {
        &self.expected[0]
    }

    /// The copies of all the expected traces.
    pub fn possible_copies(&self) -> impl Iterator<Item = &Emission> {
        self.expected.iter().flat_map(|trace| &trace.emissions)
    }

    /// Whether the probe meets this rule whichever buckets the select groups choose.
    pub fn is_sure_to_meet(&self, id: RuleId) -> bool {
        self.expected
            .iter()
            .all(|trace| trace.rules().any(|met| met == id))
    }

    /// Makes this a probe for every rule that it is sure to meet.
    pub fn testing_every_rule(self) -> Probe {
        let met = self.trace().rules();
        let rules = met.filter(|&id| self.is_sure_to_meet(id)).collect();
        Probe { rules, ..self }
    }

    /// Whether Open vSwitch may run the probe through its datapath a second time.
    pub fn recirculates(&self) -> bool {
        self.expected.iter().any(|trace| trace.recirculates)
    }

    /// The index of the lookup at which the probe meets this rule.
    pub fn lookup_of(&self, id: RuleId) -> Option<usize> {
        let lookups = &self.trace().lookups;
        lookups.iter().position(|lookup| lookup.rule == Some(id))
    }

    /// The probe's header at the lookup with this index, after the rewrites of earlier tables.
    pub fn header_at(&self, lookup: usize) -> Header {
        self.trace().lookups[lookup].rewrite.apply(&self.header)
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct SwitchPlan {
    pub probes: Vec<Probe>,
    /// Every rule that no probe tests, with the reason.
    pub untested: BTreeMap<RuleId, SkipReason>,
}

impl SwitchPlan {
    /// A plan that sends these probes, and says nothing of any other rule.
    pub fn of(probes: Vec<Probe>) -> SwitchPlan {
        SwitchPlan {
            probes,
            untested: BTreeMap::new(),
        }
    }

    pub(super) fn joined_with(mut self, other: SwitchPlan) -> SwitchPlan {
        self.probes.extend(other.probes);
        self.untested.extend(other.untested);
        self
    }

    /// The marker fields for which the neighbours need catch rules.
    pub fn marker_fields(&self) -> BTreeSet<MarkerField> {
        let mut fields = BTreeSet::new();
        for probe in &self.probes {
            if probe.needs_catching {
                fields.insert(probe.marker_field);
            }
        }
        fields
    }
}
