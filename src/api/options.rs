//! The options of a plan or a sweep, and their validation.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::source::Source;
use crate::error::{Error, Result};
use crate::formats::ofctl::{PortNames, Selector};
use crate::plan::{self, DEFAULT_DSCP, Method};
use crate::sweep::{self, Prior};

/// The range of an OpenFlow hard timeout.
const LEASES: RangeInclusive<Duration> =
    Duration::from_secs(1)..=Duration::from_secs(u16::MAX as u64);
/// DSCP 0 is left out, because ordinary traffic has it.
const MARKER_DSCP: RangeInclusive<u8> = 1..=63;
/// A random seed is below this, so that it is short enough to type.
const RANDOM_SEED_LIMIT: u64 = 1_000_000;

/// How probes enter a switch.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Injection {
    /// As a packet-out to OFPP_TABLE
    Table,
    /// Out of a neighbour's port, for switches that run packet-outs through software tables
    #[value(alias = "neighbor")]
    #[serde(alias = "neighbor")]
    Neighbour,
}

/// How to plan and sweep. Start from the default and set what you need.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Whether to probe rule by rule, or along paths.
    pub method: Method,
    /// Local interfaces that are cabled to edge ports, each as `SWITCH:PORT=INTERFACE`.
    pub taps: Vec<String>,
    /// The switches to probe, by name or datapath id. Empty means all.
    pub switches: Vec<String>,
    /// The DSCP values that may mark probes.
    pub dscp: Vec<u8>,
    /// The seed from which the probes' headers are chosen. `None` draws a new seed.
    pub seed: Option<u64>,
    /// Also probe the edges of each rule's match, and more of its overlaps with other rules.
    pub thorough: bool,
    /// Let no probe leave by an edge port.
    pub no_edge: bool,
    /// The hard timeout of temporary rules.
    pub lease: Duration,
    /// The most frames to send in a second. With `None`, the rate adapts to how fast they return.
    pub rate: Option<u32>,
    /// Where possible, send probes in over a link from a neighbour, and not through `OFPP_TABLE`.
    pub by_neighbour: bool,
    /// Also send probes that the tables would hand to a controller application.
    pub to_controller: bool,
    /// What was deployed: a network folder or a dump, to compare the switches' tables with.
    pub intent: Option<PathBuf>,
    /// Rules to leave out of that comparison, each as `cookie=VALUE[/MASK]`, a match, or both.
    pub ignore: Vec<String>,
}

impl Default for Options {
    fn default() -> Options {
        Options {
            method: Method::Rule,
            taps: Vec::new(),
            switches: Vec::new(),
            dscp: DEFAULT_DSCP.into(),
            seed: None,
            thorough: false,
            no_edge: false,
            lease: Duration::from_secs(30),
            rate: None,
            by_neighbour: false,
            to_controller: false,
            intent: None,
            ignore: Vec::new(),
        }
    }
}

impl Options {
    /// Checks all that can be checked without contacting the network.
    pub(crate) fn validate(&self, source: &Source) -> Result<()> {
        self.to_sweep_options(source, Prior::default())?;
        parse_ignored(&self.ignore)?;
        Ok(())
    }

    /// Checks the options, draws a seed if none is given, and converts them for [`sweep`].
    pub(super) fn to_sweep_options(&self, source: &Source, prior: Prior) -> Result<sweep::Options> {
        if let Some(value) = self.dscp.iter().find(|value| !MARKER_DSCP.contains(value)) {
            return Err(Error::input(format!(
                "DSCP {value} cannot be a marker: use 1 to 63, since 0 is ordinary traffic"
            )));
        }
        if !LEASES.contains(&self.lease) {
            return Err(Error::input(
                "the lease must be from 1s to 18h, the range of an OpenFlow hard timeout",
            ));
        }
        if self.rate == Some(0) {
            return Err(Error::input("the rate must be at least 1 frame a second"));
        }
        let seed = self
            .seed
            .unwrap_or_else(|| rand::random_range(0..RANDOM_SEED_LIMIT));
        let plan = plan::Options {
            method: self.method,
            seed,
            thorough: self.thorough,
            no_edge: self.no_edge,
            filters_packet_ins: source.filters_packet_ins(),
            to_controller: self.to_controller,
            by_neighbour: self.by_neighbour,
        };
        Ok(sweep::Options {
            plan,
            switches: self.switches.clone(),
            dscp: self.dscp.clone(),
            lease: self.lease,
            rate: self.rate,
            intent: None,
            prior: Arc::new(prior),
        })
    }
}

/// Parses the values of `--ignore`. A value that starts with a digit is a cookie.
pub(super) fn parse_ignored(texts: &[String]) -> Result<Vec<Selector>> {
    let mut selectors = Vec::new();
    for text in texts {
        let mut text = text.trim().to_owned();
        if text.is_empty() {
            return Err(Error::input("an empty --ignore would ignore every rule"));
        }
        if text.starts_with(|first: char| first.is_ascii_digit()) {
            text.insert_str(0, "cookie=");
        }
        selectors.push(Selector::parse(&text, &mut PortNames::default())?);
    }
    Ok(selectors)
}
