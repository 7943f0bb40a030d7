//! Conflicts between applications whose rules lie on one path.

use std::collections::{BTreeMap, BTreeSet};

use rayon::prelude::*;

use super::reachability::{Case, follow};
use super::scribe::{Heading, Scribe};
use super::upstream::Victim;
use super::{CheckResult, RuleRef};
use crate::analysis::{Chain, Ending};
use crate::diagnose::Effect;
use crate::finding::{Finding, Kind, Severity};
use crate::header::Cube;
use crate::model::{Action, Applications, Owner, Switch};

/// The conflicts found so far, each with the length of the chain that shows it.
pub(super) struct ConflictSet<'a> {
    pub scribe: Scribe<'a>,
    pub applications: &'a Applications,
    entries: BTreeMap<(Kind, Owner, RuleRef), (usize, Finding)>,
    pub is_complete: bool,
}

pub(super) fn check(scribe: Scribe, applications: &Applications) -> CheckResult {
    let blank = || ConflictSet {
        scribe,
        applications,
        entries: BTreeMap::new(),
        is_complete: true,
    };
    let mut at_targets = blank();
    let upstream = Vec::from_iter(
        (0..applications.list.len()).map(|number| Victim::new(&mut at_targets, number)),
    );
    let from = |switch: &Switch| {
        let mut docket = blank();
        let is_complete = follow(
            scribe.network,
            switch,
            &Cube::default(),
            0,
            |network_trace, region, chains| {
                chains.iter().for_each(|chain| {
                    docket.downstream(Case {
                        network_trace,
                        region,
                        chain,
                    })
                });
            },
        );
        docket.is_complete &= is_complete;
        upstream
            .iter()
            .for_each(|victim| victim.follow_from(&mut docket, switch));
        docket
    };
    let dockets: Vec<ConflictSet> = super::one_at_a_time(scribe.network)
        .map(from)
        .chain([at_targets])
        .collect();
    let (mut checked, mut entries) = (CheckResult::default(), BTreeMap::new());
    if dockets.iter().any(|docket| !docket.is_complete) {
        checked.cut_short("conflicts between applications");
    }
    let mut all: Vec<_> = dockets
        .into_iter()
        .flat_map(|docket| docket.entries)
        .collect();
    all.sort_by_key(|(_, (length, _))| *length);
    entries.extend(all);
    checked.findings = entries.into_values().map(|(_, finding)| finding).collect();
    checked
}

impl ConflictSet<'_> {
    pub fn owner(&self, rule: RuleRef) -> Option<Owner> {
        self.applications.owner(self.scribe.rule(rule))
    }

    pub fn is_foreign(&self, rule: RuleRef, victim: Owner) -> bool {
        self.owner(rule).is_some_and(|owner| owner != victim)
    }

    /// Whether a rule changes the frame, other than by lowering its TTL.
    pub fn rewrites(&self, rule: RuleRef) -> bool {
        self.scribe.network.switches[&rule.0]
            .actions_of(self.scribe.rule(rule))
            .into_iter()
            .any(|action| match action {
                Action::Move { to, .. } => !to.field.is_pipeline_state(),
                Action::PushVlan(_)
                | Action::PopVlan
                | Action::PushMpls(_)
                | Action::PopMpls(_) => true,
                _ => action
                    .write()
                    .is_some_and(|(field, ..)| !field.is_pipeline_state()),
            })
    }

    /// The rule that drops a chain's traffic, unless that is intended.
    pub fn dropper(&self, chain: &Chain) -> Option<RuleRef> {
        let last = chain
            .rules()
            .next_back()
            .filter(|_| matches!(chain.ending, Ending::Dropped | Ending::DeadPort(_)))?;
        (self.owner(last).is_some() && !self.applications.intends_drop(self.scribe.rule(last)))
            .then_some(last)
    }

    /// The least rule of a chain's loop that is not the victim's, so that a loop counts once.
    pub fn looper(&self, chain: &Chain, victim: Owner) -> Option<RuleRef> {
        let Ending::Looped(start) = chain.ending else {
            return None;
        };
        chain
            .rules_from(start)
            .min_by_key(|&rule| (!self.is_foreign(rule, victim), rule))
    }

    /// Records that `culprit` does something to `victim`'s traffic. `deed` has `{}` for the victim.
    pub fn enter(
        &mut self,
        heading: Heading,
        (victim, culprit): (Owner, RuleRef),
        deed: &str,
        case: Case,
    ) {
        let (key, length) = ((heading.0, victim, culprit), case.chain.rules().count());
        if self
            .entries
            .get(&key)
            .is_some_and(|(known, _)| *known >= length)
        {
            return;
        }
        let mut names = vec![self.applications.name(victim)];
        let others: BTreeSet<Owner> = case
            .chain
            .rules()
            .filter_map(|rule| self.owner(rule))
            .filter(|&owner| owner != victim)
            .collect();
        names.extend(
            others
                .into_iter()
                .map(|owner| self.applications.name(owner)),
        );
        let whose = self
            .owner(culprit)
            .map(|owner| format!(" of {}", self.applications.name(owner)))
            .unwrap_or_default();
        let message = format!("this rule{whose} {}", deed.replacen("{}", &names[0], 1));
        let cycle = if let Ending::Looped(start) = case.chain.ending {
            &case.chain.hops[start..]
        } else {
            &[]
        };
        let cycle = cycle
            .iter()
            .filter(|_| heading.2 == Effect::Loop)
            .map(|link| self.scribe.network.label(link.entry))
            .collect();
        let mut seen = BTreeSet::new();
        let path = case.chain.rules().filter(|&rule| seen.insert(rule));
        let finding = Finding {
            applications: names,
            cycle,
            ..self.scribe.about(heading, culprit, path, message)
        };
        self.entries.insert(
            key,
            (
                length,
                self.scribe
                    .on_network_trace(finding, case.network_trace, case.region),
            ),
        );
    }

    /// DC1, DC3, DC5 and the multi-transform check.
    fn downstream(&mut self, case: Case) {
        let owned: Vec<(RuleRef, Owner)> = case
            .chain
            .rules()
            .filter_map(|rule| Some((rule, self.owner(rule)?)))
            .collect();
        let other_than = |owner: Option<Owner>| {
            owned
                .iter()
                .map(|&(_, other)| other)
                .filter(move |&other| Some(other) != owner)
        };
        if let Ending::Looped(start) = case.chain.ending {
            // The same culprit and victim from wherever the loop is entered.
            let culprit = case
                .chain
                .rules_from(start)
                .filter(|&rule| self.owner(rule).is_some())
                .max();
            let inside = case
                .chain
                .rules_from(start)
                .filter_map(|rule| self.owner(rule));
            let owner = culprit.and_then(|rule| self.owner(rule));
            let victim = inside
                .filter(|&other| Some(other) != owner)
                .min()
                .or_else(|| other_than(owner).next());
            if let Some(parties) = victim.zip(culprit) {
                self.enter(
                    (Kind::DownstreamLoop, Severity::Error, Effect::Loop),
                    parties,
                    "keeps traffic of {} in a loop (DC1)",
                    case,
                );
            }
        }
        if let Some(culprit) = self.dropper(case.chain) {
            for victim in other_than(self.owner(culprit)) {
                self.enter(
                    (Kind::DownstreamDrop, Severity::Error, Effect::Drop),
                    (victim, culprit),
                    "drops traffic that {} forwarded (DC3)",
                    case,
                );
            }
        }
        let is_lost = matches!(
            case.chain.ending,
            Ending::Looped(_) | Ending::Dropped | Ending::DeadPort(_)
        );
        for (at, &(culprit, owner)) in owned.iter().enumerate() {
            let earlier = || {
                owned[..at]
                    .iter()
                    .rev()
                    .filter(|(_, other)| *other != owner)
            };
            if !self.rewrites(culprit) {
                continue;
            }
            for &(_, victim) in
                earlier().filter(|_| !is_lost && case.chain.rules().next_back() != Some(culprit))
            {
                self.enter(
                    (
                        Kind::DownstreamModification,
                        Severity::Warning,
                        Effect::Rewrite,
                    ),
                    (victim, culprit),
                    "rewrites traffic that {} forwarded (DC5)",
                    case,
                );
            }
            if let Some(&(_, victim)) = earlier().find(|(rule, _)| self.rewrites(*rule)) {
                self.enter(
                    (Kind::MultiTransform, Severity::Warning, Effect::Rewrite),
                    (victim, culprit),
                    "rewrites traffic that {} has rewritten",
                    case,
                );
            }
        }
    }
}
