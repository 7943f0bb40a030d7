//! Measures the real priority of the winner, which is the rule that takes a probe.
//!
//! A test rule that matches only the probe is installed at a chosen priority. If it takes the
//! probe, the winner's priority is no higher. Two such tests, at a priority and just below it, show
//! whether the winner has exactly that priority. Such a pair is called a sandwich.

use std::cmp::Ordering;

use super::diagnoser::{Diagnoser, MAX_TRIES};
use crate::diagnose::counters::MIN_PAYLOAD;
use crate::diagnose::{Experiments, ProbeSend, TestRuleResult};
use crate::error::Result;
use crate::forward::Trace;
use crate::header::{Cube, Field, Header};
use crate::model::{Action, Instructions, PortNo, Priority, Rule, TableId};
use crate::plan::{MarkerField, Markers, Probe, ties_with_catch_rule};

/// Each test sends the probe this many times, so that not all its packet-ins are lost by chance.
const SENDS_PER_TEST: usize = 4;
/// The priority of the two rules that show how the switch breaks a tie.
const TIE_TEST_PRIORITY: Priority = Priority(Priority::HIGHEST.0 - 1);

/// A probe that is meant for a test rule, and for none of the operator's.
fn probe_for_test_rule(header: Header) -> Probe {
    Probe {
        header,
        marker_field: MarkerField::SourceMac,
        needs_catching: true,
        rules: Vec::new(),
        expected: vec![Trace::default()],
    }
}

impl<E: Experiments> Diagnoser<'_, E> {
    /// Finds out, once, whether a test rule wins against an older rule of the same priority.
    ///
    /// Call this before measuring priorities. A test rule often shares its priority with a rule of
    /// the operator's. Losing to it then proves nothing, unless test rules win ties.
    pub(super) async fn test_tie_breaking(&mut self) -> Result<()> {
        if self.test_rule_wins_ties.is_none() {
            self.test_rule_wins_ties = Some(self.newer_test_rule_wins_tie().await?);
        }
        Ok(())
    }

    fn is_known_to_win_ties(&self) -> bool {
        self.test_rule_wins_ties == Some(true)
    }

    async fn newer_test_rule_wins_tie(&mut self) -> Result<bool> {
        let header = self.context.markers.tie_test();
        for id in self.switch.matching(TableId::FIRST, &header) {
            if self.switch.rule(id).key.priority >= TIE_TEST_PRIORITY {
                return Ok(false);
            }
        }
        let older = Rule::new(
            TableId::FIRST,
            TIE_TEST_PRIORITY,
            Cube::from_fields(&header, [Field::EthDst]),
            Instructions::default(),
        );
        let newer = Rule::new(
            TableId::FIRST,
            TIE_TEST_PRIORITY,
            Cube::from_fields(&header, [Field::EthSrc, Field::EthDst, Field::EthType]),
            Instructions::applying(vec![Action::TO_CONTROLLER]),
        );
        let probe = probe_for_test_rule(header);
        if !self.install_test_rules(vec![older]).await? {
            return Ok(false);
        }
        Ok(self.try_test_rule(&probe, newer).await? == Some(true))
    }

    /// Whether a test rule of the highest priority gets a frame that enters by this port. `None` if
    /// that cannot be tested.
    pub(super) async fn tables_get_frames_from(&mut self, port: PortNo) -> Result<Option<bool>> {
        let header = self
            .context
            .markers
            .tie_test()
            .with(Field::InPort, port.into());
        if ties_with_catch_rule(self.switch, &header) {
            return Ok(None);
        }
        let rule = Markers::catch_rule(Cube::from_fields(&header, [Field::EthSrc, Field::EthDst]));
        self.try_test_rule(&probe_for_test_rule(header), rule).await
    }

    /// Whether a test rule of this priority takes the probe at a lookup. `None` if that cannot be
    /// tested.
    pub(super) async fn test_rule_wins(
        &mut self,
        probe: &Probe,
        lookup: usize,
        priority: Priority,
    ) -> Result<Option<bool>> {
        let mut instructions = Instructions::applying(vec![Action::TO_CONTROLLER]);
        // Earlier tables may have filled the action set, which must not run.
        instructions.clear = lookup > 0;
        match self.test_rule(probe, lookup, priority, instructions) {
            Some(rule) if self.why_unusable(probe).is_none() => {
                self.try_test_rule(probe, rule).await
            }
            _ => Ok(None),
        }
    }

    /// Installs a test rule, sends the probe, and removes all test rules. Returns whether the rule
    /// took the probe, or `None` if that could not be found out.
    async fn try_test_rule(&mut self, probe: &Probe, rule: Rule) -> Result<Option<bool>> {
        let tie_breaker = self.tie_breaker_for(&rule);
        if !self.install_test_rules(vec![rule, tie_breaker]).await? {
            return Ok(None);
        }
        let sends = [ProbeSend {
            probe,
            payload: MIN_PAYLOAD,
        }; SENDS_PER_TEST];
        let mut result = TestRuleResult::Unknown;
        for _ in 0..MAX_TRIES {
            result = self.experiments.send_to_test_rule(&sends).await?;
            if result != TestRuleResult::Unknown {
                break;
            }
        }
        self.experiments.remove_test_rules().await?;
        Ok(match result {
            TestRuleResult::Taken => Some(true),
            TestRuleResult::NotTaken => Some(false),
            TestRuleResult::Unknown => None,
        })
    }

    /// A rule that matches no packet, but makes Open vSwitch give ties to `rule`.
    ///
    /// Open vSwitch groups rules by their masks, searches first the group that has the highest
    /// priority, and keeps the first match of a tie. This rule has the mask of `rule` and the
    /// highest priority, so it puts that group first.
    fn tie_breaker_for(&self, rule: &Rule) -> Rule {
        let source = self.context.markers.unused_source();
        let cube = rule.cube().clone().with(Field::EthSrc, source);
        Rule::new(
            rule.key.table,
            Priority::HIGHEST,
            cube,
            Instructions::default(),
        )
    }

    /// Whether the probe's winner at a lookup has a higher priority than this one. `None` if that
    /// cannot be tested.
    pub(super) async fn winner_is_above(
        &mut self,
        probe: &Probe,
        lookup: usize,
        priority: Priority,
    ) -> Result<Option<bool>> {
        let Some(next_higher) = priority.above() else {
            return Ok(Some(false));
        };
        let mut wins = self.test_rule_wins(probe, lookup, priority).await?;
        // The test rule may only have lost a tie. If so, it wins one priority higher.
        if wins == Some(false) && !self.is_known_to_win_ties() {
            wins = self.test_rule_wins(probe, lookup, next_higher).await?;
        }
        Ok(wins.map(|wins| !wins))
    }

    /// How the priority of the probe's winner at a lookup compares with this one. The answer is
    /// `Less` if no rule takes the probe at all, and `None` if it cannot be found out.
    pub(super) async fn compare_winner(
        &mut self,
        probe: &Probe,
        lookup: usize,
        priority: Priority,
    ) -> Result<Option<Ordering>> {
        match self.winner_is_above(probe, lookup, priority).await? {
            Some(true) => return Ok(Some(Ordering::Greater)),
            Some(false) => {}
            None => return Ok(None),
        }
        let Some(next_lower) = priority.below() else {
            return Ok(None);
        };
        let table = probe.trace().lookups[lookup].table;
        let matching = self.switch.matching(table, &probe.header_at(lookup));
        let may_lose_a_tie = !self.is_known_to_win_ties()
            // The miss guard has the lowest priority.
            && (next_lower == Priority::LOWEST || matching
                .iter()
                .any(|&id| self.switch.rule(id).key.priority == next_lower));
        Ok(
            match self.test_rule_wins(probe, lookup, next_lower).await? {
                Some(true) => Some(Ordering::Less),
                Some(false) if !may_lose_a_tie => Some(Ordering::Equal),
                Some(false) | None => None,
            },
        )
    }

    /// Finds the priority of the probe's winner by binary search, given that it is at least
    /// `lowest`.
    pub(super) async fn measure_winner(
        &mut self,
        probe: &Probe,
        lookup: usize,
        mut lowest: Priority,
    ) -> Result<Option<Priority>> {
        let mut highest = Priority::HIGHEST;
        while lowest < highest {
            let middle = Priority(lowest.0.midpoint(highest.0));
            match self.winner_is_above(probe, lookup, middle).await? {
                Some(true) => lowest = Priority(middle.0 + 1),
                Some(false) => highest = middle,
                None => return Ok(None),
            }
        }
        Ok(Some(lowest))
    }
}
