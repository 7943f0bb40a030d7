//! Keeps the probes that miss a table from an OpenFlow 1.0 controller, which gets every miss.

use std::collections::BTreeSet;

use crate::error::Result;
use crate::model::{Switch, TableId};
use crate::plan::Context;
use crate::sweep::runtime::{InstallError, Role, RunResources};

/// The most tables after the first that get a guard.
const MAX_LATER_TABLES: usize = 32;

/// Installs a miss guard in each of the switch's tables that needs one.
pub(super) async fn install(
    resources: &RunResources,
    context: Context<'_>,
    switch: &Switch,
) -> Result<()> {
    let dpid = switch.dpid;
    if let Some(guard) = context.miss_guard(dpid, TableId::FIRST) {
        resources
            .temporary_rules
            .require(dpid, Role::MissGuard, vec![guard])
            .await?;
    }
    // Only Open vSwitch runs `goto_table` beside a controller of OpenFlow 1.0. A miss after
    // `resubmit` goes to no controller.
    if !resources.session.profile(dpid).is_open_vswitch {
        return Ok(());
    }
    let rules = switch.rules().iter();
    let later_tables: BTreeSet<TableId> = rules.filter_map(|rule| rule.instructions.goto).collect();
    let guards = later_tables
        .into_iter()
        .filter_map(|table| context.miss_guard(dpid, table));
    for guard in guards.take(MAX_LATER_TABLES) {
        match resources
            .temporary_rules
            .install(dpid, Role::MissGuard, vec![guard])
            .await
        {
            // Such a controller is rare, so a full table here is no reason to give up the switch.
            Ok(()) | Err(InstallError::Refused(_)) => {}
            Err(InstallError::Failed(error)) => return Err(error),
        }
    }
    Ok(())
}
