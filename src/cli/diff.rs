//! `ofprobe diff`.

use std::path::PathBuf;

use clap::Args;

use super::flags::{IgnoreArgs, LiveArgs, Output};
use super::status::Status;
use crate::api::{self, Source};
use crate::error::Result;

#[derive(Args)]
pub(super) struct DiffArgs {
    /// A network folder, a flow dump, - for standard input, or the URL of a live network
    a: PathBuf,
    /// The network to compare with A, in any of the same forms, or by the flags for a network
    b: Option<PathBuf>,
    /// Only this switch, by name or datapath id; repeatable
    #[arg(long = "switch", value_name = "SWITCH")]
    switches: Vec<String>,
    #[command(flatten)]
    ignored: IgnoreArgs,
    #[command(flatten)]
    live: LiveArgs,
    #[command(flatten)]
    output: Output,
}

pub(super) async fn run(args: DiffArgs) -> Result<Status> {
    let old = Source::path_or_url(args.a);
    let new = args.live.source(args.b)?;
    let diff = api::diff(&old, &new, &args.switches, &args.ignored.ignore).await?;
    args.output.print(&diff, |style| diff.text(style))?;
    Ok(Status::failed_if(!diff.is_empty()))
}
