//! `ofprobe diff`.

use std::path::PathBuf;

use clap::Args;

use super::flags::{IgnoreArgs, Output};
use super::status::Status;
use crate::api::{self, Source};
use crate::error::Result;
use crate::formats;

#[derive(Args)]
pub(super) struct DiffArgs {
    /// A network folder, a flow dump, - for standard input, or the URL of Ryu's REST API
    a: PathBuf,
    /// The network to compare with A, in any of the same forms
    b: PathBuf,
    /// Only this switch, by name or datapath id; repeatable
    #[arg(long = "switch", value_name = "SWITCH")]
    switches: Vec<String>,
    #[command(flatten)]
    ignored: IgnoreArgs,
    #[command(flatten)]
    output: Output,
}

pub(super) async fn run(args: DiffArgs) -> Result<Status> {
    let old = source_of(args.a);
    let new = source_of(args.b);
    let diff = api::diff(&old, &new, &args.switches, &args.ignored.ignore).await?;
    args.output.print(&diff, |style| diff.text(style))?;
    Ok(Status::failed_if(!diff.is_empty()))
}

fn source_of(path_or_url: PathBuf) -> Source {
    if formats::is_url(&path_or_url) {
        Source::ryu(path_or_url.to_string_lossy())
    } else {
        Source::path(path_or_url)
    }
}
