//! Pairs the switches of two descriptions of one network, such as the intent and the live network.

use std::path::Path;

use crate::error::{Error, Result};
use crate::formats::{self, dump::UNKNOWN_DPID};
use crate::model::{Dpid, Network, Switch};

/// If `network` is a single dump, which has no datapath id, gives it the id and the name of its
/// switch in `other`. That is the switch with the dump's name, or else the only one of `chosen`.
pub(super) fn identify_dump(
    network: &mut Network,
    other: &Network,
    chosen: &[String],
) -> Result<()> {
    if network.switches.len() != 1 || network.links().next().is_some() {
        return Ok(());
    }
    let Some(dump) = network.switches.get(&UNKNOWN_DPID) else {
        return Ok(());
    };
    let dpid = match other.switch(&dump.name) {
        Ok(same_name) => Some(same_name.dpid),
        Err(_) => only_chosen_switch(other, chosen),
    };
    let Some(dpid) = dpid else {
        return Err(Error::input(format!(
            "cannot tell which switch the dump {:?} is of; name the file after it, or give one \
             --switch",
            dump.name
        )));
    };
    let mut switch = dump.clone();
    switch.dpid = dpid;
    switch.name = other.name(dpid);
    *network = Network::of(vec![switch]);
    Ok(())
}

fn only_chosen_switch(network: &Network, chosen: &[String]) -> Option<Dpid> {
    let dpids = network.select(chosen).ok()?;
    if dpids.len() != 1 {
        return None;
    }
    dpids.first().copied()
}

/// Reads the intent, and gives the live switches the names that they have in it.
pub(super) fn load(path: &Path, live: &mut Network, chosen: &[String]) -> Result<Network> {
    let mut intent = formats::load(path, live)?;
    identify_dump(&mut intent, live, chosen)?;
    for intended in intent.switches.values() {
        adopt_name(live, intended, chosen);
    }
    Ok(intent)
}

/// Gives a live switch its name from the intent, unless that would break a name that is in use.
fn adopt_name(live: &mut Network, intended: &Switch, chosen: &[String]) {
    let has_no_name = intended.name == intended.dpid.to_string();
    let is_taken = live
        .switches
        .values()
        .any(|other| other.name == intended.name);
    if has_no_name || is_taken {
        return;
    }
    // A switch that the user chose by its live name keeps that name.
    if let Some(switch) = live.switches.get_mut(&intended.dpid)
        && !chosen.contains(&switch.name)
    {
        switch.name = intended.name.clone();
    }
}

/// Returns the chosen switches of the intent that are not connected, each with its name and an
/// error that says so.
pub(super) fn absent_switches(
    path: &Path,
    intent: &Network,
    live: &Network,
    chosen: &[String],
) -> Vec<(String, Error)> {
    let mut absent = Vec::new();
    for Switch { name, dpid, .. } in intent.switches.values() {
        if !live.switches.contains_key(dpid) && is_chosen(intent, *dpid, chosen) {
            let path = path.display();
            let message =
                format!("switch {name} (datapath id {dpid}) is in {path}, but is not connected");
            absent.push((name.clone(), dpid.error(message)));
        }
    }
    absent
}

/// Returns whether `chosen` names this switch. An empty list chooses every switch.
fn is_chosen(network: &Network, dpid: Dpid, chosen: &[String]) -> bool {
    let mut named = chosen.iter().filter_map(|name| network.switch(name).ok());
    chosen.is_empty() || named.any(|switch| switch.dpid == dpid)
}
