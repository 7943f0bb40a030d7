//! The finding itself, as it is printed and stored.

use serde::{Deserialize, Serialize};

use super::{Kind, Paths, Rule};
use crate::diagnose::Effect;

/// How much a finding matters. Only errors change the exit status.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Severity {
    /// Something is wrong.
    Error,
    /// Something may be wrong.
    Warning,
    /// Something is worth knowing.
    Note,
}

/// What a finding rests on, and so what can show that it is gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Basis {
    Probes,
    Intent,
    Tables,
    Suite,
}

/// One thing wrong, and the evidence for it.
// The service's database holds these as JSON, so a new field needs `#[serde(default)]`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Finding {
    /// The cause.
    pub kind: Kind,
    /// How much it matters.
    pub severity: Severity,
    /// What traffic suffers.
    pub effect: Effect,
    /// The switch's name.
    pub switch: String,
    /// The rule that does not work, if the finding is about one.
    pub rule: Option<Rule>,
    /// Other rules involved.
    pub related: Vec<Rule>,
    /// The ends of the link, as `SWITCH:PORT`, if the finding is about one.
    pub link: Vec<String>,
    /// If traffic loops, the ports at which it enters on one round.
    pub cycle: Vec<String>,
    /// For a conflict, the application that suffers and then the others involved.
    pub applications: Vec<String>,
    /// For a finding about tables, the traffic that it concerns, in words.
    pub traffic: String,
    /// What is wrong, in a sentence.
    pub message: String,
    /// A packet that shows it, in ovs-ofctl syntax.
    pub packet: String,
    /// What should have become of the packet.
    pub expected: String,
    /// What did.
    pub observed: String,
    /// A command that shows it again.
    pub reproduce: String,
    pub(crate) basis: Basis,
    pub(crate) paths: Paths,
}
