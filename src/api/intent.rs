//! Pairs the switches of two descriptions of one network.

use std::collections::BTreeSet;
use std::path::Path;

use crate::error::{Error, Result};
use crate::formats::dump::UNKNOWN_DPID;
use crate::model::{Dpid, Network, Switch};

/// Gives a lone dump, which has no datapath id, that of the switch in `other` that it is of: the
/// one with its name, or else the only one among `candidates`.
pub(super) fn identify(
    network: &mut Network,
    other: &Network,
    candidates: &BTreeSet<Dpid>,
) -> Result<()> {
    let is_lone = network.switches.len() == 1 && network.links().next().is_none();
    let Some(mut switch) = network
        .switches
        .get(&UNKNOWN_DPID)
        .filter(|_| is_lone)
        .cloned()
    else {
        return Ok(());
    };
    let only = candidates
        .first()
        .filter(|_| candidates.len() == 1)
        .copied();
    let dpid = other.switch(&switch.name).map(|twin| twin.dpid).ok().or(only).ok_or_else(|| {
        Error::input(format!(
            "cannot tell which switch the dump {:?} is of; name the file after it, or give one --switch",
            switch.name
        ))
    })?;
    (switch.dpid, switch.name) = (dpid, other.name(dpid));
    *network = Network::of(vec![switch]);
    Ok(())
}

/// Reads what was deployed, and gives the live switches the names that it has for them.
pub(super) fn load(path: &Path, live: &mut Network, chosen: &[String]) -> Result<Network> {
    let mut intent = crate::formats::load(path, live)?;
    identify(&mut intent, live, &live.select(chosen).unwrap_or_default())?;
    // A name that the network itself uses must keep working, so it is resolved before renaming.
    for switch in intent
        .switches
        .values()
        .filter(|switch| switch.name != switch.dpid.to_string())
    {
        let is_chosen = live
            .switches
            .get(&switch.dpid)
            .is_some_and(|twin| chosen.contains(&twin.name));
        let is_free = live
            .switches
            .values()
            .all(|other| other.name != switch.name);
        if let Some(twin) = live
            .switches
            .get_mut(&switch.dpid)
            .filter(|_| is_free && !is_chosen)
        {
            twin.name = switch.name.clone();
        }
    }
    Ok(intent)
}

/// The switches of the intent that are to be probed and are not there, each with the words for that.
pub(super) fn absent(
    path: &Path,
    intent: &Network,
    live: &Network,
    chosen: &[String],
) -> Vec<(String, Error)> {
    let is_chosen = |dpid: Dpid| {
        chosen.is_empty()
            || chosen
                .iter()
                .any(|name| intent.switch(name).is_ok_and(|switch| switch.dpid == dpid))
    };
    let absent = intent
        .switches
        .values()
        .filter(|switch| !live.switches.contains_key(&switch.dpid) && is_chosen(switch.dpid));
    let error = |Switch { name, dpid, .. }: &Switch| {
        (
            name.clone(),
            dpid.error(format!(
                "switch {name} (datapath id {dpid}) is in {}, but is not connected",
                path.display()
            )),
        )
    };
    absent.map(error).collect()
}
