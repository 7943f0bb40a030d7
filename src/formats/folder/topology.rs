//! Parses `topology.toml`.

use std::collections::BTreeSet;

use serde::Deserialize;
use toml::{Spanned, Value};

use super::names::can_name_file;
use crate::formats::toml_file::{self, ParseError};
use crate::model::{Dpid, Endpoint, Network, PortNo, Switch};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TopologyFile {
    #[serde(default)]
    links: Vec<(Spanned<String>, Spanned<String>)>,
    #[serde(rename = "switch")]
    switches: Vec<SwitchSection>,
}

/// The keys of one `[[switch]]`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SwitchSection {
    name: Spanned<String>,
    dpid: Spanned<Value>,
    ports: Option<Spanned<Vec<u32>>>,
}

#[derive(Default)]
pub(super) struct Topology {
    /// The switches and links, without tables.
    pub network: Network,
    /// The switches that list their ports. The ports of the others are taken from their rules.
    pub with_port_list: BTreeSet<Dpid>,
}

pub(super) fn parse(text: &str) -> Result<Topology, ParseError> {
    let file: TopologyFile = toml_file::parse(text)?;
    let mut topology = Topology::default();
    let mut names = BTreeSet::new();
    for section in &file.switches {
        let name = section.name.get_ref();
        if !can_name_file(name) {
            let cause = format!("{name:?} cannot name a switch, because it must also name a file");
            return Err(ParseError::at(&section.name, cause));
        }
        if !names.insert(name) {
            let cause = format!("two switches are named {name:?}");
            return Err(ParseError::at(&section.name, cause));
        }
        topology.add_switch(section)?;
    }
    for (first, second) in &file.links {
        let first_end = topology.add_link_end(first, second)?;
        let second_end = topology.add_link_end(second, first)?;
        topology.network.connect(first_end, second_end);
    }
    Ok(topology)
}

impl Topology {
    fn add_switch(&mut self, section: &SwitchSection) -> Result<(), ParseError> {
        let name = section.name.get_ref();
        let dpid = parse_dpid(&section.dpid)?;
        let mut switch = Switch::described(dpid, name.clone());
        if let Some(ports) = &section.ports {
            self.with_port_list.insert(dpid);
            for &number in ports.get_ref() {
                switch
                    .add_port(PortNo(number), None)
                    .map_err(|cause| ParseError::at(ports, cause))?;
            }
        }
        if let Some(other) = self.network.switches.insert(dpid, switch) {
            let cause = format!("{name} has the same dpid as {}", other.name);
            return Err(ParseError::at(&section.dpid, cause));
        }
        Ok(())
    }

    /// Parses one end of a link, and gives its switch that port.
    fn add_link_end(
        &mut self,
        text: &Spanned<String>,
        other_end: &Spanned<String>,
    ) -> Result<Endpoint, ParseError> {
        let name = text.get_ref();
        let end = self
            .network
            .endpoint(name)
            .map_err(|error| ParseError::at(text, error))?;
        if self.network.has_link(end) || name == other_end.get_ref() {
            return Err(ParseError::at(text, format!("{name} is on two links")));
        }
        if let Some(switch) = self.network.switches.get_mut(&end.dpid) {
            switch
                .add_port(end.port, None)
                .map_err(|cause| ParseError::at(text, cause))?;
        }
        Ok(end)
    }
}

fn parse_dpid(value: &Spanned<Value>) -> Result<Dpid, ParseError> {
    let dpid = match value.get_ref() {
        Value::Integer(number) => u64::try_from(*number).ok().map(Dpid),
        Value::String(text) => Dpid::parse(text),
        _ => None,
    };
    dpid.ok_or_else(|| ParseError::at(value, "a dpid is a number, or 16 hex digits in quotes"))
}
