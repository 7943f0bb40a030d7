//! Temporary rules, narrowed to one probe, that show where in the tables it goes.

use std::cmp::Ordering;

use crate::control::TransactError;
use crate::diagnose::{MIN_PAYLOAD, ProbeSend};
use crate::error::Result;
use crate::forward::{Hypothesis, Trace, traces_with};
use crate::header::{Cube, Field};
use crate::model::{Action, GroupKind, Instructions, Priority, Rule, TableId};
use crate::plan::{MarkerField, Probe};
use crate::sweep::runtime::Role;
use crate::sweep::switch::prober::{ATTEMPTS, SwitchProber};

/// Enough that not all are lost by chance.
const SHOTS: usize = 4;
const CACHE_LAG: std::time::Duration = std::time::Duration::from_millis(60);

impl SwitchProber<'_> {
    /// A rule for this probe alone, at one of its lookups.
    fn narrowed(
        &self,
        probe: &Probe,
        step: usize,
        priority: Priority,
        instructions: Instructions,
    ) -> Option<Rule> {
        let header = probe.header_at(step);
        let mut cube =
            self.input
                .markers
                .narrow_match(self.switch.dpid, probe.marker_field, &header)?;
        // A packet-in does not show registers on every switch, so the match tests them instead.
        let is_used = |&field: &Field| {
            header.get(field) != 0
                || self
                    .switch
                    .rules()
                    .iter()
                    .any(|rule| rule.cube().constrains(field))
        };
        for register in Field::primary()
            .filter(|field| step > 0 && field.is_register())
            .filter(is_used)
        {
            cube = cube.with(register, header.get(register));
        }
        Some(Rule::new(
            probe.trace().lookups[step].table,
            priority,
            cube,
            instructions,
        ))
    }

    /// Installs rules for one test. Returns false if that is unsafe, or the switch refuses.
    async fn place(&self, rules: Vec<Rule>) -> Result<bool> {
        if rules
            .iter()
            .any(|rule| self.switch.find(&rule.key).is_some())
        {
            return Ok(false);
        }
        match self
            .resources
            .lease
            .install(self.switch.dpid, Role::Test, rules)
            .await
        {
            Ok(()) => {
                self.outlast_cache().await;
                Ok(true)
            }
            Err(TransactError::Refused(_)) => self.withdraw().await.map(|()| false),
            Err(TransactError::Failed(error)) => Err(error),
        }
    }

    async fn withdraw(&self) -> Result<()> {
        self.resources
            .lease
            .remove(self.switch.dpid, Role::Test)
            .await?;
        self.outlast_cache().await;
        Ok(())
    }

    /// A frame that comes over a link, or is recirculated, meets the flow cache, which a barrier does not wait for.
    async fn outlast_cache(&self) {
        let may_recirculate = || {
            self.switch
                .groups
                .values()
                .any(|group| group.kind == GroupKind::Select)
                || self
                    .switch
                    .actions()
                    .any(|action| matches!(action, Action::PopMpls(_)))
        };
        let has_tap = self
            .input
            .network
            .links_of(self.switch.dpid)
            .any(|(_, far)| self.input.network.is_tap(far.dpid));
        if self.input.options.by_neighbour || has_tap || may_recirculate() {
            tokio::time::sleep(CACHE_LAG).await;
        }
    }

    /// Whether a temporary rule of this priority takes the probe. `None` if that cannot be told.
    pub async fn contest(
        &mut self,
        probe: &Probe,
        step: usize,
        priority: Priority,
    ) -> Result<Option<bool>> {
        let catching = Instructions {
            clear: step > 0,
            ..Instructions::applying(vec![Action::TO_CONTROLLER])
        };
        match self
            .narrowed(probe, step, priority, catching)
            .filter(|_| self.excuse(probe).is_none())
        {
            Some(rule) => self.contend(probe, rule).await,
            None => Ok(None),
        }
    }

    async fn contend(&mut self, probe: &Probe, rule: Rule) -> Result<Option<bool>> {
        // Open vSwitch breaks a tie in favour of the mask that has the highest rule. This one
        // matches no packet, and makes that the contender's mask.
        let nobody = rule
            .cube()
            .clone()
            .with(Field::EthSrc, self.resources.markers.unused_source());
        let decoy = Rule::new(
            rule.key.table,
            Priority::HIGHEST,
            nobody,
            Instructions::default(),
        );
        if !self.place(vec![rule, decoy]).await? {
            return Ok(None);
        }
        let mut verdict = None;
        for _ in 0..ATTEMPTS {
            let (catches, undisturbed) = self
                .fire(
                    &[ProbeSend {
                        probe,
                        payload: MIN_PAYLOAD,
                    }; SHOTS],
                    drop,
                )
                .await?;
            let won = catches
                .iter()
                .flatten()
                .any(|catch| catch.role() == Some(Role::Test));
            if won || undisturbed {
                verdict = Some(won);
                break;
            }
        }
        self.withdraw().await.map(|()| verdict)
    }

    /// Whether the probe gets to a lookup as it should: with the right header, registers and
    /// action set, and with the right copies sent so far. `None` if that cannot be told.
    pub async fn arrives_intact(&mut self, probe: &Probe, step: usize) -> Result<Option<bool>> {
        let table = probe.trace().lookups[step].table;
        let top = self
            .switch
            .matching(table, &probe.header_at(step))
            .first()
            .map(|&id| self.switch.rule(id).key.priority);
        let tap = Instructions::applying(vec![Action::Controller {
            max_len: u16::MAX,
            id: self.observer.controller_id,
        }]);
        // The action set shows only if it runs and has an output.
        let links = self
            .input
            .network
            .links_of(self.switch.dpid)
            .map(|(port, _)| port)
            .filter(|&port| port != probe.in_port());
        let exposing = links.map(|port| Instructions {
            write: vec![Action::Output(port)],
            ..tap.clone()
        });
        let uses_set = self
            .switch
            .rules()
            .iter()
            .any(|rule| !rule.instructions.write.is_empty());
        let planner = self.planner();
        let predict = |instructions: Instructions| {
            let mut expected = traces_with(
                self.switch,
                &probe.header,
                Hypothesis::Diverted(step, &instructions),
            );
            let is_safe = expected.iter_mut().all(|trace| {
                let copies = std::mem::take(&mut trace.emissions);
                trace.emissions = copies
                    .iter()
                    .filter(|copy| copy.port != crate::model::PortNo::CONTROLLER)
                    .cloned()
                    .collect();
                let is_safe = planner.is_safe(probe.marker_field, trace);
                trace.emissions = copies;
                is_safe
            });
            is_safe.then(|| {
                (
                    instructions,
                    Probe {
                        expected,
                        ..probe.clone()
                    },
                )
            })
        };
        let plain = predict(tap.clone()).or_else(|| {
            predict(Instructions {
                clear: true,
                ..tap.clone()
            })
        });
        let tests: Vec<_> = plain
            .into_iter()
            .chain(exposing.filter(|_| uses_set).find_map(predict))
            .collect();
        let mut verdict = None;
        for (instructions, tapped) in tests.into_iter().filter(|_| top != Some(Priority::HIGHEST)) {
            let Some(rule) = self.narrowed(probe, step, Priority::HIGHEST, instructions) else {
                break;
            };
            if !self.place(vec![rule]).await? {
                break;
            }
            let burst_test = self.burst_test(&tapped).await?;
            self.withdraw().await?;
            verdict = burst_test.map(|burst_test| burst_test.agreeing(&tapped).is_some());
            if verdict != Some(true) {
                break;
            }
        }
        Ok(verdict)
    }
}

/// Measures the priority of whatever rule takes a probe.
#[derive(Clone, Copy)]
pub(crate) struct Sandwich {
    /// Whether this switch was seen to give a tie to the temporary rule. Prefix tables leave no
    /// priority free, so without that many questions have no answer.
    pub wins_ties: bool,
}

impl Sandwich {
    /// Learns how ties go, by contending with a rule of ofprobe's own.
    pub async fn calibrate(prober: &mut SwitchProber<'_>) -> Result<Sandwich> {
        let header = prober.resources.markers.tie_test();
        let rule = |fields: &[Field], actions| {
            Rule::new(
                TableId::FIRST,
                Priority(u16::MAX - 1),
                Cube::from_fields(&header, fields.iter().copied()),
                Instructions::applying(actions),
            )
        };
        let incumbent = rule(&[Field::EthDst], Vec::new());
        let contender = rule(
            &[Field::EthSrc, Field::EthDst, Field::EthType],
            vec![Action::TO_CONTROLLER],
        );
        let rivals = prober.switch.matching(TableId::FIRST, &header);
        let is_clear = rivals
            .iter()
            .all(|&id| prober.switch.rule(id).key.priority < incumbent.key.priority);
        let probe = Probe {
            header,
            marker_field: MarkerField::SourceMac,
            needs_catching: true,
            rules: Vec::new(),
            expected: vec![Trace::default()],
        };
        let wins_ties = is_clear
            && prober.place(vec![incumbent]).await?
            && prober.contend(&probe, contender).await? == Some(true);
        Ok(Sandwich { wins_ties })
    }

    /// Whether the taker's priority is above this one.
    pub async fn is_above(
        self,
        prober: &mut SwitchProber<'_>,
        probe: &Probe,
        step: usize,
        priority: Priority,
    ) -> Result<Option<bool>> {
        let Some(next) = priority.above() else {
            return Ok(Some(false));
        };
        Ok(match prober.contest(probe, step, priority).await? {
            Some(true) => Some(false),
            Some(false) if self.wins_ties => Some(true),
            // It may have lost a tie. One step higher there is none, unless the taker is there too.
            Some(false) => prober.contest(probe, step, next).await?.map(|won| !won),
            None => None,
        })
    }

    /// How the taker's priority compares with this one. No taker at all is less.
    pub async fn rank(
        self,
        prober: &mut SwitchProber<'_>,
        probe: &Probe,
        step: usize,
        priority: Priority,
    ) -> Result<Option<Ordering>> {
        match self.is_above(prober, probe, step, priority).await? {
            Some(false) => {}
            above => return Ok(above.map(|_| Ordering::Greater)),
        }
        let Some(beneath) = priority.below() else {
            return Ok(None);
        };
        let rivals = prober
            .switch
            .matching(probe.trace().lookups[step].table, &probe.header_at(step));
        let is_free = rivals
            .iter()
            .all(|&id| prober.switch.rule(id).key.priority != beneath);
        Ok(match prober.contest(probe, step, beneath).await? {
            Some(true) => Some(Ordering::Less),
            Some(false) if self.wins_ties || is_free => Some(Ordering::Equal),
            _ => None,
        })
    }

    /// The taker's priority, given that it is at least `lowest`.
    pub async fn measure(
        self,
        prober: &mut SwitchProber<'_>,
        probe: &Probe,
        step: usize,
        mut lowest: Priority,
    ) -> Result<Option<Priority>> {
        let mut highest = Priority::HIGHEST;
        while lowest < highest {
            let middle = Priority(lowest.0.midpoint(highest.0));
            match self.is_above(prober, probe, step, middle).await? {
                Some(true) => lowest = Priority(middle.0 + 1),
                Some(false) => highest = middle,
                None => return Ok(None),
            }
        }
        Ok(Some(lowest))
    }
}
