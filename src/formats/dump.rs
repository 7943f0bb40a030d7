//! Reads one file of tables, in ovs-ofctl syntax or as Ryu's JSON.

use std::collections::BTreeSet;
use std::path::Path;

use super::ofctl::{self, PortNames};
use super::{ryu_json, text};
use crate::error::{Error, Result};
use crate::header::Field;
use crate::model::{Action, Dpid, Network, PortNo, Switch};

/// The datapath id of a switch whose dump does not give one.
pub(crate) const UNKNOWN_DPID: Dpid = Dpid(0);
const STDIN_NAME: &str = "stdin";

/// The text of a file of flows or groups.
pub(super) struct TableFile {
    /// The name of the file in error messages.
    pub origin: String,
    pub text: String,
}

impl TableFile {
    fn read(path: &Path) -> Result<TableFile> {
        let origin = if text::is_stdin(path) {
            STDIN_NAME.into()
        } else {
            path.display().to_string()
        };
        Ok(TableFile {
            origin,
            text: text::read(path)?,
        })
    }

    /// Parses the file as a reply of Ryu. Returns `None` if the file is not JSON.
    ///
    /// A pasted `curl` command may stand above the JSON, and a prompt below it.
    fn parse_json(&self) -> Result<Option<ryu_json::Reply>> {
        let mut json = self.text.as_str();
        let mut skipped_lines = 0;
        for line in self.text.split_inclusive('\n') {
            if !line.trim().is_empty() && !line.contains("curl ") {
                break;
            }
            json = &json[line.len()..];
            skipped_lines += 1;
        }
        if !json.trim_start().starts_with('{') {
            return Ok(None);
        }
        if let Some(end) = json.rfind('}') {
            json = &json[..=end];
        }
        // Blank lines take the place of the skipped ones, so that errors name the right line.
        match ryu_json::parse_flows(&("\n".repeat(skipped_lines) + json)) {
            Ok(reply) => Ok(Some(reply)),
            Err(cause) => Err(self.error(&format!("not a reply of Ryu's /stats/flow: {cause}"))),
        }
    }

    fn error(&self, cause: &str) -> Error {
        Error::input(format!("{}: {cause}", self.origin))
    }
}

/// Reads the switches of a file, without links. `NAME.groups` is read along with `NAME.flows`.
pub(super) fn load(path: &Path, live: &Network) -> Result<Network> {
    let file = TableFile::read(path)?;
    if file.text.trim().is_empty() {
        return Err(file.error("there is nothing in it"));
    }
    if let Some(reply) = file.parse_json()? {
        return Ok(network_of_reply(reply));
    }

    let mut files = vec![file];
    let groups = path.with_extension("groups");
    if path
        .extension()
        .is_some_and(|extension| extension == "flows")
        && groups.is_file()
    {
        files.push(TableFile::read(&groups)?);
    }
    let name = match path.file_stem() {
        Some(stem) if !text::is_stdin(path) => stem.to_string_lossy().into_owned(),
        _ => STDIN_NAME.into(),
    };
    let live_switch = only_switch(live).or(live.switch(&name).ok());
    let mut ports = live_switch.map(PortNames::of).unwrap_or_default();
    let mut switch = Switch::described(UNKNOWN_DPID, name);
    load_tables(&mut switch, &files, &mut ports)?;
    infer_ports(&mut switch, &ports);
    Ok(Network::of(vec![switch]))
}

/// Returns the switch of a network that has exactly one.
pub(super) fn only_switch(network: &Network) -> Option<&Switch> {
    if network.switches.len() != 1 {
        return None;
    }
    network.switches.values().next()
}

fn network_of_reply(reply: ryu_json::Reply) -> Network {
    let mut switches = Vec::new();
    for (dpid, rules) in reply {
        let mut switch = Switch::described(dpid, dpid.to_string());
        switch.set_rules(rules);
        infer_ports(&mut switch, &PortNames::default());
        switches.push(switch);
    }
    Network::of(switches)
}

/// Gives a switch the rules and groups of these files.
pub(super) fn load_tables(
    switch: &mut Switch,
    files: &[TableFile],
    ports: &mut PortNames,
) -> Result<()> {
    let mut rules = Vec::new();
    for file in files {
        match file.parse_json()? {
            Some(reply) if reply.len() > 1 => {
                return Err(file.error("it holds more than one switch"));
            }
            Some(reply) => rules.extend(reply.into_iter().flat_map(|(_, rules)| rules)),
            None => {
                let tables = ofctl::parse(&file.text, &file.origin, ports)?;
                rules.extend(tables.rules);
                switch.groups.extend(tables.groups);
            }
        }
    }
    let listed = rules.len();
    switch.set_rules(rules);
    let replaced = listed - switch.rules().len();
    if replaced > 0 {
        tracing::warn!(
            "{}: {replaced} of the flows are replaced by later ones with the same table, priority \
             and match",
            switch.name
        );
    }
    Ok(())
}

/// Gives a switch whose ports are not listed every port that its rules and groups mention.
pub(super) fn infer_ports(switch: &mut Switch, names: &PortNames) {
    let mut ports = BTreeSet::new();
    for rule in switch.rules() {
        if let Some(port) = rule.cube().exact(Field::InPort) {
            ports.insert(PortNo(port as u32));
        }
    }
    for action in switch.actions() {
        if let Action::Output(port) = action {
            ports.insert(*port);
        }
    }
    for group in switch.groups.values() {
        ports.extend(group.buckets.iter().filter_map(|bucket| bucket.watch_port));
    }
    for port in ports {
        // This fails for a reserved port such as FLOOD, which is not a port of the switch.
        let _ = switch.add_port(port, names.name(port));
    }
}
