//! Switches and the links between them.

use std::collections::{BTreeMap, BTreeSet};

use super::{Dpid, Egress, Endpoint, PortNo, RuleId, Switch};
use crate::error::{Error, Result};

/// A rule of some switch.
pub(crate) type RuleRef = (Dpid, RuleId);

/// Where an output arrives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Destination {
    /// The frame enters this port of a switch.
    Switch(Endpoint),
    /// The frame leaves the network, and a tap captures it.
    Tap(Endpoint),
    /// The frame leaves the network unseen.
    Edge,
    Controller,
}

impl Destination {
    /// The port at which the frame enters the next switch, if it stays in the network.
    pub fn next_switch(self) -> Option<Endpoint> {
        match self {
            Destination::Switch(far) => Some(far),
            Destination::Tap(_) | Destination::Edge | Destination::Controller => None,
        }
    }

    /// The far end of the link that the frame crosses, whether that is a switch or a tap.
    pub fn far_end(self) -> Option<Endpoint> {
        match self {
            Destination::Switch(far) | Destination::Tap(far) => Some(far),
            Destination::Edge | Destination::Controller => None,
        }
    }
}

/// A set of switches with their tables, and the links between them.
#[derive(Clone, Debug, Default)]
pub(crate) struct Network {
    pub switches: BTreeMap<Dpid, Switch>,
    /// Each link, under both of its ends.
    peers: BTreeMap<Endpoint, Endpoint>,
}

impl Network {
    /// Switches without links. Those that share a name (`br-int`, `local`) go by their ids instead.
    pub fn of(mut switches: Vec<Switch>) -> Network {
        let mut bearers: BTreeMap<String, usize> = BTreeMap::new();
        switches
            .iter()
            .for_each(|switch| *bearers.entry(switch.name.clone()).or_default() += 1);
        for switch in switches
            .iter_mut()
            .filter(|switch| bearers[&switch.name] > 1)
        {
            switch.name = switch.dpid.to_string();
        }
        Network {
            switches: switches
                .into_iter()
                .map(|switch| (switch.dpid, switch))
                .collect(),
            peers: BTreeMap::new(),
        }
    }

    pub fn rules(&self) -> impl Iterator<Item = RuleRef> {
        self.switches
            .values()
            .flat_map(|switch| switch.rule_ids().map(|id| (switch.dpid, id)))
    }

    /// Joins two ports, and drops any link that either was on.
    pub fn connect(&mut self, a: Endpoint, b: Endpoint) {
        for end in [a, b] {
            if let Some(former) = self.peers.remove(&end) {
                self.peers.remove(&former);
            }
        }
        self.peers.extend([(a, b), (b, a)]);
    }

    /// Takes a switch out, with its links.
    pub fn remove(&mut self, dpid: Dpid) {
        self.switches.remove(&dpid);
        self.peers
            .retain(|near, far| near.dpid != dpid && far.dpid != dpid);
    }

    /// Where a frame arrives when a switch outputs it to this port.
    pub fn destination(&self, exit: Endpoint) -> Destination {
        match self.peers.get(&exit) {
            Some(&far) if self.is_tap(far.dpid) => Destination::Tap(far),
            Some(&far) => Destination::Switch(far),
            None if exit.port == PortNo::CONTROLLER => Destination::Controller,
            None => Destination::Edge,
        }
    }

    /// The port whose outputs arrive at `entry`. An edge port has none.
    pub fn origin(&self, entry: Endpoint) -> Option<Endpoint> {
        self.peers.get(&entry).copied()
    }

    /// Whether a link joins this port to a switch or to a tap.
    pub fn has_link(&self, end: Endpoint) -> bool {
        self.peers.contains_key(&end)
    }

    /// Each link once.
    pub fn links(&self) -> impl Iterator<Item = (Endpoint, Endpoint)> {
        self.peers
            .iter()
            .map(|(&a, &b)| (a, b))
            .filter(|(a, b)| a < b)
    }

    /// A switch's link ports, each with its far end.
    pub fn links_of(&self, dpid: Dpid) -> impl Iterator<Item = (PortNo, Endpoint)> {
        let ends = Endpoint {
            dpid,
            port: PortNo(0),
        }..=Endpoint {
            dpid,
            port: PortNo::ANY,
        };
        self.peers.range(ends).map(|(near, &far)| (near.port, far))
    }

    /// `switches` and their neighbours.
    pub fn with_neighbours(&self, switches: &BTreeSet<Dpid>) -> BTreeSet<Dpid> {
        let neighbours = switches
            .iter()
            .flat_map(|&dpid| self.links_of(dpid))
            .map(|(_, far)| far.dpid);
        neighbours.chain(switches.iter().copied()).collect()
    }

    pub fn name(&self, dpid: Dpid) -> String {
        self.switches
            .get(&dpid)
            .map_or_else(|| dpid.to_string(), |switch| switch.name.clone())
    }

    /// `SWITCH:PORT`.
    pub fn label(&self, end: Endpoint) -> String {
        if self.is_tap(end.dpid) {
            self.name(end.dpid)
        } else {
            self.name(end.dpid) + ":" + &end.port.to_string()
        }
    }

    pub fn egress_name(&self, place: Egress) -> String {
        match place {
            Egress::Switch(dpid) => format!("an edge port of {}", self.name(dpid)),
            Egress::Port(end) => self.label(end),
        }
    }

    /// `s1 -> s2 -> s3 -> s1`.
    pub fn cycle_text(&self, cycle: &[Endpoint]) -> String {
        cycle
            .iter()
            .chain(cycle.first())
            .map(|end| self.name(end.dpid))
            .collect::<Vec<_>>()
            .join(" -> ")
    }

    pub fn is_tap(&self, dpid: Dpid) -> bool {
        self.switches.get(&dpid).is_some_and(|switch| switch.is_tap)
    }

    /// Reads `SWITCH:PORT=INTERFACE`, for an edge port.
    pub fn attachment<'t>(&self, text: &'t str) -> Result<(Endpoint, &'t str)> {
        let (port, interface) = text
            .rsplit_once('=')
            .ok_or_else(|| Error::input(format!("{text:?} is not SWITCH:PORT=INTERFACE")))?;
        let end = self.existing_port(port)?;
        match self.destination(end).far_end() {
            Some(far) => Err(Error::input(format!(
                "{port} is not an edge port: it leads to {}",
                self.label(far)
            ))),
            None => Ok((end, interface)),
        }
    }

    /// Reads `SWITCH`, or `SWITCH:PORT`.
    pub fn egress(&self, text: &str) -> Result<Egress> {
        match self.switch(text) {
            Err(_) if text.contains(':') => self.existing_port(text).map(Egress::Port),
            switch => Ok(Egress::Switch(switch?.dpid)),
        }
    }

    /// Reads `SWITCH:PORT`, the port by number or by name.
    pub fn existing_port(&self, text: &str) -> Result<Endpoint> {
        let named = text.rsplit_once(':').and_then(|(switch, name)| {
            let switch = self.switch(switch).ok()?;
            switch
                .ports
                .iter()
                .find(|(_, port)| port.name == name)
                .map(|(&port, _)| Endpoint {
                    dpid: switch.dpid,
                    port,
                })
        });
        let end = self.endpoint(text).or_else(|error| named.ok_or(error))?;
        let exists = end.port == PortNo::CONTROLLER
            || self.switches[&end.dpid].ports.contains_key(&end.port);
        if exists {
            Ok(end)
        } else {
            Err(Error::input(format!(
                "{} has no port {}",
                self.name(end.dpid),
                end.port
            )))
        }
    }

    /// Finds a switch by name or by datapath id.
    pub fn switch(&self, name: &str) -> Result<&Switch> {
        let by_name = self.switches.values().find(|switch| switch.name == name);
        by_name
            .or_else(|| self.switches.get(&Dpid::parse(name)?))
            .ok_or_else(|| {
                const SHOWN: usize = 20;
                let mut known: Vec<&str> = self
                    .switches
                    .values()
                    .map(|switch| &*switch.name)
                    .take(SHOWN)
                    .collect();
                if self.switches.len() > SHOWN {
                    known.push("...");
                }
                Error::input(format!(
                    "unknown switch {name:?}; the switches are {}",
                    known.join(", ")
                ))
            })
    }

    /// The named switches, or all of them if none is named.
    pub fn select(&self, names: &[String]) -> Result<BTreeSet<Dpid>> {
        if names.is_empty() {
            return Ok(self
                .switches
                .values()
                .filter(|switch| !switch.is_tap)
                .map(|switch| switch.dpid)
                .collect());
        }
        names
            .iter()
            .map(|name| Ok(self.switch(name)?.dpid))
            .collect()
    }

    /// Reads `SWITCH:PORT`. The port need not exist.
    pub fn endpoint(&self, text: &str) -> Result<Endpoint> {
        let malformed = || {
            Error::input(format!(
                "{text:?} is not a port; write SWITCH:PORT, as in s1:2"
            ))
        };
        let (switch, port) = text.rsplit_once(':').ok_or_else(malformed)?;
        let port = PortNo::parse(port.trim()).ok_or_else(malformed)?;
        Ok(Endpoint {
            dpid: self.switch(switch.trim())?.dpid,
            port,
        })
    }
}
