//! Reads a suite: a TOML file of flows, and what must happen to each.

use std::path::Path;

use serde::Deserialize;
use toml::{Spanned, Value};

use super::ofctl;
use super::toml_file::{self, ParseError, parse_list};
use crate::error::{Error, Result};
use crate::model::{Assertion, Dpid, Egress, Endpoint, Network, SuiteFlow};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SuiteFile {
    flow: Vec<Spanned<FlowSection>>,
}

/// The keys of one `[[flow]]`. Each `Value` is a string, or a list of them.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct FlowSection {
    name: Option<String>,
    from: Spanned<Value>,
    packet: Spanned<String>,
    reaches: Option<Spanned<Value>>,
    #[serde(alias = "isolated-from")]
    isolated_from: Option<Spanned<Value>>,
    passes: Option<Spanned<Value>>,
    avoids: Option<Spanned<Value>>,
    path: Option<Spanned<Value>>,
    dropped: Option<Spanned<bool>>,
}

pub(crate) fn load(path: &Path, network: &Network) -> Result<Vec<SuiteFlow>> {
    toml_file::load(path, |text| parse(text, network))
}

pub(crate) fn parse(text: &str, network: &Network) -> Result<Vec<SuiteFlow>, ParseError> {
    let suite: SuiteFile = toml_file::parse(text)?;
    if suite.flow.is_empty() {
        return Err(ParseError::in_file("the suite has no [[flow]]"));
    }
    let sections = suite.flow.iter();
    sections
        .map(|section| parse_flow(section, network))
        .collect()
}

fn parse_flow(section: &Spanned<FlowSection>, network: &Network) -> Result<SuiteFlow, ParseError> {
    let keys = section.get_ref();
    let from = parse_list(Some(&keys.from), |name| entry_ports(network, name))?.concat();
    let packet = keys.packet.get_ref();
    let packets =
        ofctl::parse_packets(packet).map_err(|error| ParseError::at(&keys.packet, error))?;
    let assertions = parse_assertions(keys, network)?;
    if assertions.is_empty() {
        return Err(ParseError::at(
            section,
            "the flow needs one of reaches, isolated_from, passes, avoids, path and dropped",
        ));
    }
    let name = match &keys.name {
        Some(name) => name.clone(),
        None => format!("{packet} from {}", network.label(from[0])),
    };
    Ok(SuiteFlow {
        name,
        from,
        packets,
        assertions,
    })
}

/// Returns the port that `name` names, or all edge ports if it names a switch. The result is never
/// empty.
fn entry_ports(network: &Network, name: &str) -> Result<Vec<Endpoint>> {
    let dpid = match network.egress(name)? {
        Egress::Port(end) => return Ok(vec![end]),
        Egress::Switch(dpid) => dpid,
    };
    let mut edge_ports = Vec::new();
    for &port in network.switches[&dpid].ports.keys() {
        let end = Endpoint { dpid, port };
        if port.is_physical() && network.destination(end).next_switch().is_none() {
            edge_ports.push(end);
        }
    }
    if edge_ports.is_empty() {
        return Err(Error::input(format!(
            "{name} has no edge port; name a port"
        )));
    }
    Ok(edge_ports)
}

fn parse_assertions(keys: &FlowSection, network: &Network) -> Result<Vec<Assertion>, ParseError> {
    let mut assertions = Vec::new();
    for egress in parse_list(keys.reaches.as_ref(), |name| network.egress(name))? {
        assertions.push(Assertion::Reaches(egress));
    }
    for egress in parse_list(keys.isolated_from.as_ref(), |name| network.egress(name))? {
        assertions.push(Assertion::IsolatedFrom(egress));
    }
    for switch in parse_switches(keys.passes.as_ref(), network)? {
        assertions.push(Assertion::Passes(switch));
    }
    for switch in parse_switches(keys.avoids.as_ref(), network)? {
        assertions.push(Assertion::Avoids(switch));
    }
    let path = parse_switches(keys.path.as_ref(), network)?;
    if !path.is_empty() {
        assertions.push(Assertion::Follows(path));
    }
    if let Some(dropped) = &keys.dropped {
        if !dropped.get_ref() {
            return Err(ParseError::at(
                dropped,
                "say where it must get instead, with `reaches`",
            ));
        }
        assertions.push(Assertion::Dropped);
    }
    Ok(assertions)
}

fn parse_switches(
    value: Option<&Spanned<Value>>,
    network: &Network,
) -> Result<Vec<Dpid>, ParseError> {
    parse_list(value, |name| Ok(network.switch(name)?.dpid))
}
