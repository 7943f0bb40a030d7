//! Writes a network folder.

use std::collections::BTreeMap;
use std::fs::{self, DirEntry, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use super::names::{TOPOLOGY, can_name_file, is_network_file};
use crate::error::{Error, Result};
use crate::formats::ofctl::{PortNames, Printer};
use crate::model::{Action, Dpid, Endpoint, Group, Network, Switch};

/// The mode of an ordinary new file, before the umask is applied.
const FILE_MODE: u32 = 0o666;

/// Writes a network folder. Unless `replace` is set, the folder must be new or empty.
pub(crate) fn save(network: &Network, folder: &Path, replace: bool) -> Result<()> {
    try_save(network, folder, replace).map_err(|cause| Error::file(folder, cause))
}

fn try_save(network: &Network, folder: &Path, replace: bool) -> io::Result<()> {
    fs::create_dir_all(folder)?;
    let old_entries: Vec<DirEntry> = fs::read_dir(folder)?.collect::<io::Result<_>>()?;
    if !old_entries.is_empty() && !replace {
        return Err(io::Error::other(
            "the folder is not empty; --force replaces the network in it",
        ));
    }
    let files = to_files(network);
    for (name, text) in &files {
        write_by_rename(folder, name, text)?;
    }
    // Files of the old network that the new one does not have are removed.
    for entry in old_entries {
        if let Some(name) = entry.file_name().to_str()
            && is_network_file(name)
            && !files.contains_key(name)
        {
            fs::remove_file(entry.path())?;
        }
    }
    Ok(())
}

/// Writes a temporary file and renames it. That leaves no half-written file, and never writes
/// through a symbolic link.
fn write_by_rename(folder: &Path, name: &str, text: &str) -> io::Result<()> {
    let mut draft = tempfile::Builder::new()
        .permissions(Permissions::from_mode(FILE_MODE))
        .tempfile_in(folder)?;
    draft.write_all(text.as_bytes())?;
    draft.persist(folder.join(name))?;
    Ok(())
}

/// Returns the text of each file, by its name.
fn to_files(network: &Network) -> BTreeMap<String, String> {
    let mut files = BTreeMap::new();
    files.insert(TOPOLOGY.into(), topology_text(network));
    for (&dpid, switch) in &network.switches {
        let name = saved_name(network, dpid);
        files.insert(format!("{name}.flows"), flows_text(switch));
        if !switch.groups.is_empty() {
            files.insert(format!("{name}.groups"), groups_text(switch));
        }
    }
    files
}

/// Returns the name of a switch, or its datapath id if the name cannot name a file.
fn saved_name(network: &Network, dpid: Dpid) -> String {
    let name = network.name(dpid);
    if can_name_file(&name) {
        name
    } else {
        dpid.to_string()
    }
}

fn topology_text(network: &Network) -> String {
    let mut text = String::from("links = [\n");
    for (first, second) in network.links() {
        let first = link_end_text(network, first);
        let second = link_end_text(network, second);
        text += &format!("  [{first}, {second}],\n");
    }
    text += "]\n";
    for (&dpid, switch) in &network.switches {
        text += &switch_section(switch, saved_name(network, dpid));
    }
    text
}

fn link_end_text(network: &Network, end: Endpoint) -> String {
    quoted(format!("{}:{}", saved_name(network, end.dpid), end.port))
}

fn switch_section(switch: &Switch, name: String) -> String {
    // An integer in TOML is signed, so a large datapath id is written as a string.
    let dpid = match i64::try_from(switch.dpid.0) {
        Ok(number) => number.to_string(),
        Err(_) => quoted(switch.dpid.to_string()),
    };
    let mut text = format!("\n[[switch]]\nname = {}\ndpid = {dpid}\n", quoted(name));
    // Ports that are known only by name cannot be listed. Without a list, the reader finds all
    // ports in the rules.
    let ports = switch.ports.keys().copied();
    if !ports.clone().any(PortNames::is_stand_in) {
        let physical = ports.filter(|port| port.is_physical());
        let numbers: Vec<u32> = physical.map(|port| port.0).collect();
        text += &format!("ports = {numbers:?}\n");
    }
    text
}

fn quoted(text: String) -> String {
    toml::Value::from(text).to_string()
}

/// Returns a switch's rules, as `ovs-ofctl add-flows` loads them.
pub(crate) fn flows_text(switch: &Switch) -> String {
    let printer = Printer::of(switch);
    let rules = switch.rules().iter();
    rules.map(|rule| printer.rule(rule) + "\n").collect()
}

/// Returns a switch's groups, as `ovs-ofctl add-groups` loads them. Each comes after the groups
/// that it refers to.
pub(crate) fn groups_text(switch: &Switch) -> String {
    let printer = Printer::of(switch);
    let mut text = String::new();
    let mut unwritten = switch.groups.clone();
    while !unwritten.is_empty() {
        for id in next_groups(&unwritten) {
            if let Some(group) = unwritten.remove(&id) {
                text += &printer.group(id, &group);
                text.push('\n');
            }
        }
    }
    text
}

/// Returns the groups that refer to no unwritten group. If there is none, the groups refer to each
/// other in a cycle and no order is right, so all are returned.
fn next_groups(unwritten: &BTreeMap<u32, Group>) -> Vec<u32> {
    let mut ready = Vec::new();
    for (&id, group) in unwritten {
        let mut actions = group.buckets.iter().flat_map(|bucket| &bucket.actions);
        let must_wait = actions
            .any(|action| matches!(action, Action::Group(other) if unwritten.contains_key(other)));
        if !must_wait {
            ready.push(id);
        }
    }
    if ready.is_empty() {
        return unwritten.keys().copied().collect();
    }
    ready
}
