//! `ofprobe lab`.

use std::path::{Path, PathBuf};

use clap::Subcommand;

use super::flags::Json;
use super::signals::Interrupts;
use crate::error::Result;
use crate::formats;
use crate::lab::{self, Fault, Setup, supervisor};
use crate::model::Network;

#[derive(Subcommand)]
pub(super) enum LabCommand {
    /// Start the lab, and print Ryu's URL; with --controller, the --connect flags that reach it
    #[command(after_help = "Example:\n  ofprobe lab up topologies/fat-tree \
                      --app ryu.app.simple_switch_13")]
    Up {
        /// A network folder
        #[arg(value_name = "NET")]
        network: PathBuf,
        #[command(flatten)]
        setup: Setup,
        #[command(flatten)]
        json: Json,
    },
    /// Plant a fault; a RULE is named by its match, with priority= or table= where needed
    #[command(
        after_help = "Example:\n  ofprobe lab fault change s1 ip,nw_dst=10.0.2.0/24 output:3"
    )]
    Fault {
        #[command(subcommand)]
        fault: Fault,
    },
    /// Stop the lab, and delete its directory
    #[command(after_help = "Example:\n  ofprobe lab down")]
    Down,
    #[command(hide = true)]
    Supervise {
        network: PathBuf,
        #[command(flatten)]
        setup: Setup,
    },
}

pub(super) async fn run(dir: Option<PathBuf>, command: LabCommand) -> Result<()> {
    let dir = dir.unwrap_or_else(lab::default_dir);
    match command {
        LabCommand::Up {
            network,
            setup,
            json,
        } => up(&network, &dir, &setup, json).await,
        LabCommand::Supervise { network, setup } => supervisor::run(&network, &dir, &setup).await,
        LabCommand::Fault { fault } => supervisor::request_fault(&dir, &fault).await,
        LabCommand::Down => {
            let was_there = lab::remove(&dir).await?;
            if !was_there {
                tracing::info!("there is no lab in {}", dir.display());
            }
            Ok(())
        }
    }
}

async fn up(network: &Path, dir: &Path, setup: &Setup, json: Json) -> Result<()> {
    // This reports a mistake in the folder before anything starts.
    formats::load(network, &Network::default())?;
    let mut interrupts = Interrupts::catch()?;
    let dir = lab::create(dir)?;
    let started = supervisor::spawn(network, &dir, setup);
    match interrupts.run_until_signal(started).await {
        Ok(address) => json.print(&address, || address.text()),
        Err(error) => {
            lab::remove(&dir).await?;
            Err(error)
        }
    }
}
