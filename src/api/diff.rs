//! `diff`: compares the tables of two networks.

use std::collections::BTreeSet;

use rayon::prelude::*;

use super::intent::identify_dump;
use super::options::parse_ignored;
use super::source::Source;
use crate::analysis::Comparison;
use crate::error::Result;
use crate::formats::ofctl::Selector;
use crate::model::{Dpid, Network, Switch};
use crate::report::Diff;

/// Returns how the new network differs from the old one. If `switches` is empty, all are compared.
pub(crate) async fn diff(
    old_source: &Source,
    new_source: &Source,
    switches: &[String],
    ignore: &[String],
) -> Result<Diff> {
    let ignored = parse_ignored(ignore)?;
    let mut old = old_source.read().await?;
    let mut new = new_source.read().await?;
    identify_dump(&mut old, &new, switches)?;
    identify_dump(&mut new, &old, switches)?;

    let mut chosen = if switches.is_empty() {
        &old.dpids() | &new.dpids()
    } else {
        new.select(switches).or_else(|_| old.select(switches))?
    };
    match (old_source.is_dump(), new_source.is_dump()) {
        (true, false) => complete_dump(&mut old, &new, &mut chosen),
        (false, true) => complete_dump(&mut new, &old, &mut chosen),
        (true, true) | (false, false) => {}
    }

    let comparisons = chosen
        .par_iter()
        .filter_map(|&dpid| Some((dpid, compare_switch(&old, &new, dpid, &ignored)?)))
        .collect();
    Ok(Diff::of(&old, &new, &comparisons))
}

/// Fills in what a dump lacks from a whole network, and compares only the switches of the dump.
/// A dump says nothing about other switches or about links, so those must not count as changed.
fn complete_dump(dump: &mut Network, whole: &Network, chosen: &mut BTreeSet<Dpid>) {
    chosen.retain(|dpid| dump.switches.contains_key(dpid));
    let dumped = std::mem::replace(dump, whole.clone());
    dump.switches.extend(dumped.switches);
}

/// Returns the new version of a switch, and how it differs from the old one. A switch that only
/// one network has counts as empty in the other.
fn compare_switch(
    old: &Network,
    new: &Network,
    dpid: Dpid,
    ignored: &[Selector],
) -> Option<(Switch, Comparison)> {
    let old = old.switches.get(&dpid);
    let new = new.switches.get(&dpid);
    let empty = Switch::described(dpid, new.or(old)?.name.clone());
    let mut switch = new.unwrap_or(&empty).clone();
    // A dump has only the ports that its rules mention, so the old ports are kept too.
    if let Some(old) = old {
        for (&number, port) in &old.ports {
            switch.ports.entry(number).or_insert_with(|| port.clone());
        }
    }
    let comparison = Comparison::of(old.unwrap_or(&empty), &switch, ignored);
    Some((switch, comparison))
}
