//! Applies proposed flow changes: lines as `ovs-ofctl add-flows` takes them, under `[SWITCH]`
//! headings.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use super::ofctl::{self, PortNames, Selector};
use super::{dump, text};
use crate::error::{Error, Result};
use crate::model::{Dpid, Network, Rule, Switch, TableId};

/// Returns the network as it would be after the changes. `path` is a file of changes, or a folder
/// with a `SWITCH.flows` for each switch that changes.
pub(crate) fn apply(path: &Path, mut network: Network) -> Result<Network> {
    if !path.is_dir() {
        apply_file(path, &mut network)?;
        return Ok(network);
    }
    let files = flow_files(path).map_err(|cause| Error::file(path, cause))?;
    if files.is_empty() {
        return Err(Error::file(path, "the folder has no SWITCH.flows"));
    }
    for file in &files {
        apply_file(file, &mut network)?;
    }
    Ok(network)
}

/// Lists the `.flows` files of a folder, sorted by name.
fn flow_files(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in std::fs::read_dir(folder)? {
        let file = entry?.path();
        if file
            .extension()
            .is_some_and(|extension| extension.eq_ignore_ascii_case("flows"))
        {
            files.push(file);
        }
    }
    files.sort();
    Ok(files)
}

fn apply_file(path: &Path, network: &mut Network) -> Result<()> {
    // Until the first heading, the changes are for the switch that the file is named after.
    let named = path
        .file_stem()
        .and_then(|stem| network.switch(&stem.to_string_lossy()).ok());
    let mut editor = Editor {
        network,
        switch: named.or(dump::only_switch(network)),
        edited: BTreeMap::new(),
    };
    for (line, number) in text::read(path)?.lines().zip(1..) {
        if let Err(cause) = editor.read_line(ofctl::without_comment(line).trim()) {
            return Err(Error::input(format!(
                "{}:{number}: {cause}",
                path.display()
            )));
        }
    }

    let edited = editor.edited;
    if edited.is_empty() {
        return Err(Error::file(path, "there is no change in it"));
    }
    for (dpid, rules) in edited {
        if let Some(switch) = network.switches.get_mut(&dpid) {
            switch.set_rules(rules);
        }
    }
    Ok(())
}

/// Applies the lines of one file to copies of the rules. The copies are stored in their switches
/// only at the end, because storing sorts them.
struct Editor<'a> {
    network: &'a Network,
    /// The switch that the next change is for.
    switch: Option<&'a Switch>,
    edited: BTreeMap<Dpid, Vec<Rule>>,
}

impl Editor<'_> {
    fn read_line(&mut self, line: &str) -> Result<()> {
        if line.is_empty() {
            return Ok(());
        }
        if let Some(heading) = line.strip_prefix('[')
            && let Some(name) = heading.strip_suffix(']')
        {
            self.switch = Some(self.network.switch(name.trim())?);
            return Ok(());
        }
        let Some(switch) = self.switch else {
            return Err(Error::input(
                "name the switch first, on a line such as [s1]",
            ));
        };
        let rules = self
            .edited
            .entry(switch.dpid)
            .or_insert_with(|| switch.rules().to_vec());
        apply_change(line, switch, rules)
    }
}

/// A command that works on rules that exist.
#[derive(Clone, Copy, PartialEq)]
enum Verb {
    Delete,
    Modify,
}

fn apply_change(line: &str, switch: &Switch, rules: &mut Vec<Rule>) -> Result<()> {
    let ports = &mut PortNames::of(switch);
    let (first_word, flow) = line
        .split_once(|next: char| next.is_whitespace() || next == ',')
        .unwrap_or((line, ""));
    let (verb, is_strict) = match first_word.to_ascii_lowercase().as_str() {
        "delete" => (Verb::Delete, false),
        "delete_strict" => (Verb::Delete, true),
        "modify" => (Verb::Modify, false),
        "modify_strict" => (Verb::Modify, true),
        _ => {
            rules.push(ofctl::parse_flow(line, ports)?);
            return Ok(());
        }
    };

    let selection = Selection::new(Selector::parse(flow, ports)?, verb, is_strict);
    if !rules.iter().any(|rule| selection.contains(rule)) {
        tracing::warn!("{line:?} matches no rule of {:?}", switch.name);
    }
    match verb {
        Verb::Delete => rules.retain(|rule| !selection.contains(rule)),
        Verb::Modify => {
            let instructions = ofctl::parse_flow(flow, ports)?.instructions;
            for rule in rules {
                if selection.contains(rule) {
                    rule.instructions = instructions.clone();
                }
            }
        }
    }
    Ok(())
}

/// The rules that a deletion or a modification applies to.
struct Selection {
    selector: Selector,
    is_strict: bool,
}

impl Selection {
    fn new(mut selector: Selector, verb: Verb, is_strict: bool) -> Selection {
        // As in OpenFlow, only a strict command looks at the priority, and only a deletion spans
        // all tables if none is given.
        selector.priority = is_strict.then_some(selector.rule.key.priority);
        if verb == Verb::Modify && selector.table.is_none() {
            selector.table = Some(TableId::FIRST);
        }
        Selection {
            selector,
            is_strict,
        }
    }

    fn contains(&self, rule: &Rule) -> bool {
        self.selector.covers(rule) && (!self.is_strict || self.selector.names(&rule.key))
    }
}
