//! Writes the names of a network's switches and ports, and reads those that a user gives.

use std::collections::BTreeSet;

use super::{Dpid, Egress, Endpoint, Network, PortNo, Switch};
use crate::error::{Error, Result};

/// An error lists at most this many of the switches.
const MAX_NAMES_SHOWN: usize = 20;

impl Network {
    pub fn name(&self, dpid: Dpid) -> String {
        match self.switches.get(&dpid) {
            Some(switch) => switch.name.clone(),
            None => dpid.to_string(),
        }
    }

    /// Writes a port as `SWITCH:PORT`.
    pub fn label(&self, end: Endpoint) -> String {
        if self.is_tap(end.dpid) {
            self.name(end.dpid)
        } else {
            self.name(end.dpid) + ":" + &end.port.to_string()
        }
    }

    pub fn egress_name(&self, egress: Egress) -> String {
        match egress {
            Egress::Switch(dpid) => format!("an edge port of {}", self.name(dpid)),
            Egress::Port(end) => self.label(end),
        }
    }

    /// Writes a loop as `s1 -> s2 -> s3 -> s1`.
    pub fn cycle_text(&self, cycle: &[Endpoint]) -> String {
        let ends = cycle.iter().chain(cycle.first());
        let names: Vec<String> = ends.map(|end| self.name(end.dpid)).collect();
        names.join(" -> ")
    }

    /// Finds a switch by name or by datapath id.
    pub fn switch(&self, name: &str) -> Result<&Switch> {
        let by_name = self.switches.values().find(|switch| switch.name == name);
        let found = by_name.or_else(|| self.switches.get(&Dpid::parse(name)?));
        found.ok_or_else(|| self.unknown_switch(name))
    }

    fn unknown_switch(&self, name: &str) -> Error {
        let shown = self.switches.values().take(MAX_NAMES_SHOWN);
        let mut names: Vec<&str> = shown.map(|switch| switch.name.as_str()).collect();
        if self.switches.len() > MAX_NAMES_SHOWN {
            names.push("...");
        }
        let names = names.join(", ");
        Error::input(format!("unknown switch {name:?}; the switches are {names}"))
    }

    /// The named switches, or all of them if none is named.
    pub fn select(&self, names: &[String]) -> Result<BTreeSet<Dpid>> {
        if names.is_empty() {
            return Ok(self.dpids());
        }
        names
            .iter()
            .map(|name| Ok(self.switch(name)?.dpid))
            .collect()
    }

    /// Reads `SWITCH:PORT`, with the port as a number. The port need not exist.
    pub fn endpoint(&self, text: &str) -> Result<Endpoint> {
        if let Some((switch, port)) = text.rsplit_once(':')
            && let Some(port) = PortNo::parse(port.trim())
        {
            let dpid = self.switch(switch.trim())?.dpid;
            return Ok(Endpoint { dpid, port });
        }
        Err(Error::input(format!(
            "{text:?} is not a port; write SWITCH:PORT, as in s1:2"
        )))
    }

    /// Reads `SWITCH:PORT`, with the port as a number or a name. The port must exist.
    pub fn existing_port(&self, text: &str) -> Result<Endpoint> {
        let end = match self.endpoint(text) {
            Ok(end) => end,
            Err(error) => self.port_by_name(text).ok_or(error)?,
        };
        let switch = &self.switches[&end.dpid];
        if end.port != PortNo::CONTROLLER && !switch.ports.contains_key(&end.port) {
            return Err(Error::input(format!(
                "{} has no port {}",
                switch.name, end.port
            )));
        }
        Ok(end)
    }

    fn port_by_name(&self, text: &str) -> Option<Endpoint> {
        let (switch, name) = text.rsplit_once(':')?;
        let switch = self.switch(switch).ok()?;
        let (&port, _) = switch.ports.iter().find(|(_, port)| port.name == name)?;
        Some(Endpoint {
            dpid: switch.dpid,
            port,
        })
    }

    /// Reads `SWITCH` or `SWITCH:PORT`.
    pub fn egress(&self, text: &str) -> Result<Egress> {
        match self.switch(text) {
            Ok(switch) => Ok(Egress::Switch(switch.dpid)),
            Err(_) if text.contains(':') => self.existing_port(text).map(Egress::Port),
            Err(error) => Err(error),
        }
    }

    /// Reads `SWITCH:PORT=INTERFACE`. The port must be an edge port.
    pub fn attachment<'t>(&self, text: &'t str) -> Result<(Endpoint, &'t str)> {
        let Some((port, interface)) = text.rsplit_once('=') else {
            return Err(Error::input(format!(
                "{text:?} is not SWITCH:PORT=INTERFACE"
            )));
        };
        let end = self.existing_port(port)?;
        if let Some(far) = self.destination(end).far_end() {
            let far = self.label(far);
            return Err(Error::input(format!(
                "{port} is not an edge port: it leads to {far}"
            )));
        }
        Ok((end, interface))
    }
}
