//! The network folder: `topology.toml`, and beside it `NAME.flows` and `NAME.groups`.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use rayon::prelude::*;
use serde::Deserialize;
use toml::Spanned;

use super::ofctl::{self, PortNames, Printer};
use super::{dump, listing, text};
use crate::error::{Error, Result};
use crate::model::{Action, Dpid, Endpoint, Group, Network, PortNo, Switch};

/// The most bytes, and the most rules, in all of its files.
const MAX_FOLDER: (usize, usize) = (2 << 30, 20_000_000);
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

/// Port names are looked up in the switch of `live` that has the same datapath id.
pub(crate) fn load(folder: &Path, live: &Network) -> Result<Network> {
    let (mut files, mut bytes, mut rules) = (BTreeMap::new(), 0, 0);
    for entry in std::fs::read_dir(folder).map_err(|cause| Error::file(folder, cause))? {
        let name = entry
            .map_err(|cause| Error::file(folder, cause))?
            .file_name()
            .to_string_lossy()
            .into_owned();
        // Names that start with a dot are editors' and file managers' own.
        if !name.starts_with('.') && is_part(&name) {
            let text = text::read(&folder.join(&name))?;
            (bytes, rules) = (bytes + text.len(), rules + ofctl::count_rules(&text));
            if bytes > MAX_FOLDER.0 || rules > MAX_FOLDER.1 {
                let (gibibytes, rules) = (MAX_FOLDER.0 >> 30, MAX_FOLDER.1);
                return Err(Error::file(
                    folder,
                    format!("it is larger than the limit of {gibibytes} GiB or {rules} rules"),
                ));
            }
            files.insert(name, text);
        }
    }
    from_texts(folder, files, live)
}

fn is_part(name: &str) -> bool {
    name == TOPOLOGY || name.ends_with(".flows") || name.ends_with(".groups")
}

/// Reads a folder's files, given by name. `folder` only names them in errors.
pub(crate) fn from_files(folder: &str, files: &[(&str, &str)]) -> Result<Network> {
    from_texts(
        Path::new(folder),
        files
            .iter()
            .map(|&(name, text)| (name.into(), text.into()))
            .collect(),
        &Network::default(),
    )
}

fn from_texts(
    folder: &Path,
    mut files: BTreeMap<String, String>,
    live: &Network,
) -> Result<Network> {
    let path = |name: &str| folder.join(name).display().to_string();
    let topology = files
        .remove(TOPOLOGY)
        .ok_or_else(|| Error::file(folder, "not a network folder: it has no topology.toml"))?;
    let (mut network, with_ports) = parse_topology(&topology)
        .map_err(|(offset, cause)| text::error_at(&path(TOPOLOGY), &topology, offset, &cause))?;
    let with_texts = |switch: &'_ Switch| {
        ["flows", "groups"].map(|kind| files.remove_entry(&format!("{}.{kind}", switch.name)))
    };
    let texts: Vec<_> = network.switches.values().map(with_texts).collect();
    let fill = |(switch, texts): (&mut Switch, [Option<(String, String)>; 2])| {
        let mut ports = PortNames::of(live.switches.get(&switch.dpid).unwrap_or(switch));
        dump::fill(
            switch,
            texts
                .iter()
                .flatten()
                .map(|(name, text)| (path(name), text.as_str())),
            &mut ports,
        )?;
        if !with_ports.contains(&switch.dpid) {
            dump::infer_ports(switch, &ports);
        }
        Ok(())
    };
    // Collected first, so that of several mistakes it is always the same one that is named.
    let outcomes: Vec<Result<()>> = Vec::from_iter(network.switches.values_mut())
        .into_par_iter()
        .zip(texts)
        .map(fill)
        .collect();
    outcomes.into_iter().collect::<Result<()>>()?;
    match files.keys().next() {
        Some(stray) => Err(Error::input(format!(
            "{}: topology.toml has no switch of this name",
            path(stray)
        ))),
        None => Ok(network),
    }
}

/// The network without rules, and the switches that list their ports. An error has a byte offset.
fn parse_topology(text: &str) -> Result<(Network, BTreeSet<Dpid>), (usize, String)> {
    let topology: Topology = listing::parse(text)?;
    let (mut network, mut with_ports, mut names) =
        (Network::default(), BTreeSet::new(), BTreeSet::new());
    for entry in &topology.switches {
        let (name, at) = (entry.name.get_ref(), entry.name.span().start);
        if !can_name_file(name) {
            return Err((
                at,
                format!("{name:?} cannot name a switch, because it must also name a file"),
            ));
        }
        if !names.insert(name) {
            return Err((at, format!("two switches are named {name:?}")));
        }
        let dpid = match entry.dpid.get_ref() {
            toml::Value::Integer(number) => u64::try_from(*number).ok().map(Dpid),
            other => other.as_str().and_then(Dpid::parse),
        };
        let at = entry.dpid.span().start;
        let dpid = dpid.ok_or((
            at,
            "a dpid is a number, or 16 hex digits in quotes".to_owned(),
        ))?;
        let mut switch = Switch::described(dpid, name.clone());
        if let Some(ports) = &entry.ports {
            with_ports.insert(dpid);
            for port in ports.get_ref().iter().map(|&number| PortNo(number)) {
                switch
                    .add_port(port, None)
                    .map_err(|cause| (ports.span().start, cause))?;
            }
        }
        if let Some(other) = network.switches.insert(dpid, switch) {
            return Err((at, format!("{name} has the same dpid as {}", other.name)));
        }
    }
    for (a, b) in &topology.links {
        let mut end = |text: &Spanned<String>| {
            let placed = |cause: String| (text.span().start, cause);
            let end = network
                .endpoint(text.get_ref())
                .map_err(|error| placed(error.to_string()))?;
            if network.has_link(end) || a.get_ref() == b.get_ref() {
                return Err(placed(format!("{} is on two links", text.get_ref())));
            }
            let switch = network.switches.get_mut(&end.dpid);
            switch
                .map_or(Ok(()), |switch| switch.add_port(end.port, None))
                .map_err(placed)?;
            Ok(end)
        };
        let (a, b) = (end(a)?, end(b)?);
        network.connect(a, b);
    }
    Ok((network, with_ports))
}

/// Writes a network folder. With `replace`, an earlier one in that place gives way.
pub(crate) fn save(network: &Network, folder: &Path, replace: bool) -> Result<()> {
    let failed = |cause| Error::file(folder, cause);
    std::fs::create_dir_all(folder).map_err(failed)?;
    let present: Vec<_> = std::fs::read_dir(folder)
        .map_err(failed)?
        .collect::<Result<_, _>>()
        .map_err(failed)?;
    if !present.is_empty() && !replace {
        return Err(Error::file(
            folder,
            "the folder is not empty; --force replaces the network in it",
        ));
    }
    let files = to_files(network);
    for (name, text) in &files {
        // Renaming leaves no half-written file, and writes through no symbolic link.
        let mut draft = tempfile::Builder::new()
            .permissions(PermissionsExt::from_mode(0o666))
            .tempfile_in(folder)
            .map_err(failed)?;
        draft.write_all(text.as_bytes()).map_err(failed)?;
        draft
            .persist(folder.join(name))
            .map_err(|cause| failed(cause.error))?;
    }
    let is_stale = |entry: &&std::fs::DirEntry| {
        entry
            .file_name()
            .to_str()
            .is_some_and(|name| is_part(name) && !files.contains_key(name))
    };
    present
        .iter()
        .filter(is_stale)
        .try_for_each(|entry| std::fs::remove_file(entry.path()).map_err(failed))
}

fn to_files(network: &Network) -> BTreeMap<String, String> {
    let name = |dpid: Dpid| {
        Some(network.name(dpid))
            .filter(|name| can_name_file(name))
            .unwrap_or_else(|| dpid.to_string())
    };
    let quoted = |text: String| toml::Value::from(text).to_string();
    let end = |end: Endpoint| quoted(format!("{}:{}", name(end.dpid), end.port));
    let links: String = network
        .links()
        .map(|(a, b)| format!("  [{}, {}],\n", end(a), end(b)))
        .collect();
    let (mut topology, mut files) = (format!("links = [\n{links}]\n"), BTreeMap::new());
    for (&dpid, switch) in &network.switches {
        let id =
            i64::try_from(dpid.0).map_or_else(|_| quoted(dpid.to_string()), |id| id.to_string());
        topology += &format!("\n[[switch]]\nname = {}\ndpid = {id}\n", quoted(name(dpid)));
        // Ports known only by name are found again in the rules.
        if !switch.ports.keys().copied().any(PortNames::is_stand_in) {
            let ports: Vec<u32> = switch
                .ports
                .keys()
                .filter(|port| port.is_physical())
                .map(|port| port.0)
                .collect();
            topology += &format!("ports = {ports:?}\n");
        }
        files.insert(format!("{}.flows", name(dpid)), flows_text(switch));
        files.extend(
            (!switch.groups.is_empty())
                .then(|| (format!("{}.groups", name(dpid)), groups_text(switch))),
        );
    }
    files.insert(TOPOLOGY.into(), topology);
    files
}

fn can_name_file(name: &str) -> bool {
    !name.is_empty()
        && !name.starts_with('.')
        && !name.contains(['/', '\\'])
        && !name.contains(char::is_control)
}

/// A switch's rules, as `ovs-ofctl add-flows` loads them.
pub(crate) fn flows_text(switch: &Switch) -> String {
    switch
        .rules()
        .iter()
        .map(|rule| Printer::of(switch).rule(rule) + "\n")
        .collect()
}

/// A switch's groups, each after those it names, as `ovs-ofctl add-groups` needs them.
pub(crate) fn groups_text(switch: &Switch) -> String {
    let (mut text, mut waiting) = (String::new(), switch.groups.clone());
    while !waiting.is_empty() {
        let names_one_waiting = |group: &Group| {
            let mut actions = group.buckets.iter().flat_map(|bucket| &bucket.actions);
            actions.any(|action| matches!(action, Action::Group(id) if waiting.contains_key(id)))
        };
        let ready: Vec<u32> = waiting
            .iter()
            .filter(|(_, group)| !names_one_waiting(group))
            .map(|(&id, _)| id)
            .collect();
        // Groups that name each other in a ring have no right order.
        for id in if ready.is_empty() {
            waiting.keys().copied().collect()
        } else {
            ready
        } {
            text.extend(
                waiting
                    .remove(&id)
                    .map(|group| Printer::of(switch).group(id, &group) + "\n"),
            );
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    const SWITCHES: &str =
        "[[switch]]\nname = 'a'\ndpid = 1\n[[switch]]\nname = 'b'\ndpid = '0x2'\nports = [7]\n";

    fn load(topology: &str, flows: (&str, &str)) -> Result<Network> {
        from_files("net", &[(TOPOLOGY, topology), flows])
    }

    #[test]
    fn ports_come_from_the_list_or_else_from_the_rules() {
        let network = load(
            &format!("links = [['a:1', 'b:2']]\n{SWITCHES}"),
            ("a.flows", "in_port=4 actions=5,flood"),
        )
        .unwrap();
        let ports = |name| {
            network
                .switch(name)
                .unwrap()
                .ports
                .keys()
                .filter(|port| port.is_physical())
                .map(|port| port.0)
                .collect::<Vec<_>>()
        };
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
            (
                "links = [['a:1', 'b:1'], ['a:1', 'b:2']]",
                "a.flows",
                "net/topology.toml:1:27: a:1 is on two links",
            ),
            (
                "link = []",
                "a.flows",
                "net/topology.toml:1:1: unknown field `link`, expected `links` or `switch`",
            ),
            (
                "",
                "c.flows",
                "net/c.flows: topology.toml has no switch of this name",
            ),
        ];
        for (links, file, message) in cases {
            assert_eq!(
                load(&format!("{links}\n{SWITCHES}"), (file, ""))
                    .unwrap_err()
                    .to_string(),
                message
            );
        }
    }
}
