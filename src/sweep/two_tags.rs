//! Tests whether a switch parses a frame with two VLAN tags.
//!
//! Open vSwitch does so only if its `vlan-limit` has been raised, and OpenFlow has no way to ask.
//! So a link probe with two tags is injected. The link probe rule takes it only if the switch sees
//! the EtherType behind both tags.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::future::try_join_all;

use super::runtime::{Role, RunResources};
use crate::error::Result;
use crate::header::{Cube, Field, Header, VLAN_PRESENT, eth};
use crate::model::{Action, Dpid, Instructions, Network, PortNo, Priority, Rule, Switch, TableId};

/// The priority of the rule that drops the test frame if the link probe rule does not take it.
const DROP_PRIORITY: Priority = Priority(Priority::HIGHEST.0 - 1);
/// The test frame is sent this many times, in case one is lost.
const SENDS: usize = 2;
const TIMEOUT: Duration = Duration::from_secs(1);

/// Those of `switches` that have rules for frames with two tags, and do parse such frames.
pub(super) async fn switches_that_parse_them(
    resources: &RunResources,
    network: &Network,
    switches: &BTreeSet<Dpid>,
) -> Result<BTreeSet<Dpid>> {
    let tests = switches
        .iter()
        .map(|dpid| reads_two_tags(resources, &network.switches[dpid]));
    let mut readers = BTreeSet::new();
    for (&dpid, reads) in switches.iter().zip(try_join_all(tests).await?) {
        if reads {
            readers.insert(dpid);
        }
    }
    Ok(readers)
}

async fn reads_two_tags(resources: &RunResources, switch: &Switch) -> Result<bool> {
    let untagged = resources.markers.link_probe(PortNo::CONTROLLER);
    let tagged = untagged
        .clone()
        .with(Field::VlanTpid, eth::QINQ)
        .with(Field::VlanTci, VLAN_PRESENT | 1)
        .with(Field::InnerTci, VLAN_PRESENT | 1);
    // This is how a switch that parses only one tag sees the same frame.
    let half_parsed = tagged.clone().with(Field::EthType, eth::VLAN);
    if !matches_on_a_second_tag(switch)
        || could_escape(switch, &tagged)
        || could_escape(switch, &half_parsed)
    {
        return Ok(false);
    }
    let dpid = switch.dpid;
    let by_address = Cube::from_fields(&tagged, [Field::EthDst]);
    let drop_rule = Rule::new(
        TableId::FIRST,
        DROP_PRIORITY,
        by_address,
        Instructions::default(),
    );
    resources
        .temporary_rules
        .require(dpid, Role::Test, vec![drop_rule])
        .await?;

    let mut batch = resources.batch();
    let mut frames = Vec::new();
    for _ in 0..SENDS {
        frames.push(batch.inject(dpid, &tagged, 0).await);
    }
    // When this frame is back, the tagged ones have been through the tables too.
    let last = batch.inject(dpid, &untagged, 0).await;
    batch.wait_for_all(&[last], TIMEOUT).await;
    resources.temporary_rules.remove(dpid, Role::Test).await?;
    Ok(batch.count_lost(&frames) < frames.len())
}

/// Whether the switch pops a VLAN tag somewhere, and matches on a tag in a later table.
fn matches_on_a_second_tag(switch: &Switch) -> bool {
    switch.actions().any(|action| *action == Action::PopVlan)
        && switch.rules().iter().any(|rule| {
            rule.key.table > TableId::FIRST && rule.cube().exact(Field::VlanPresent) == Some(1)
        })
}

/// Whether a rule of the operator's could take this frame away from the drop rule.
fn could_escape(switch: &Switch, header: &Header) -> bool {
    let matching = switch.matching(TableId::FIRST, header);
    matching
        .first()
        .is_some_and(|&id| switch.rule(id).key.priority >= DROP_PRIORITY)
}
