//! `ofprobe serve`.

use std::path::PathBuf;

use clap::Args;

use super::output::print;
use super::signals::Interrupts;
use crate::error::Result;
use crate::service::{Config, Service};

#[derive(Args)]
pub(super) struct ServeArgs {
    /// The service's TOML file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Only check the file, and exit
    #[arg(long)]
    check: bool,
}

pub(super) async fn run(args: ServeArgs) -> Result<()> {
    let config = Config::load(&args.config)?;
    if args.check {
        return Ok(());
    }
    let service = Service::start(config).await?;
    let mut interrupts = Interrupts::catch()?;
    print(&format!("{}\n", service.url))?;
    service.run(interrupts.next()).await
}
