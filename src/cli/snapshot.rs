//! `ofprobe snapshot`.

use std::path::PathBuf;

use clap::Args;
use serde_json::json;

use super::flags::{Json, LiveArgs};
use super::signals::Interrupts;
use crate::api;
use crate::error::{Error, Result};
use crate::formats::folder;
use crate::report::count;

#[derive(Args)]
pub(super) struct SnapshotArgs {
    /// A network folder, one flow dump, - for standard input, or the URL of a live network
    path: Option<PathBuf>,
    /// The folder to write
    dir: PathBuf,
    /// Replace the network that DIR already holds
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    live: LiveArgs,
    #[command(flatten)]
    json: Json,
}

pub(super) async fn run(args: SnapshotArgs) -> Result<()> {
    let source = args.live.source(args.path)?;
    let network = api::snapshot(&source, Interrupts::wait()).await?;
    folder::save(&network, &args.dir, args.force)?;

    let mut rules = 0;
    let mut groups = 0;
    for switch in network.switches.values() {
        if switch.has_unread_parts() {
            let cause = format!(
                "saved, but {} uses an extension that ofprobe cannot write; it is saved as \
                 `unknown`, which ovs-ofctl will not load",
                switch.name
            );
            return Err(Error::file(&args.dir, cause));
        }
        rules += switch.rules().len();
        groups += switch.groups.len();
    }

    let switches = network.switches.len();
    let links = network.links().count();
    let dir = args.dir.display().to_string();
    let summary = json!({"switches": switches, "links": links, "rules": rules, "groups": groups});
    let result = json!({"version": 1, "dir": dir, "summary": summary});
    args.json.print(&result, || {
        let counts = [
            count(switches, "switch"),
            count(links, "link"),
            count(rules, "rule"),
            count(groups, "group"),
        ];
        format!("saved {} to {dir}\n", counts.join(", "))
    })
}
