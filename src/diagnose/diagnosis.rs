//! All that a sweep concludes about one switch. Only `diagnose` can change it.

use std::collections::{BTreeMap, BTreeSet};

use super::{Deviations, Fault};
use crate::analysis::Change;
use crate::model::{Priority, RuleId, Switch};
use crate::plan::{Reason, SkipReason, SwitchPlan};

/// What showed that a rule works.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Evidence {
    /// The copies of its probes were caught.
    Caught,
    /// It sends no copy that can be caught, but its counter rose, and so did its edge ports'.
    Counters,
    /// A test rule at its priority took its probe, and one just below it did not.
    Sandwich,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Verified(Evidence),
    Faulty,
    Unverified(SkipReason),
}

impl Verdict {
    pub(super) fn unverified(reason: Reason, detail: impl Into<String>) -> Verdict {
        Verdict::Unverified(reason.because(detail))
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Diagnosis {
    pub(super) verdicts: BTreeMap<RuleId, Verdict>,
    pub(super) faults: Vec<Fault>,
    deviations: Option<Deviations>,
}

impl Diagnosis {
    /// The diagnosis of a switch that the sweep did not finish. No rule is verified.
    pub fn unfinished(switch: &Switch) -> Diagnosis {
        let skip_reason = Reason::Unfinished.because("the sweep ended before its switch was done");
        Diagnosis::all_unverified(switch, &skip_reason)
    }

    /// The diagnosis of a switch that cannot be probed, because one of its rules could take
    /// sentinels away from ofprobe's own rule.
    pub fn without_sentinels(switch: &Switch, plan: SwitchPlan) -> Diagnosis {
        let skip_reason = Reason::NoMarker.because(format!(
            "a rule of priority {} on this switch would tie with ofprobe's own",
            Priority::HIGHEST
        ));
        let mut diagnosis = Diagnosis::all_unverified(switch, &skip_reason);
        diagnosis.add_untested(plan.untested);
        diagnosis
    }

    fn all_unverified(switch: &Switch, skip_reason: &SkipReason) -> Diagnosis {
        let mut diagnosis = Diagnosis::default();
        diagnosis.add_untested(switch.rule_ids().map(|id| (id, skip_reason.clone())));
        diagnosis
    }

    /// A verdict for each rule that the sweep was asked about.
    pub fn verdicts(&self) -> &BTreeMap<RuleId, Verdict> {
        &self.verdicts
    }

    pub fn faults(&self) -> &[Fault] {
        &self.faults
    }

    /// How the switch differs from the intent. `None` if it was not compared with one.
    pub fn deviations(&self) -> Option<&Deviations> {
        self.deviations.as_ref()
    }

    pub(super) fn faulty_rules(&self) -> BTreeSet<RuleId> {
        self.faults.iter().flat_map(Fault::faulty_rules).collect()
    }

    pub(super) fn add_untested(&mut self, rules: impl IntoIterator<Item = (RuleId, SkipReason)>) {
        for (id, skip_reason) in rules {
            self.verdicts.insert(id, Verdict::Unverified(skip_reason));
        }
    }

    /// Records how the switch differs from the intent. A rule that differs is faulty, even if the
    /// switch applies it exactly.
    pub fn add_deviations(&mut self, deviations: Deviations) {
        for deviation in &deviations.list {
            let id = match deviation.change {
                Change::Added(id) => id,
                Change::Altered {
                    new, is_certain, ..
                } if is_certain => new,
                Change::Altered { .. } | Change::Removed(_) | Change::Group(_) => continue,
            };
            self.verdicts.insert(id, Verdict::Faulty);
        }
        self.deviations = Some(deviations);
    }

    /// Adds a later diagnosis of the same switch. A fault that both have is kept once.
    pub fn merge(&mut self, mut later: Diagnosis) {
        for known in &self.faults {
            later
                .faults
                .retain(|fault| fault.cause != known.cause || fault.rule != known.rule);
        }
        self.faults.extend(later.faults);
        self.verdicts.extend(later.verdicts);
    }
}
