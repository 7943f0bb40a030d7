//! `ofprobe clean`.

use clap::Args;
use serde_json::json;

use super::flags::{Json, MarkerArgs, SourceArgs};
use crate::error::Result;
use crate::report::count;
use crate::sweep;

#[derive(Args)]
pub(super) struct CleanArgs {
    #[command(flatten)]
    markers: MarkerArgs,
    #[command(flatten)]
    source: SourceArgs,
    #[command(flatten)]
    json: Json,
}

pub(super) async fn run(args: CleanArgs) -> Result<()> {
    let live = args.source.source()?.open().await?;
    // DSCP 0 is ordinary traffic, which must never be drained.
    let mut dscp = args.markers.values();
    dscp.retain(|&value| value != 0);
    let (removed, drained) = sweep::clean(&live, &dscp).await?;

    let total = removed.values().sum();
    let mut switches = serde_json::Map::new();
    for (&dpid, &rules) in &removed {
        switches.insert(live.topology.name(dpid), rules.into());
    }
    let result = json!({"version": 1, "removed": total, "drained": drained, "switches": switches});
    args.json.print(&result, || {
        format!(
            "removed {} of ofprobe's from {}, and took {} out of loops\n",
            count(total, "rule"),
            count(removed.len(), "switch"),
            count(drained, "probe")
        )
    })?;
    live.require_all_switches()?;
    Ok(())
}
