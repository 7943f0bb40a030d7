//! Puts faults into words.

use std::collections::BTreeMap;

use super::count;
use super::traffic::Passage;
use crate::analysis::Loop;
use crate::diagnose::{
    Cause, Diagnosis, Effect, Exit, Fault, FaultyRule, LinkFault, Observer, Verdict, effect,
    same_exits,
};
use crate::finding::{Basis, Commands, Finding, Kind, Paths, Rule, Severity, Step};
use crate::formats::ofctl::Printer;
use crate::forward::Arrival;
use crate::header::{Field, Header};
use crate::model::{Action, Dpid, Endpoint, Network, PortNo, RuleId, Switch};
use crate::plan::{Markers, Reason};
use crate::sweep::SweepResult;

pub(super) fn of(sweep_result: &SweepResult, commands: &Commands) -> Vec<Finding> {
    let writer = Writer {
        network: &sweep_result.network,
        controller_ids: &sweep_result.controller_ids,
        commands,
    };
    let compared = || {
        sweep_result
            .switches
            .iter()
            .filter_map(|(dpid, diagnosis)| Some((dpid, diagnosis.deviations.as_ref()?)))
    };
    let mut deployed = if compared().any(|(_, deviations)| !deviations.list.is_empty()) {
        sweep_result.network.clone()
    } else {
        Network::default()
    };
    deployed.switches.extend(
        compared()
            .filter(|(_, deviations)| !deviations.list.is_empty())
            .map(|(&dpid, deviations)| (dpid, deviations.intended.clone())),
    );
    let mut findings = Vec::new();
    for (a, b) in sweep_result.network.links() {
        let ways = [(a, b), (b, a)].map(|(from, to)| {
            sweep_result
                .links
                .get(&from)
                .map(|&fault| (from, to, fault))
        });
        findings.extend(writer.link(&Vec::from_iter(ways.into_iter().flatten())));
    }
    for (dpid, diagnosis) in &sweep_result.switches {
        let switch = &sweep_result.network.switches[dpid];
        findings.extend(
            diagnosis
                .faults
                .iter()
                .map(|fault| writer.rule(switch, fault)),
        );
        let deviations = diagnosis
            .deviations
            .iter()
            .flat_map(|all| all.list.iter().map(move |one| (all, one)));
        findings.extend(deviations.map(|(all, one)| writer.deviation(&deployed, switch, all, one)));
        for down in writer.down_ports(switch, diagnosis) {
            if findings
                .iter()
                .all(|known| !known.link.contains(&down.link[0]))
            {
                findings.push(down);
            }
        }
    }
    findings.extend(
        sweep_result
            .loops
            .iter()
            .filter_map(|(found, is_confirmed)| writer.table_loop(found, *is_confirmed)),
    );
    findings.sort_by_key(|finding| finding.severity);
    findings
}

pub(super) fn entry(dpid: Dpid, header: &Header) -> Endpoint {
    Endpoint {
        dpid,
        port: PortNo(header.get(Field::InPort) as u32),
    }
}

pub(crate) struct Writer<'a> {
    pub network: &'a Network,
    pub controller_ids: &'a BTreeMap<Dpid, u16>,
    commands: &'a Commands,
}

impl<'a> Writer<'a> {
    /// For findings that no probe was sent for.
    pub fn offline(network: &'a Network, commands: &'a Commands) -> Writer<'a> {
        static NONE: BTreeMap<Dpid, u16> = BTreeMap::new();
        Writer {
            network,
            controller_ids: &NONE,
            commands,
        }
    }

    /// A switch's name and a suffix, as one word of a shell command.
    fn word(&self, dpid: Dpid, suffix: &str) -> String {
        let text = self.network.name(dpid) + suffix;
        let is_safe = !text.starts_with('-') && !text.contains(char::is_control);
        shlex::try_quote(&text)
            .ok()
            .filter(|_| is_safe)
            .map_or_else(|| format!("{dpid}{suffix}"), String::from)
    }

    /// Gives a finding its packet, the command that traces it, and if it has no paths the one by the tables.
    pub fn showing(&self, dpid: Dpid, header: &Header, mut finding: Finding) -> Finding {
        let (packet, entry) = (Printer::default().packet(header), entry(dpid, header));
        if finding.paths.observed.is_empty() && finding.severity != Severity::Note {
            finding.paths.observed =
                Step::by_tables(self.network, Arrival::new(entry, header.clone()));
        }
        let from = self.word(dpid, &format!(":{}", entry.port));
        Finding {
            reproduce: format!("{} --from {from} --packet {packet}", self.commands.trace),
            packet,
            ..finding
        }
    }

    /// Gives a finding its effect, and any cycle.
    pub fn suffering(&self, (effect, cycle): (Effect, Vec<Endpoint>), finding: Finding) -> Finding {
        Finding {
            effect,
            cycle: cycle
                .into_iter()
                .map(|end| self.network.label(end))
                .collect(),
            ..finding
        }
    }

    pub fn table_loop(&self, found: &Loop, is_confirmed: Option<bool>) -> Option<Finding> {
        let rule = |&(dpid, id): &(Dpid, RuleId)| {
            Rule::of(
                &self.network.switches[&dpid],
                self.network.switches[&dpid].rule(id),
            )
        };
        let start = found
            .arrivals
            .iter()
            .find(|arrival| found.cycle.first() == Some(&arrival.entry))?;
        let dpid = start.entry.dpid;
        let observed = match is_confirmed {
            Some(true) => "a probe at each hop went on to the next",
            Some(false) => "a fault breaks the loop for now",
            None => "the tables say so; not every hop was probed",
        };
        let finding = Finding {
            severity: if is_confirmed == Some(false) {
                Severity::Warning
            } else {
                Severity::Error
            },
            rule: found.rules.iter().rfind(|(of, _)| *of == dpid).map(rule),
            related: found.rules.iter().map(rule).collect(),
            expected: "no packet comes back to a port that it has entered by".into(),
            observed: observed.into(),
            ..self.blank(
                Kind::Loop,
                dpid,
                format!(
                    "the tables send traffic round {}",
                    self.network.cycle_text(&found.cycle)
                ),
            )
        };
        Some(self.showing(
            dpid,
            &start.header,
            self.suffering((Effect::Loop, found.cycle.clone()), finding),
        ))
    }

    /// A finding of severity error, with nothing but its kind, place and message.
    pub fn blank(&self, kind: Kind, dpid: Dpid, message: String) -> Finding {
        Finding {
            kind,
            severity: Severity::Error,
            effect: Effect::Drop,
            reproduce: format!("{} --switch {}", self.commands.sweep, self.word(dpid, "")),
            switch: self.network.name(dpid),
            cycle: Vec::new(),
            applications: Vec::new(),
            traffic: String::new(),
            rule: None,
            related: Vec::new(),
            link: Vec::new(),
            message,
            packet: Printer::default().packet(&Markers::none(0).link_probe(PortNo::CONTROLLER)),
            expected: String::new(),
            observed: String::new(),
            basis: if kind < Kind::Loop {
                Basis::Probes
            } else {
                Basis::Tables
            },
            paths: Paths::default(),
        }
    }

    fn rule(&self, switch: &Switch, fault: &Fault) -> Finding {
        let name = &switch.name;
        let (kind, message) = match fault.cause {
            Cause::Missing => (
                Kind::MissingRule,
                format!("{name} reports this rule, but no packet meets it"),
            ),
            Cause::PartlyMissing => (
                Kind::MissingRule,
                format!("{name} applies this rule to only some of the packets it matches"),
            ),
            Cause::WrongAction => (
                Kind::WrongAction,
                format!("this rule on {name} does not do what its actions say"),
            ),
            Cause::WrongActionInChain => (
                Kind::WrongAction,
                format!(
                    "this rule on {name}, or a related one before it, does not do what its actions say"
                ),
            ),
            Cause::Inversion => (
                Kind::PriorityInversion,
                format!("this rule on {name} loses its packets to one of lower priority"),
            ),
            Cause::TooWide => (
                Kind::UnexpectedRule,
                format!("this rule on {name} takes packets that it does not match"),
            ),
            Cause::Hidden(priority) => {
                let at = priority
                    .map(|priority| format!(", at priority {priority},"))
                    .unwrap_or_default();
                let victim = if fault.rule.is_some() {
                    "packets from this one"
                } else {
                    "packets that match no rule"
                };
                (
                    Kind::UnexpectedRule,
                    format!("a rule that {name} does not report{at} takes {victim}"),
                )
            }
        };
        let (probe, observer) = (
            &fault.probe,
            Observer {
                network: self.network,
                dpid: switch.dpid,
                controller_id: self.controller_ids[&switch.dpid],
            },
        );
        let passage = Passage {
            network: self.network,
            switch,
            packet: &probe.header,
        };
        let ways: Vec<Vec<Exit>> = probe
            .expected
            .iter()
            .map(|trace| observer.exits(trace))
            .collect();
        let expected = ways
            .iter()
            .find(|way| same_exits(way, &fault.observed))
            .unwrap_or(&ways[0]);
        let culprit = if fault.cause == Cause::TooWide {
            fault.related.first().copied()
        } else {
            fault.rule
        };
        let faulty_rule = Some(FaultyRule {
            rule: culprit,
            in_port: probe.in_port(),
        });
        let outcome = effect(
            [self.network; 2],
            switch.dpid,
            expected,
            &fault.observed,
            faulty_rule,
        );
        let path = |exits, faulty_rule| {
            Step::from_exits(
                self.network,
                entry(switch.dpid, &probe.header),
                exits,
                faulty_rule,
            )
        };
        let by_chance = if outcome.0 == Effect::None {
            ", but by other rules"
        } else {
            ""
        };
        let finding = Finding {
            rule: fault.rule.map(|id| Rule::of(switch, switch.rule(id))),
            related: fault
                .related
                .iter()
                .map(|&id| Rule::of(switch, switch.rule(id)))
                .collect(),
            expected: passage.ways(&probe.expected),
            observed: passage.exits(&fault.observed) + by_chance,
            paths: Paths {
                expected: path(expected, None),
                observed: path(&fault.observed, faulty_rule),
            },
            ..self.blank(kind, switch.dpid, message)
        };
        self.showing(switch.dpid, &probe.header, self.suffering(outcome, finding))
    }

    /// One finding for a link, whichever ways it fails.
    fn link(&self, ways: &[(Endpoint, Endpoint, LinkFault)]) -> Option<Finding> {
        let &(from, to, worst) = ways.iter().min_by_key(|(.., fault)| !fault.is_down())?;
        let ends = [from, to].map(|end| self.network.label(end));
        let [near, far] = &ends;
        let is_both_ways = ways
            .iter()
            .filter(|(.., fault)| fault.is_down() == worst.is_down())
            .count()
            == 2;
        let link = if is_both_ways {
            format!("the link between {near} and {far}")
        } else {
            format!("the link from {near} to {far}")
        };
        let (lost, sent) = ways.iter().fold((0, 0), |(lost, sent), (.., way)| {
            (lost + way.lost, sent + way.sent)
        });
        let (kind, message) = match worst.is_down() {
            true => (Kind::LinkDown, format!("{link} carries nothing")),
            false => (
                Kind::LinkLoss,
                format!("{link} loses about {}% of frames", lost * 100 / sent),
            ),
        };
        let counts = ways.iter().map(|(from, _, fault)| {
            format!(
                "{} of {} frames from {} lost",
                fault.lost,
                fault.sent,
                self.network.label(*from)
            )
        });
        let dpid = if self.network.is_tap(from.dpid) {
            to.dpid
        } else {
            from.dpid
        };
        Some(Finding {
            expected: format!("every frame sent out of {near} arrives at {far}"),
            observed: counts.collect::<Vec<_>>().join("; "),
            link: ends.to_vec(),
            ..self.blank(kind, dpid, message)
        })
    }

    /// Ports that are down, and that rules output to. A controller forgets a link once its port is down,
    /// and a host may just be switched off. So with no link known there, it is only a warning.
    fn down_ports(&self, switch: &Switch, diagnosis: &Diagnosis) -> Vec<Finding> {
        let mut users: BTreeMap<PortNo, usize> = BTreeMap::new();
        for (&id, verdict) in &diagnosis.verdicts {
            if matches!(verdict, Verdict::Unverified(skip_reason) if skip_reason.reason == Reason::PortDown)
            {
                let outputs = switch.rule(id).instructions.actions().filter_map(|action| {
                    if let Action::Output(port) = action {
                        Some(*port)
                    } else {
                        None
                    }
                });
                outputs.for_each(|port| *users.entry(port).or_default() += 1);
            }
        }
        let is_down = |port: PortNo| {
            port.is_physical()
                && switch
                    .ports
                    .get(&port)
                    .is_some_and(|port| !port.up && !port.is_blocked)
        };
        let finding = |(port, rules): (PortNo, usize)| {
            let end = Endpoint {
                dpid: switch.dpid,
                port,
            };
            let (label, far) = (
                self.network.label(end),
                self.network.destination(end).far_end(),
            );
            is_down(port).then(|| Finding {
                severity: if far.is_some() {
                    Severity::Error
                } else {
                    Severity::Warning
                },
                expected: format!("out of port {port}"),
                observed: "the switch says that the port is down".into(),
                link: [end]
                    .into_iter()
                    .chain(far)
                    .map(|end| self.network.label(end))
                    .collect(),
                ..self.blank(
                    Kind::LinkDown,
                    switch.dpid,
                    format!(
                        "port {label} is down, and is the output of {}",
                        count(rules, "rule")
                    ),
                )
            })
        };
        users.into_iter().filter_map(finding).collect()
    }
}
