//! A probe suite: a TOML file of flows, and what must happen to each.

use std::path::Path;

use serde::Deserialize;
use toml::{Spanned, Value};

use super::listing::{self, Mistake, each};
use super::ofctl;
use crate::error::{Error, Result};
use crate::model::{Assertion, Egress, Endpoint, Network, SuiteFlow};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Suite {
    flow: Vec<Spanned<Entry>>,
}

/// Each `Value` is a string, or a list of them.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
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
    listing::load(path, |text| parse(text, network))
}

pub(crate) fn parse(text: &str, network: &Network) -> Result<Vec<SuiteFlow>, Mistake> {
    let suite: Suite = listing::parse(text)?;
    if suite.flow.is_empty() {
        return Err((0, "the suite has no [[flow]]".into()));
    }
    suite
        .flow
        .iter()
        .map(|entry| flow(entry.get_ref(), entry.span().start, network))
        .collect()
}

fn flow(entry: &Entry, start: usize, network: &Network) -> Result<SuiteFlow, Mistake> {
    let (place, switch) = (
        |name: &str| network.egress(name),
        |name: &str| Ok(network.switch(name)?.dpid),
    );
    let entrances = |name: &str| match network.egress(name)? {
        Egress::Port(end) => Ok(vec![end]),
        Egress::Switch(dpid) => {
            let ports = network.switches[&dpid]
                .ports
                .keys()
                .filter(|port| port.is_physical())
                .map(|&port| Endpoint { dpid, port });
            let edges: Vec<Endpoint> = ports
                .filter(|&end| network.destination(end).next_switch().is_none())
                .collect();
            if edges.is_empty() {
                Err(Error::input(format!(
                    "{name} has no edge port; name a port"
                )))
            } else {
                Ok(edges)
            }
        }
    };
    let from = each(Some(&entry.from), entrances)?.concat();
    let packets = ofctl::parse_packets(entry.packet.get_ref())
        .map_err(|error| (entry.packet.span().start, error.to_string()))?;
    let mut assertions: Vec<Assertion> = each(entry.reaches.as_ref(), place)?
        .into_iter()
        .map(Assertion::Reaches)
        .collect();
    assertions.extend(
        each(entry.isolated_from.as_ref(), place)?
            .into_iter()
            .map(Assertion::IsolatedFrom),
    );
    assertions.extend(
        each(entry.passes.as_ref(), switch)?
            .into_iter()
            .map(Assertion::Passes),
    );
    assertions.extend(
        each(entry.avoids.as_ref(), switch)?
            .into_iter()
            .map(Assertion::Avoids),
    );
    assertions.extend(
        Some(each(entry.path.as_ref(), switch)?)
            .filter(|path| !path.is_empty())
            .map(Assertion::Follows),
    );
    match &entry.dropped {
        Some(dropped) if !dropped.get_ref() => {
            return Err((
                dropped.span().start,
                "say where it must get instead, with `reaches`".into(),
            ));
        }
        dropped => assertions.extend(dropped.iter().map(|_| Assertion::Dropped)),
    }
    if assertions.is_empty() {
        return Err((
            start,
            "the flow needs one of reaches, isolated_from, passes, avoids, path and dropped".into(),
        ));
    }
    let name = entry
        .name
        .clone()
        .unwrap_or_else(|| format!("{} from {}", entry.packet.get_ref(), network.label(from[0])));
    Ok(SuiteFlow {
        name,
        from,
        packets,
        assertions,
    })
}
