//! Proposed flow changes: lines as `ovs-ofctl add-flows` takes them, under `[SWITCH]` headings.

use std::path::Path;

use super::ofctl::{self, PortNames, Selector};
use super::text;
use crate::error::{Error, Result};
use crate::model::{Dpid, Network, Rule, Switch, TableId};

/// The network as it would be. Changes are a file, or a folder with a `SWITCH.flows` for some switches.
pub(crate) fn apply(path: &Path, mut network: Network) -> Result<Network> {
    let mut files = vec![path.to_owned()];
    if path.is_dir() {
        let entries = std::fs::read_dir(path)
            .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
        files = entries.map_err(|cause| Error::file(path, cause))?;
        files.retain(|file| {
            file.extension()
                .is_some_and(|kind| kind.eq_ignore_ascii_case("flows"))
        });
        files.sort();
    }
    if files.is_empty() {
        return Err(Error::file(path, "the folder has no SWITCH.flows"));
    }
    files
        .iter()
        .try_for_each(|file| apply_file(file, &mut network))?;
    Ok(network)
}

fn apply_file(path: &Path, network: &mut Network) -> Result<()> {
    let named = path
        .file_stem()
        .and_then(|stem| network.switch(&stem.to_string_lossy()).ok());
    let only = network
        .switches
        .values()
        .next()
        .filter(|_| network.switches.len() == 1);
    let mut current: Option<Dpid> = named.or(only).map(|switch| switch.dpid);
    let text = text::read(path)?;
    // The rules are put back at the end, since each time sorts them.
    let mut edited = std::collections::BTreeMap::<Dpid, Vec<Rule>>::new();
    for (line, number) in text.lines().zip(1..) {
        let line = ofctl::without_comment(line).trim();
        let outcome = match (
            line.strip_prefix('[')
                .and_then(|rest| rest.strip_suffix(']')),
            current,
        ) {
            _ if line.is_empty() => Ok(()),
            (Some(name), _) => network
                .switch(name.trim())
                .map(|switch| current = Some(switch.dpid)),
            (None, Some(dpid)) => {
                let switch = &network.switches[&dpid];
                change(
                    line,
                    switch,
                    edited
                        .entry(dpid)
                        .or_insert_with(|| switch.rules().to_vec()),
                )
            }
            (None, None) => Err(Error::input(
                "name the switch first, on a line such as [s1]",
            )),
        };
        outcome.map_err(|cause| Error::input(format!("{}:{number}: {cause}", path.display())))?;
    }
    if edited.is_empty() {
        return Err(Error::file(path, "there is no change in it"));
    }
    for (dpid, rules) in edited {
        network
            .switches
            .entry(dpid)
            .and_modify(|switch| switch.set_rules(rules));
    }
    Ok(())
}

fn change(line: &str, switch: &Switch, rules: &mut Vec<Rule>) -> Result<()> {
    let ports = &mut PortNames::of(switch);
    let (word, rest) = line
        .split_once(|next: char| next.is_whitespace() || next == ',')
        .unwrap_or((line, ""));
    let word = word.to_ascii_lowercase();
    let (verb, is_strict) = word
        .strip_suffix("_strict")
        .map_or((&word[..], false), |verb| (verb, true));
    if !matches!(verb, "delete" | "modify") {
        return ofctl::parse_flow(line, ports).map(|rule| rules.push(rule));
    }
    let mut selector = Selector::parse(rest, ports)?;
    // Without _strict a priority is ignored, and only a deletion spans all tables.
    selector.priority = is_strict.then_some(selector.rule.key.priority);
    selector.table = selector
        .table
        .or((verb == "modify").then_some(TableId::FIRST));
    let is_chosen =
        |rule: &Rule| selector.covers(rule) && (!is_strict || selector.names(&rule.key));
    if !rules.iter().any(is_chosen) {
        tracing::warn!("{line:?} matches no rule of {:?}", switch.name);
    }
    if verb == "delete" {
        rules.retain(|rule| !is_chosen(rule));
    } else {
        let new = ofctl::parse_flow(rest, ports)?.instructions;
        rules
            .iter_mut()
            .filter(|rule| is_chosen(rule))
            .for_each(|rule| rule.instructions = new.clone());
    }
    Ok(())
}
