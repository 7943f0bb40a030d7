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

/// The kind of evidence for a finding. Only the same kind can show that the finding is gone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Basis {
    /// Probes did not do what the tables say.
    Probes,
    /// The tables differ from the intent.
    Intent,
    /// The tables contain a mistake.
    #[default]
    Tables,
    /// A flow of a suite failed.
    Suite,
}

/// One thing wrong, and the evidence for it.
// The service's database and baseline files hold findings as JSON. So a new field needs a default,
// and a baseline may leave out every field that has one.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Finding {
    /// The cause.
    pub kind: Kind,
    /// How much the finding matters.
    pub severity: Severity,
    /// What happens to the traffic.
    #[serde(default = "no_effect")]
    pub effect: Effect,
    /// The switch's name.
    pub switch: String,
    /// The rule that does not work, if the finding is about one.
    pub rule: Option<Rule>,
    /// Other rules involved.
    #[serde(default)]
    pub related: Vec<Rule>,
    /// The ends of the link, as `SWITCH:PORT`, if the finding is about one.
    #[serde(default)]
    pub link: Vec<String>,
    /// If traffic loops, the ports at which it enters on one round.
    #[serde(default)]
    pub cycle: Vec<String>,
    /// For a conflict, the application that is harmed and then the others involved.
    #[serde(default)]
    pub applications: Vec<String>,
    /// For a finding about tables, the traffic that it concerns, in words.
    #[serde(default)]
    pub traffic: String,
    /// What is wrong, in a sentence.
    #[serde(default)]
    pub message: String,
    /// A packet that shows the problem, in ovs-ofctl syntax.
    #[serde(default)]
    pub packet: String,
    /// What should have happened to the packet.
    #[serde(default)]
    pub expected: String,
    /// What did happen to the packet.
    #[serde(default)]
    pub observed: String,
    /// A command that shows the problem again.
    #[serde(default)]
    pub reproduce: String,
    /// For a switch's behaviour, a fixed name for what it does. It is part of the identity.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub(crate) behaviour: String,
    #[serde(default)]
    pub(crate) basis: Basis,
    #[serde(default)]
    pub(crate) paths: Paths,
}

fn no_effect() -> Effect {
    Effect::None
}
