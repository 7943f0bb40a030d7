//! One file of tables, in ovs-ofctl syntax or as Ryu's JSON.

use std::collections::BTreeSet;
use std::path::Path;

use super::ofctl::{self, PortNames, Tables};
use super::{ryu_json, text};
use crate::error::{Error, Result};
use crate::header::Field;
use crate::model::{Action, Dpid, Network, PortNo, Rule, Switch};

/// The datapath id of a switch whose dump does not give one.
pub(crate) const UNKNOWN_DPID: Dpid = Dpid(0);

/// The switches of a file, without links. `NAME.groups` is read along with `NAME.flows`.
pub(super) fn load(path: &Path, live: &Network) -> Result<Network> {
    let is_piped = path == Path::new("-");
    let (text, origin) = (
        text::read(path)?,
        if is_piped {
            "stdin".into()
        } else {
            path.display().to_string()
        },
    );
    if text.trim().is_empty() {
        return Err(Error::input(format!("{origin}: there is nothing in it")));
    }
    if let Some(switches) = from_json(&text, &origin)? {
        let switch = |(dpid, rules): (Dpid, Vec<Rule>)| {
            let mut switch = Switch::described(dpid, dpid.to_string());
            switch.set_rules(rules);
            infer_ports(&mut switch, &PortNames::default());
            switch
        };
        return Ok(Network::of(switches.into_iter().map(switch).collect()));
    }
    let name = path
        .file_stem()
        .filter(|_| !is_piped)
        .map_or("stdin".into(), |stem| stem.to_string_lossy().into_owned());
    let only = live
        .switches
        .values()
        .next()
        .filter(|_| live.switches.len() == 1);
    let mut ports = only
        .or(live.switch(&name).ok())
        .map(PortNames::of)
        .unwrap_or_default();
    let beside = path.with_extension("groups");
    let has_groups = path
        .extension()
        .is_some_and(|extension| extension == "flows")
        && beside.is_file();
    let groups = has_groups.then(|| text::read(&beside)).transpose()?;
    let mut switch = Switch::described(UNKNOWN_DPID, name);
    let texts = [(origin, text.as_str())].into_iter().chain(
        groups
            .as_deref()
            .map(|text| (beside.display().to_string(), text)),
    );
    fill(&mut switch, texts, &mut ports)?;
    infer_ports(&mut switch, &ports);
    Ok(Network::of(vec![switch]))
}

/// `None` if the text is not JSON. A pasted command may stand above it, and a prompt below.
fn from_json(text: &str, origin: &str) -> Result<Option<ryu_json::Reply>> {
    let is_command = |line: &&str| line.trim().is_empty() || line.contains("curl ");
    let (skipped, start) = text
        .split_inclusive('\n')
        .take_while(is_command)
        .fold((0, 0), |(lines, bytes), line| {
            (lines + 1, bytes + line.len())
        });
    let rest = &text[start..];
    if !rest.trim_start().starts_with('{') {
        return Ok(None);
    }
    // The blank lines keep the line numbers of errors true.
    let json = "\n".repeat(skipped) + &rest[..rest.rfind('}').map_or(rest.len(), |end| end + 1)];
    ryu_json::parse_flows(&json).map(Some).map_err(|cause| {
        Error::input(format!(
            "{origin}: not a reply of Ryu's /stats/flow: {cause}"
        ))
    })
}

/// Gives a switch the rules and groups of these texts, each with its name for errors.
pub(super) fn fill<'a>(
    switch: &mut Switch,
    texts: impl Iterator<Item = (String, &'a str)>,
    ports: &mut PortNames,
) -> Result<()> {
    let mut rules = Vec::new();
    for (origin, text) in texts {
        let tables = match from_json(text, &origin)? {
            Some(switches) if switches.len() > 1 => {
                return Err(Error::input(format!(
                    "{origin}: it holds more than one switch"
                )));
            }
            Some(switches) => Tables {
                rules: switches.into_iter().flat_map(|(_, rules)| rules).collect(),
                groups: Vec::new(),
            },
            None => ofctl::parse(text, &origin, ports)?,
        };
        rules.extend(tables.rules);
        switch.groups.extend(tables.groups);
    }
    let listed = rules.len();
    switch.set_rules(rules);
    if let replaced @ 1.. = listed - switch.rules().len() {
        tracing::warn!(
            "{}: {replaced} of the flows are replaced by later ones with the same table, priority and match",
            switch.name
        );
    }
    Ok(())
}

/// Gives a switch whose ports are not listed every port that its rules and groups mention.
pub(super) fn infer_ports(switch: &mut Switch, names: &PortNames) {
    let inputs = switch
        .rules()
        .iter()
        .filter_map(|rule| rule.cube().exact(Field::InPort))
        .map(|port| PortNo(port as u32));
    let outputs = switch.actions().filter_map(|action| {
        if let Action::Output(port) = action {
            Some(*port)
        } else {
            None
        }
    });
    let watched = switch
        .groups
        .values()
        .flat_map(|group| &group.buckets)
        .filter_map(|bucket| bucket.watch_port);
    for port in inputs
        .chain(outputs)
        .chain(watched)
        .collect::<BTreeSet<PortNo>>()
    {
        // Reserved ports are mentioned too, and are not ports of the switch.
        let _ = switch.add_port(port, names.name(port));
    }
}
