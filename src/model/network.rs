//! Switches and the links between them.

use std::collections::{BTreeMap, BTreeSet};

use super::{Dpid, Endpoint, PortNo, Rule, RuleId, Switch};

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
    /// Makes a network with no links. Switches that share a name, such as `br-int`, are renamed to
    /// their datapath ids.
    pub fn of(switches: Vec<Switch>) -> Network {
        let mut name_counts: BTreeMap<String, usize> = BTreeMap::new();
        for switch in &switches {
            *name_counts.entry(switch.name.clone()).or_default() += 1;
        }
        let mut network = Network::default();
        for mut switch in switches {
            if name_counts[&switch.name] > 1 {
                switch.name = switch.dpid.to_string();
            }
            network.switches.insert(switch.dpid, switch);
        }
        network
    }

    /// The datapath id of every switch, without the taps.
    pub fn dpids(&self) -> BTreeSet<Dpid> {
        let switches = self.switches.values().filter(|switch| !switch.is_tap);
        switches.map(|switch| switch.dpid).collect()
    }

    pub fn rule(&self, (dpid, id): RuleRef) -> &Rule {
        self.switches[&dpid].rule(id)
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

    /// Joins two ports, if both exist and neither is on a link.
    pub fn connect_if_unlinked(&mut self, a: Endpoint, b: Endpoint) {
        if self.is_unlinked_port(a) && self.is_unlinked_port(b) {
            self.connect(a, b);
        }
    }

    /// Whether this port exists, and has no link.
    pub fn is_unlinked_port(&self, end: Endpoint) -> bool {
        let switch = self.switches.get(&end.dpid);
        switch.is_some_and(|switch| switch.ports.contains_key(&end.port)) && !self.has_link(end)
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

    /// A switch's links, each as its own end and the far end.
    pub fn links_from(&self, dpid: Dpid) -> impl Iterator<Item = (Endpoint, Endpoint)> {
        let first = Endpoint {
            dpid,
            port: PortNo(0),
        };
        let last = Endpoint {
            dpid,
            port: PortNo::ANY,
        };
        self.peers
            .range(first..=last)
            .map(|(&near, &far)| (near, far))
    }

    /// A switch's links, each as its port and the far end.
    pub fn links_of(&self, dpid: Dpid) -> impl Iterator<Item = (PortNo, Endpoint)> {
        self.links_from(dpid).map(|(near, far)| (near.port, far))
    }

    /// `switches` and their neighbours.
    pub fn with_neighbours(&self, switches: &BTreeSet<Dpid>) -> BTreeSet<Dpid> {
        let neighbours = switches
            .iter()
            .flat_map(|&dpid| self.links_of(dpid))
            .map(|(_, far)| far.dpid);
        neighbours.chain(switches.iter().copied()).collect()
    }

    pub fn is_tap(&self, dpid: Dpid) -> bool {
        self.switches.get(&dpid).is_some_and(|switch| switch.is_tap)
    }
}
