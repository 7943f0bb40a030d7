//! Puts faults into words.

use std::collections::BTreeMap;

use super::traffic::Passage;
use super::{Finding, Kind, Rule, Severity, count};
use crate::diagnose::{Cause, Diagnosis, Effect, Exit, Fault, LinkFault, Verdict, View, effect, same_exits};
use crate::formats::ofctl::Printer;
use crate::model::{Action, Dpid, Endpoint, Network, PortNo, Switch};
use crate::plan::{Markers, Reason};
use crate::sweep::Swept;

pub(super) fn of(swept: &Swept, command: &str) -> Vec<Finding> {
    let writer = Writer { network: &swept.network, controller_ids: &swept.controller_ids, command };
    let compared =
        || swept.switches.iter().filter_map(|(dpid, diagnosis)| Some((dpid, diagnosis.deviations.as_ref()?)));
    let mut deployed = if compared().any(|(_, deviations)| !deviations.list.is_empty()) {
        swept.network.clone()
    } else {
        Network::default()
    };
    deployed.switches.extend(
        compared()
            .filter(|(_, deviations)| !deviations.list.is_empty())
            .map(|(&dpid, deviations)| (dpid, deviations.intended.clone())),
    );
    let mut findings = Vec::new();
    for (a, b) in swept.network.links() {
        let ways = [(a, b), (b, a)].map(|(from, to)| swept.links.get(&from).map(|&fault| (from, to, fault)));
        findings.extend(writer.link(&Vec::from_iter(ways.into_iter().flatten())));
    }
    for (dpid, diagnosis) in &swept.switches {
        let switch = &swept.network.switches[dpid];
        findings.extend(diagnosis.faults.iter().map(|fault| writer.rule(switch, fault)));
        let deviations = diagnosis.deviations.iter().flat_map(|all| all.list.iter().map(move |one| (all, one)));
        findings.extend(deviations.map(|(all, one)| writer.deviation(&deployed, switch, all, one)));
        findings.extend(writer.down_ports(switch, diagnosis));
    }
    findings.sort_by_key(|finding| finding.severity);
    findings
}

pub(super) struct Writer<'a> {
    pub network: &'a Network,
    pub controller_ids: &'a BTreeMap<Dpid, u16>,
    command: &'a str,
}

impl Writer<'_> {
    /// A finding of severity error, with nothing but its kind, place and message.
    pub fn blank(&self, kind: Kind, dpid: Dpid, message: String) -> Finding {
        let switch = self.network.name(dpid);
        let is_safe_word = !switch.starts_with('-') && !switch.contains(char::is_control);
        let word =
            shlex::try_quote(&switch).ok().filter(|_| is_safe_word).map_or_else(|| dpid.to_string(), String::from);
        Finding {
            kind,
            severity: Severity::Error,
            effect: Effect::Drop,
            reproduce: format!("{} --switch {word}", self.command),
            switch,
            rule: None,
            related: Vec::new(),
            link: Vec::new(),
            message,
            packet: Printer::default().packet(&Markers::none(0).beacon(PortNo::CONTROLLER)),
            expected: String::new(),
            observed: String::new(),
        }
    }

    fn rule(&self, switch: &Switch, fault: &Fault) -> Finding {
        let name = &switch.name;
        let (kind, message) = match fault.cause {
            Cause::Missing => (Kind::MissingRule, format!("{name} reports this rule, but no packet meets it")),
            Cause::PartlyMissing => {
                (Kind::MissingRule, format!("{name} applies this rule to only some of the packets it matches"))
            }
            Cause::WrongAction => (Kind::WrongAction, format!("this rule on {name} does not do what its actions say")),
            Cause::WrongActionInChain => (
                Kind::WrongAction,
                format!("this rule on {name}, or a related one before it, does not do what its actions say"),
            ),
            Cause::Inversion => {
                (Kind::PriorityInversion, format!("this rule on {name} loses its packets to one of lower priority"))
            }
            Cause::TooWide => {
                (Kind::UnexpectedRule, format!("this rule on {name} takes packets that it does not match"))
            }
            Cause::Hidden(priority) => {
                let at = priority.map(|priority| format!(", at priority {priority},")).unwrap_or_default();
                let victim = if fault.rule.is_some() { "packets from this one" } else { "packets that match no rule" };
                (Kind::UnexpectedRule, format!("a rule that {name} does not report{at} takes {victim}"))
            }
        };
        let (probe, view) = (
            &fault.probe,
            View { network: self.network, dpid: switch.dpid, controller_id: self.controller_ids[&switch.dpid] },
        );
        let passage = Passage { network: self.network, switch, packet: &probe.header };
        let ways: Vec<Vec<Exit>> = probe.expected.iter().map(|trace| view.exits(trace)).collect();
        let expected = ways.iter().find(|way| same_exits(way, &fault.observed)).unwrap_or(&ways[0]);
        let effect = effect([self.network; 2], switch.dpid, expected, &fault.observed);
        let by_chance = if effect == Effect::None { ", but by other rules" } else { "" };
        Finding {
            effect,
            rule: fault.rule.map(|id| Rule::of(switch, switch.rule(id))),
            related: fault.related.iter().map(|&id| Rule::of(switch, switch.rule(id))).collect(),
            packet: Printer::of(switch).packet(&fault.probe.header),
            expected: passage.ways(&probe.expected),
            observed: passage.exits(&fault.observed) + by_chance,
            ..self.blank(kind, switch.dpid, message)
        }
    }

    /// One finding for a link, whichever ways it fails.
    fn link(&self, ways: &[(Endpoint, Endpoint, LinkFault)]) -> Option<Finding> {
        let &(from, to, worst) = ways.iter().min_by_key(|(.., fault)| !fault.is_down())?;
        let ends = [from, to].map(|end| self.network.label(end));
        let [near, far] = &ends;
        let is_both_ways = ways.iter().filter(|(.., fault)| fault.is_down() == worst.is_down()).count() == 2;
        let link = if is_both_ways {
            format!("the link between {near} and {far}")
        } else {
            format!("the link from {near} to {far}")
        };
        let (kind, message) = match worst.is_down() {
            true => (Kind::LinkDown, format!("{link} carries nothing")),
            false => (Kind::LinkLoss, format!("{link} loses about {}% of frames", worst.lost * 100 / worst.sent)),
        };
        let counts = ways.iter().map(|(from, _, fault)| {
            format!("{} of {} frames from {} lost", fault.lost, fault.sent, self.network.label(*from))
        });
        Some(Finding {
            expected: format!("every frame sent out of {near} arrives at {far}"),
            observed: counts.collect::<Vec<_>>().join("; "),
            link: ends.to_vec(),
            ..self.blank(kind, from.dpid, message)
        })
    }

    /// A controller forgets a link once its port is down, and a host may just be switched off.
    /// So a port that is down with no link known is only a warning.
    fn down_ports(&self, switch: &Switch, diagnosis: &Diagnosis) -> Vec<Finding> {
        let mut users: BTreeMap<PortNo, usize> = BTreeMap::new();
        for (&id, verdict) in &diagnosis.verdicts {
            if matches!(verdict, Verdict::Unverified(obstacle) if obstacle.reason == Reason::PortDown) {
                let outputs = switch
                    .rule(id)
                    .instructions
                    .actions()
                    .filter_map(|action| if let Action::Output(port) = action { Some(*port) } else { None });
                outputs.for_each(|port| *users.entry(port).or_default() += 1);
            }
        }
        let is_down = |port: PortNo| port.is_physical() && switch.ports.get(&port).is_some_and(|port| !port.up);
        let finding = |(port, rules): (PortNo, usize)| {
            let end = Endpoint { dpid: switch.dpid, port };
            let label = self.network.label(end);
            (is_down(port) && self.network.peer(end).is_none()).then(|| Finding {
                severity: Severity::Warning,
                expected: format!("out of port {port}"),
                observed: "the switch says that the port is down".into(),
                link: vec![label.clone()],
                ..self.blank(
                    Kind::LinkDown,
                    switch.dpid,
                    format!("port {label} is down, and is the output of {}", count(rules, "rule")),
                )
            })
        };
        users.into_iter().filter_map(finding).collect()
    }
}
