//! The control experiment, which tells a faulty rule from a switch that differs from the model.
//!
//! Each rule that a failed probe meets is covered with a test rule that has the same actions, and
//! the probe is sent again. If it then comes out as predicted, one of the rules is at fault. If
//! not, the prediction was wrong for this switch.

use std::collections::BTreeSet;

use super::Diagnoser;
use super::burst_test::BurstTest;
use crate::diagnose::{BehaviourEvidence, Experiments, OutputCopy, same_copies};
use crate::error::Result;
use crate::forward::{Trace, traces};
use crate::model::{Action, Behaviour, PortNo, Priority, Rule, Switch};
use crate::plan::{Probe, Reason, SkipReason};

pub(super) enum ControlResult {
    /// The rules are not cleared: the control rules worked, or could not be tried.
    RulesStaySuspect,
    /// A mirror port was found, and is no longer counted. The probe must be tested again.
    FoundMirror,
    /// The switch, and not a rule, made the probe go wrong.
    SwitchDiffers,
}

/// What became of a probe under control rules that use no group.
enum WithoutGroups {
    Works,
    GoesWrongToo,
    CannotTell,
}

/// The verdict on a rule that cannot be judged, because its switch differs from the model.
pub(super) fn switch_differs() -> SkipReason {
    Reason::SwitchBehaviour
        .because("the switch does not run its actions as written, nor those of a known-good rule")
}

impl<'a, E: Experiments> Diagnoser<'a, E> {
    /// Runs the control experiment. `observed` are the probe's copies under the operator's rules.
    pub(super) async fn control_experiment(
        &mut self,
        probe: &Probe,
        observed: Option<&[OutputCopy]>,
    ) -> Result<ControlResult> {
        let Some(test) = self.test_with_control_rules(self.switch, probe).await? else {
            return Ok(ControlResult::RulesStaySuspect);
        };
        // A hidden rule of the highest priority may have taken the probe from the control rule.
        if test.has_right_copies(probe)
            || self.test_rule_wins(probe, 0, Priority::HIGHEST).await? != Some(true)
        {
            return Ok(ControlResult::RulesStaySuspect);
        }
        let copies = test.observed(probe.trace());
        let mut behaviours = self.mirrors_in(probe, &copies);
        let mut result = ControlResult::FoundMirror;
        if behaviours.is_empty() {
            behaviours = self.behaviours_that_explain(probe, &test);
            let is_the_same = observed.is_some_and(|observed| same_copies(observed, &copies));
            if behaviours.is_empty()
                && (!is_the_same || self.operator_rules_took_part(probe, &test))
            {
                return Ok(ControlResult::RulesStaySuspect);
            }
            result = ControlResult::SwitchDiffers;
        }
        if self.uses_a_group(probe) {
            match self.test_without_groups(probe, &behaviours).await? {
                WithoutGroups::GoesWrongToo => {}
                WithoutGroups::Works => return Ok(ControlResult::RulesStaySuspect),
                WithoutGroups::CannotTell => {
                    behaviours.clear();
                    result = ControlResult::SwitchDiffers;
                }
            }
        }
        self.with_learned_behaviours.behaviours.extend(&behaviours);
        self.differences.push(BehaviourEvidence {
            behaviours,
            rules: self.rules_of(probe).cloned().collect(),
            probe: probe.clone(),
            observed: copies,
        });
        Ok(result)
    }

    /// Finds out whether a probe that no rule took was discarded at its ingress port.
    pub(super) async fn is_discarded_on_entry(&mut self, probe: &Probe) -> Result<bool> {
        let port = probe.in_port();
        if self
            .with_learned_behaviours
            .has(Behaviour::DiscardsFrom(port))
        {
            return Ok(true);
        }
        if !self.ports_tried.insert(port) || self.tables_get_frames_from(port).await? != Some(false)
        {
            return Ok(false);
        }
        // The same test must work from another port, or it is the test rule that has failed.
        let elsewhere = self.planner().by_another_port(probe, &BTreeSet::new());
        let other_port = elsewhere.map_or(PortNo::CONTROLLER, |other| other.in_port());
        if self.tables_get_frames_from(other_port).await? != Some(true) {
            return Ok(false);
        }
        let behaviour = Behaviour::DiscardsFrom(port);
        self.with_learned_behaviours.behaviours.insert(behaviour);
        self.differences.push(BehaviourEvidence {
            behaviours: vec![behaviour],
            rules: Vec::new(),
            probe: probe.clone(),
            observed: Vec::new(),
        });
        Ok(true)
    }

    /// Whether a difference that is known already explains why this probe is suspect.
    pub(super) fn is_affected_by_a_difference(&self, probe: &Probe) -> bool {
        if self.differences.is_empty() {
            return false;
        }
        if self
            .with_learned_behaviours
            .has(Behaviour::DiscardsFrom(probe.in_port()))
        {
            return true;
        }
        let instructions = Vec::from_iter(self.rules_of(probe).map(|rule| &rule.instructions));
        let is_like_unexplained = self.differences.iter().any(|known| {
            known.behaviours.is_empty()
                && known
                    .rules
                    .iter()
                    .map(|rule| &rule.instructions)
                    .eq(instructions.iter().copied())
        });
        let predicted = self.observer.visible_copies(probe.trace());
        let mut real = traces(&self.with_learned_behaviours, &probe.header).into_iter();
        is_like_unexplained
            || !real.any(|trace| {
                same_copies(&self.observer.visible_copies(&trace), &predicted)
                    && trace.rules().eq(probe.trace().rules())
            })
    }

    fn rules_of(&self, probe: &Probe) -> impl Iterator<Item = &'a Rule> {
        let switch = self.switch;
        probe.trace().rules().map(|id| switch.rule(id))
    }

    /// Runs a burst test under control rules that have the actions of the rules in `model`. Returns
    /// `None` if they cannot be installed.
    async fn test_with_control_rules(
        &mut self,
        model: &Switch,
        probe: &Probe,
    ) -> Result<Option<BurstTest<'a>>> {
        let Some(rules) = self.control_rules(model, probe) else {
            return Ok(None);
        };
        if !self.install_test_rules(rules).await? {
            return Ok(None);
        }
        let test = self.burst_test(probe).await?;
        self.experiments.remove_test_rules().await?;
        Ok(test)
    }

    /// One test rule for each lookup of the probe, which does what the tables say should happen.
    fn control_rules(&self, model: &Switch, probe: &Probe) -> Option<Vec<Rule>> {
        let mut rules: Vec<Rule> = Vec::new();
        for (index, lookup) in probe.trace().lookups.iter().enumerate() {
            let covered = lookup.rule.map(|id| model.rule(id));
            let instructions = covered
                .map(|rule| rule.instructions.clone())
                .unwrap_or_default();
            let rule = self.test_rule(probe, index, Priority::HIGHEST, instructions)?;
            // Two control rules in one table could each take the other's packet.
            let shares_table = rules.iter().any(|other| {
                other.key.table == rule.key.table && other.cube().overlaps(rule.cube())
            });
            if shares_table || covered.is_some_and(|rule| rule.key.priority == Priority::HIGHEST) {
                return None;
            }
            rules.push(rule);
        }
        Some(rules)
    }

    /// Whether a rule or a group of the operator's had a part in the test, and may be what is wrong.
    fn operator_rules_took_part(&self, probe: &Probe, test: &BurstTest) -> bool {
        self.uses_a_group(probe) || probe.trace().rules().any(|id| test.counted_exactly(id))
    }

    fn uses_a_group(&self, probe: &Probe) -> bool {
        let mut actions = self
            .rules_of(probe)
            .flat_map(|rule| rule.instructions.actions());
        actions.any(is_group)
    }

    /// Tells a behaviour of the switch from a faulty group that looks like it. The control rules
    /// now run the actions of the groups' buckets themselves.
    async fn test_without_groups(
        &mut self,
        probe: &Probe,
        behaviours: &[Behaviour],
    ) -> Result<WithoutGroups> {
        let mut model = with_groups_written_out(self.switch, probe.trace());
        let probe = Probe {
            expected: traces(&model, &probe.header),
            ..probe.clone()
        };
        if !self.planner().is_safe(probe.marker_field, probe.trace()) {
            return Ok(WithoutGroups::CannotTell);
        }
        let Some(test) = self.test_with_control_rules(&model, &probe).await? else {
            return Ok(WithoutGroups::CannotTell);
        };
        if !test.has_right_copies(&probe) {
            return Ok(WithoutGroups::GoesWrongToo);
        }
        // The test counts only if the behaviours would have changed its result. Mirrors always do.
        model.behaviours.extend(behaviours);
        let would_pass_anyway = test.copies_agree_with(&traces(&model, &probe.header)[0])
            && !matches!(behaviours, [Behaviour::MirrorsTo(_), ..]);
        Ok(if would_pass_anyway {
            WithoutGroups::CannotTell
        } else {
            WithoutGroups::Works
        })
    }

    /// The edge ports that got more copies than any expected trace sends them.
    fn mirrors_in(&self, probe: &Probe, copies: &[OutputCopy]) -> Vec<Behaviour> {
        let mut ports: BTreeSet<PortNo> = copies.iter().map(|copy| copy.port).collect();
        ports.retain(|&port| {
            let seen = copies.iter().filter(|copy| copy.port == port).count();
            let expected = probe.expected.iter().map(|trace| {
                trace
                    .emissions
                    .iter()
                    .filter(|copy| copy.port == port)
                    .count()
            });
            self.observer.is_edge(port) && Some(seen) > expected.max()
        });
        // If a copy is missing as well, it was sent to the wrong port, and not mirrored.
        let predicted = self.observer.visible_copies(probe.trace());
        let has_every_port = predicted
            .iter()
            .all(|expected| copies.iter().any(|copy| copy.port == expected.port));
        if !has_every_port && !self.floods(probe) {
            return Vec::new();
        }
        ports.into_iter().map(Behaviour::MirrorsTo).collect()
    }

    fn floods(&self, probe: &Probe) -> bool {
        let mut actions = self
            .rules_of(probe)
            .flat_map(|rule| self.switch.actions_of(rule));
        actions.any(|action| matches!(action.output_port(), Some(PortNo::FLOOD | PortNo::ALL)))
    }

    /// The fewest known behaviours under which the model predicts what the test showed.
    fn behaviours_that_explain(&self, probe: &Probe, test: &BurstTest) -> Vec<Behaviour> {
        let explains = |behaviours: &[Behaviour]| {
            let mut switch: Switch = self.with_learned_behaviours.clone();
            switch.behaviours.extend(behaviours);
            traces(&switch, &probe.header)
                .iter()
                .any(|trace| trace.unmodelled.is_none() && test.copies_agree_with(trace))
        };
        let observed = test.observed(probe.trace());
        let mut unflooded = BTreeSet::new();
        for copy in &probe.trace().emissions {
            if observed.iter().all(|seen| seen.port != copy.port) {
                unflooded.insert(Behaviour::DoesNotFlood(copy.port));
            }
        }
        let actions = self
            .rules_of(probe)
            .flat_map(|rule| self.switch.actions_of(rule));
        let ignored: BTreeSet<Behaviour> = actions
            .filter_map(Action::write)
            .map(|(field, ..)| Behaviour::IgnoresWritesTo(field))
            .collect();
        let pushes = [Behaviour::CopiesOuterTag, Behaviour::StartsLabelFromZero];

        let mut candidates: Vec<Vec<Behaviour>> = vec![Vec::new()];
        candidates.extend(pushes.iter().chain(&ignored).map(|&one| vec![one]));
        candidates.extend([pushes.to_vec(), Vec::from_iter(ignored)]);
        for mut candidate in candidates {
            if self.floods(probe) {
                candidate.extend(&unflooded);
            }
            if explains(&candidate) {
                return candidate;
            }
        }
        Vec::new()
    }
}

fn is_group(action: &Action) -> bool {
    matches!(action, Action::Group(_))
}

/// The switch as it would be if each rule on the trace had its groups' actions after its own.
fn with_groups_written_out(switch: &Switch, trace: &Trace) -> Switch {
    let write_out = |actions: &mut Vec<Action>| {
        let all = switch.with_group_actions(actions.iter());
        *actions = all
            .into_iter()
            .filter(|action| !is_group(action))
            .cloned()
            .collect();
    };
    let mut rules = switch.rules().to_vec();
    for id in trace.rules() {
        let instructions = &mut rules[id.index()].instructions;
        write_out(&mut instructions.apply);
        write_out(&mut instructions.write);
    }
    let mut model = switch.clone();
    model.set_rules(rules);
    model
}
