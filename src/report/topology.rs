//! The network as it is drawn: switches and links with their health, and each rule with its verdict.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::text::word;
use crate::diagnose::{Diagnosis, Evidence, Verdict};
use crate::finding::{Finding, Rule, Severity};
use crate::model::{Dpid, Endpoint, Network, PortNo, Switch};

/// From the worst to the best.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Health {
    /// It was there, and is no longer connected.
    Absent,
    Faulty,
    Warning,
    /// Probes have shown nothing of it.
    Unknown,
    Sound,
}

impl Health {
    pub const ALL: [Health; 5] = [
        Health::Absent,
        Health::Faulty,
        Health::Warning,
        Health::Unknown,
        Health::Sound,
    ];
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Topology {
    pub switches: Vec<Node>,
    pub links: Vec<Link>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Node {
    pub name: String,
    pub dpid: String,
    pub health: Health,
    ports: Vec<Port>,
    /// How many rules have each verdict.
    pub rules: BTreeMap<Outcome, usize>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Port {
    number: u32,
    name: String,
    up: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Link {
    pub ends: [String; 2],
    pub health: Health,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Outcome {
    Faulty,
    Unverified,
    Unprobed,
    Verified,
}

impl Outcome {
    pub const ALL: [Outcome; 4] = [
        Outcome::Faulty,
        Outcome::Unverified,
        Outcome::Unprobed,
        Outcome::Verified,
    ];
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct JudgedRule {
    pub rule: Rule,
    pub verdict: Outcome,
    /// The evidence for a verified rule, or the reason why one is unverified.
    reason: String,
    detail: String,
}

impl JudgedRule {
    pub fn all_of(switch: &Switch, diagnosis: Option<&Diagnosis>) -> Vec<JudgedRule> {
        let judged = |(id, rule)| {
            let verified = |evidence: &str| (Outcome::Verified, evidence.to_owned(), String::new());
            let (verdict, reason, detail) =
                match diagnosis.and_then(|diagnosis| diagnosis.verdicts.get(&id)) {
                    Some(Verdict::Verified(Evidence::Caught)) => verified("caught"),
                    Some(Verdict::Verified(Evidence::Counters)) => verified("counters"),
                    Some(Verdict::Verified(Evidence::Sandwich)) => verified("sandwich"),
                    Some(Verdict::Faulty) => (Outcome::Faulty, String::new(), String::new()),
                    Some(Verdict::Unverified(why)) => {
                        (Outcome::Unverified, word(why.reason), why.detail.clone())
                    }
                    None => (Outcome::Unprobed, String::new(), String::new()),
                };
            JudgedRule {
                rule: Rule::of(switch, rule),
                verdict,
                reason,
                detail,
            }
        };
        switch.rules_with_ids().map(judged).collect()
    }
}

impl Node {
    pub fn of(switch: &Switch, rules: &[JudgedRule]) -> Node {
        let count = |verdict| {
            (
                verdict,
                rules.iter().filter(|rule| rule.verdict == verdict).count(),
            )
        };
        Node::with_counts(switch, Outcome::ALL.map(count).into())
    }

    /// What was known of its rules no longer counts.
    pub fn absent(self) -> Node {
        Node {
            health: Health::Absent,
            rules: Outcome::ALL.map(|verdict| (verdict, 0)).into(),
            ..self
        }
    }

    pub fn with_counts(switch: &Switch, rules: BTreeMap<Outcome, usize>) -> Node {
        let ports = switch
            .ports
            .iter()
            .filter(|(number, _)| number.is_physical());
        Node {
            name: switch.name.clone(),
            dpid: switch.dpid.to_string(),
            health: if rules.get(&Outcome::Verified) > Some(&0) {
                Health::Sound
            } else {
                Health::Unknown
            },
            ports: ports
                .map(|(number, port)| Port {
                    number: number.0,
                    name: port.name.clone(),
                    up: port.up,
                })
                .collect(),
            rules,
        }
    }
}

impl Link {
    /// A network's links between switches.
    pub fn all_of(network: &Network, is_proven: impl Fn(Endpoint) -> bool) -> Vec<Link> {
        let link = |(a, b)| Link {
            ends: [a, b].map(|end| network.label(end)),
            health: if is_proven(a) && is_proven(b) {
                Health::Sound
            } else {
                Health::Unknown
            },
        };
        network
            .links()
            .filter(|(a, b)| !network.is_tap(a.dpid) && !network.is_tap(b.dpid))
            .map(link)
            .collect()
    }
}

impl Topology {
    /// Finds a switch by name or by datapath id.
    pub fn node(&self, name: &str) -> Option<&Node> {
        let by_id = || {
            self.switches
                .iter()
                .find(|node| Dpid::parse(&node.dpid) == Dpid::parse(name))
        };
        self.switches
            .iter()
            .find(|node| node.name == name)
            .or_else(by_id)
    }

    /// Reads `SWITCH:PORT`.
    pub fn endpoint(&self, label: &str) -> Option<Endpoint> {
        let (switch, port) = label.rsplit_once(':')?;
        Some(Endpoint {
            dpid: Dpid::parse(&self.node(switch)?.dpid)?,
            port: PortNo::parse(port)?,
        })
    }

    /// Makes the health of each link or switch no better than its findings.
    pub fn with_findings<'a>(
        mut self,
        findings: impl IntoIterator<Item = &'a Finding>,
    ) -> Topology {
        let mut worst: BTreeMap<&str, Health> = BTreeMap::new();
        for finding in findings
            .into_iter()
            .filter(|finding| finding.severity != Severity::Note)
        {
            let health = if finding.severity == Severity::Error {
                Health::Faulty
            } else {
                Health::Warning
            };
            let place = if let [end, _] = &finding.link[..] {
                end
            } else {
                &finding.switch
            };
            worst
                .entry(place)
                .and_modify(|known| *known = health.min(*known))
                .or_insert(health);
        }
        let lowered = |health: Health, place: &String| {
            worst
                .get(&**place)
                .map_or(health, |&worst| worst.min(health))
        };
        self.switches
            .iter_mut()
            .for_each(|node| node.health = lowered(node.health, &node.name));
        self.links
            .iter_mut()
            .for_each(|link| link.health = link.ends.iter().fold(link.health, lowered));
        self
    }
}
