//! The network as the web page draws it: the health of switches and links, and rules' verdicts.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::word;
use crate::diagnose::{Diagnosis, Evidence, Verdict};
use crate::finding::{Finding, Rule, Severity};
use crate::model::{Dpid, Endpoint, Network, PortNo, Switch};

/// The state of a switch or a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Health {
    /// The switch or link was there before, but is no longer connected.
    Absent,
    Faulty,
    Warning,
    /// No probe has shown that the switch or link works.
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

    /// Returns the worse of two states.
    pub fn worse(self, other: Health) -> Health {
        if other.badness() > self.badness() {
            other
        } else {
            self
        }
    }

    fn badness(self) -> u8 {
        match self {
            Health::Sound => 0,
            Health::Unknown => 1,
            Health::Warning => 2,
            Health::Faulty => 3,
            Health::Absent => 4,
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Topology {
    pub switches: Vec<Node>,
    pub links: Vec<Link>,
}

/// A switch.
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

/// A rule and its verdict.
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
        let mut rules = Vec::new();
        for (id, rule) in switch.rules_with_ids() {
            let verdict = diagnosis.and_then(|diagnosis| diagnosis.verdicts().get(&id));
            rules.push(JudgedRule::new(Rule::of(switch, rule), verdict));
        }
        rules
    }

    fn new(rule: Rule, verdict: Option<&Verdict>) -> JudgedRule {
        let mut judged = JudgedRule {
            rule,
            verdict: Outcome::Unprobed,
            reason: String::new(),
            detail: String::new(),
        };
        match verdict {
            None => {}
            Some(Verdict::Faulty) => judged.verdict = Outcome::Faulty,
            Some(Verdict::Verified(evidence)) => {
                judged.verdict = Outcome::Verified;
                judged.reason = match evidence {
                    Evidence::Caught => "caught".into(),
                    Evidence::Counters => "counters".into(),
                    Evidence::Sandwich => "sandwich".into(),
                };
            }
            Some(Verdict::Unverified(skip_reason)) => {
                judged.verdict = Outcome::Unverified;
                judged.reason = word(skip_reason.reason);
                judged.detail = skip_reason.detail.clone();
            }
        }
        judged
    }
}

impl Node {
    pub fn of(switch: &Switch, rules: &[JudgedRule]) -> Node {
        let mut counts = BTreeMap::from(Outcome::ALL.map(|verdict| (verdict, 0)));
        for rule in rules {
            *counts.entry(rule.verdict).or_default() += 1;
        }
        Node::with_counts(switch, counts)
    }

    /// Marks the switch as absent, and forgets the verdicts of its rules.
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
    /// Returns a network's links between switches. `is_proven` says whether a frame has crossed
    /// the link from a port.
    pub fn all_of(network: &Network, is_proven: impl Fn(Endpoint) -> bool) -> Vec<Link> {
        let mut links = Vec::new();
        for (a, b) in network.links() {
            if network.is_tap(a.dpid) || network.is_tap(b.dpid) {
                continue;
            }
            links.push(Link {
                ends: [network.label(a), network.label(b)],
                health: if is_proven(a) && is_proven(b) {
                    Health::Sound
                } else {
                    Health::Unknown
                },
            });
        }
        links
    }
}

impl Topology {
    /// Finds a switch by name or by datapath id.
    pub fn node(&self, name: &str) -> Option<&Node> {
        if let Some(node) = self.switches.iter().find(|node| node.name == name) {
            return Some(node);
        }
        let dpid = Dpid::parse(name)?;
        self.switches
            .iter()
            .find(|node| Dpid::parse(&node.dpid) == Some(dpid))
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
        // The keys are names of switches, and ends of links.
        let mut worst: BTreeMap<&String, Health> = BTreeMap::new();
        for finding in findings {
            let health = match finding.severity {
                Severity::Error => Health::Faulty,
                Severity::Warning => Health::Warning,
                Severity::Note => continue,
            };
            let place = match &finding.link[..] {
                [end, _] => end,
                _ => &finding.switch,
            };
            let known = worst.entry(place).or_insert(health);
            *known = known.worse(health);
        }
        for node in &mut self.switches {
            if let Some(&health) = worst.get(&node.name) {
                node.health = node.health.worse(health);
            }
        }
        for link in &mut self.links {
            for &health in link.ends.iter().filter_map(|end| worst.get(end)) {
                link.health = link.health.worse(health);
            }
        }
        self
    }
}
