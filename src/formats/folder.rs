//! The network folder: `topology.toml`, and beside it `NAME.flows` and `NAME.groups`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use serde::Deserialize;
use toml::Spanned;

use super::ofctl::{self, PortNames, Printer};
use super::text;
use crate::error::{Error, Result};
use crate::header::Field;
use crate::model::{Action, Dpid, Group, Network, Port, PortNo, Switch};

const TOPOLOGY: &str = "topology.toml";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Topology {
    #[serde(default)]
    links: Vec<(Spanned<String>, Spanned<String>)>,
    #[serde(rename = "switch")]
    switches: Vec<Entry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    name: Spanned<String>,
    dpid: Spanned<toml::Value>,
    ports: Option<Spanned<Vec<u32>>>,
}

pub(crate) fn load(folder: &Path) -> Result<Network> {
    let mut files = BTreeMap::new();
    for entry in std::fs::read_dir(folder).map_err(|cause| Error::file(folder, cause))? {
        let name = entry.map_err(|cause| Error::file(folder, cause))?.file_name().to_string_lossy().into_owned();
        // Names that start with a dot are editors' and file managers' own.
        if !name.starts_with('.') && (name == TOPOLOGY || name.ends_with(".flows") || name.ends_with(".groups")) {
            files.insert(name.clone(), text::read(&folder.join(name))?);
        }
    }
    from_files(folder, files)
}

/// Reads a folder's files, given by name. `folder` only names them in errors.
pub(crate) fn from_files(folder: &Path, mut files: BTreeMap<String, String>) -> Result<Network> {
    let path = |name: &str| folder.join(name).display().to_string();
    let topology =
        files.remove(TOPOLOGY).ok_or_else(|| Error::file(folder, "not a network folder: it has no topology.toml"))?;
    let (mut network, with_ports) = parse_topology(&topology).map_err(|(offset, cause)| {
        let before = topology.get(..offset).unwrap_or_default();
        let column = before.rsplit('\n').next().unwrap_or_default().chars().count() + 1;
        Error::input(format!("{}:{}:{column}: {cause}", path(TOPOLOGY), before.matches('\n').count() + 1))
    })?;
    for switch in network.switches.values_mut() {
        let mut ports = PortNames::of(switch);
        let (flows, groups) = (format!("{}.flows", switch.name), format!("{}.groups", switch.name));
        if let Some(text) = files.remove(&flows) {
            switch.set_rules(ofctl::parse_flows(&text, &path(&flows), &mut ports)?);
        }
        if let Some(text) = files.remove(&groups) {
            switch.groups.extend(ofctl::parse_groups(&text, &path(&groups), &mut ports)?);
        }
        if !with_ports.contains(&switch.dpid) {
            infer_ports(switch, &ports);
        }
    }
    match files.keys().next() {
        Some(stray) => Err(Error::input(format!("{}: topology.toml has no switch of this name", path(stray)))),
        None => Ok(network),
    }
}

/// The network without rules, and the switches that list their ports. An error has a byte offset.
fn parse_topology(text: &str) -> Result<(Network, BTreeSet<Dpid>), (usize, String)> {
    let topology: Topology = toml::from_str(text)
        .map_err(|error| (error.span().map_or(0, |span| span.start), error.message().to_owned()))?;
    let (mut network, mut with_ports, mut names) = (Network::default(), BTreeSet::new(), BTreeSet::new());
    for entry in &topology.switches {
        let (name, at) = (entry.name.get_ref(), entry.name.span().start);
        if name.is_empty() || name.starts_with('.') || name.contains(['/', '\\']) || name.contains(char::is_control) {
            return Err((at, format!("{name:?} cannot name a switch, because it must also name a file")));
        }
        if !names.insert(name) {
            return Err((at, format!("two switches are named {name:?}")));
        }
        let dpid = match entry.dpid.get_ref() {
            toml::Value::Integer(number) => u64::try_from(*number).ok().map(Dpid),
            other => other.as_str().and_then(Dpid::parse),
        };
        let at = entry.dpid.span().start;
        let dpid = dpid.ok_or((at, "a dpid is a number, or 16 hex digits in quotes".to_owned()))?;
        let mut switch = Switch::new(dpid, name.clone());
        if let Some(ports) = &entry.ports {
            with_ports.insert(dpid);
            for port in ports.get_ref().iter().map(|&number| PortNo(number)) {
                add_port(&mut switch, port, None).map_err(|cause| (ports.span().start, cause))?;
            }
        }
        if let Some(other) = network.switches.insert(dpid, switch) {
            return Err((at, format!("{name} has the same dpid as {}", other.name)));
        }
    }
    for (a, b) in &topology.links {
        let mut end = |text: &Spanned<String>| {
            let placed = |cause: String| (text.span().start, cause);
            let end = network.endpoint(text.get_ref()).map_err(|error| placed(error.to_string()))?;
            if network.peer(end).is_some() || a.get_ref() == b.get_ref() {
                return Err(placed(format!("{} is on two links", text.get_ref())));
            }
            let switch = network.switches.get_mut(&end.dpid);
            switch.map_or(Ok(()), |switch| add_port(switch, end.port, None)).map_err(placed)?;
            Ok(end)
        };
        let (a, b) = (end(a)?, end(b)?);
        network.connect(a, b);
    }
    Ok((network, with_ports))
}

fn add_port(switch: &mut Switch, port: PortNo, name: Option<&str>) -> Result<(), String> {
    if !port.is_physical() {
        return Err(format!("{port} is not a physical port's number"));
    }
    let name = name.map_or_else(|| format!("{}-eth{port}", switch.name), str::to_owned);
    switch.ports.entry(port).or_insert(Port { name, up: true });
    Ok(())
}

/// Gives a switch whose ports are not listed every port that its rules and groups mention.
pub(crate) fn infer_ports(switch: &mut Switch, names: &PortNames) {
    let inputs =
        switch.rules().iter().filter_map(|rule| rule.cube().exact(Field::InPort)).map(|port| PortNo(port as u32));
    let outputs =
        switch.actions().filter_map(|action| if let Action::Output(port) = action { Some(*port) } else { None });
    for port in inputs.chain(outputs).collect::<BTreeSet<PortNo>>() {
        // Reserved ports are mentioned too, and are not ports of the switch.
        let _ = add_port(switch, port, names.name(port));
    }
}

/// A switch's rules, as `ovs-ofctl add-flows` loads them.
pub(crate) fn flows_text(switch: &Switch) -> String {
    switch.rules().iter().map(|rule| Printer::of(switch).rule(rule) + "\n").collect()
}

/// A switch's groups, each after those it names, as `ovs-ofctl add-groups` needs them.
pub(crate) fn groups_text(switch: &Switch) -> String {
    let (mut text, mut waiting) = (String::new(), switch.groups.clone());
    while !waiting.is_empty() {
        let names_one_waiting = |group: &Group| {
            let mut actions = group.buckets.iter().flat_map(|bucket| &bucket.actions);
            actions.any(|action| matches!(action, Action::Group(id) if waiting.contains_key(id)))
        };
        let ready: Vec<u32> =
            waiting.iter().filter(|(_, group)| !names_one_waiting(group)).map(|(&id, _)| id).collect();
        // Groups that name each other in a ring have no right order.
        for id in if ready.is_empty() { waiting.keys().copied().collect() } else { ready } {
            text.extend(waiting.remove(&id).map(|group| Printer::of(switch).group(id, &group) + "\n"));
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    const SWITCHES: &str = "[[switch]]\nname = 'a'\ndpid = 1\n[[switch]]\nname = 'b'\ndpid = '0x2'\nports = [7]\n";

    fn load(topology: &str, flows: (&str, &str)) -> Result<Network> {
        from_files(
            Path::new("net"),
            [(TOPOLOGY, topology), flows].map(|(name, text)| (name.into(), text.into())).into(),
        )
    }

    #[test]
    fn ports_come_from_the_list_or_else_from_the_rules() {
        let network =
            load(&format!("links = [['a:1', 'b:2']]\n{SWITCHES}"), ("a.flows", "in_port=4 actions=5,flood")).unwrap();
        let ports = |name| network.switch(name).unwrap().ports.keys().map(|port| port.0).collect::<Vec<_>>();
        assert_eq!((ports("a"), ports("2")), (vec![1, 4, 5], vec![2, 7]));
    }

    #[test]
    fn mistakes_name_their_place() {
        let cases = [
            (
                "links = [['a:1', 'c:2']]",
                "a.flows",
                "net/topology.toml:1:18: unknown switch \"c\"; the switches are a, b",
            ),
            ("links = [['a:1', 'b:1'], ['a:1', 'b:2']]", "a.flows", "net/topology.toml:1:27: a:1 is on two links"),
            ("link = []", "a.flows", "net/topology.toml:1:1: unknown field `link`, expected `links` or `switch`"),
            ("", "c.flows", "net/c.flows: topology.toml has no switch of this name"),
        ];
        for (links, file, message) in cases {
            assert_eq!(load(&format!("{links}\n{SWITCHES}"), (file, "")).unwrap_err().to_string(), message);
        }
    }
}
