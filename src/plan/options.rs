//! The user's choices about how to probe.

use serde::{Deserialize, Serialize};

/// How a sweep probes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Method {
    /// Probes each rule by itself, and catches the probe at the next switch.
    #[default]
    Rule,
    /// Probes whole paths, with a catch rule on every link that leaves the path.
    Hedge,
    /// Probes whole paths, with one probe for each switch on the path, all at once.
    #[value(alias = "open-parallel")]
    #[serde(alias = "open-parallel")]
    Open,
    /// Probes whole paths to their last switch, and to earlier switches only if that fails.
    OpenSequential,
}

impl Method {
    /// Whether this is one of the two forms of Open.
    pub(crate) fn is_open(self) -> bool {
        match self {
            Method::Open | Method::OpenSequential => true,
            Method::Rule | Method::Hedge => false,
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Options {
    pub method: Method,
    pub seed: u64,
    /// Also probes the lowest and highest value of each masked field, and more overlaps of rules.
    pub thorough: bool,
    /// No probe may leave by an edge port.
    pub no_edge: bool,
    /// The channel removes probes from the packet-ins that the controller's applications get.
    pub filters_packet_ins: bool,
    /// Probes may reach the controller's applications.
    pub to_controller: bool,
    /// Probes enter a switch over a link where possible, and not through `OFPP_TABLE`.
    pub by_neighbour: bool,
}

impl Options {
    /// Whether a probe that misses a table must be kept from the controller by a rule.
    pub fn needs_miss_guard(&self) -> bool {
        !self.filters_packet_ins && !self.to_controller
    }
}
