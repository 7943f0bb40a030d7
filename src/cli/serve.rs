//! `ofprobe serve`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;

use super::flags::SourceArgs;
use super::output::print;
use super::signals::Interrupts;
use crate::error::{Error, Result};
use crate::service::{Config, DEFAULT_DATABASE, DEFAULT_LISTEN, MAX_DURATION, Service};

/// The arguments that a configuration file takes the place of.
const FLAGS_IN_FILE: [&str; 13] = [
    "path",
    "ryu",
    "ovs",
    "tables",
    "connect",
    "listen",
    "expect",
    "private_key",
    "certificate",
    "ca_cert",
    "http",
    "database",
    "every",
];

#[derive(Args)]
pub(super) struct ServeArgs {
    /// The service's TOML file, in place of all flags but --check
    #[arg(long, value_name = "FILE", conflicts_with_all = FLAGS_IN_FILE)]
    config: Option<PathBuf>,
    /// Only check the file or the flags, and exit
    #[arg(long)]
    check: bool,
    /// Where the API and the web page are served
    #[arg(long, value_name = "ADDR", default_value = DEFAULT_LISTEN)]
    http: SocketAddr,
    /// The file that holds the history
    #[arg(long, value_name = "FILE", default_value = DEFAULT_DATABASE)]
    database: PathBuf,
    /// How often to sweep every switch; changes are swept at once
    #[arg(long, value_name = "DURATION", default_value = "10m")]
    #[arg(value_parser = humantime::parse_duration)]
    every: Duration,
    #[command(flatten)]
    source: SourceArgs,
}

impl ServeArgs {
    fn into_config(self) -> Result<Config> {
        if let Some(path) = &self.config {
            return Config::load(path);
        }
        let source = self
            .source
            .source()
            .map_err(|error| Error::input(format!("{error}; or give --config FILE")))?;
        if let Some(path) = source.as_path() {
            return Err(Error::file(
                path,
                "the service needs a live network; give a configuration file with --config",
            ));
        }
        source.validate()?;
        if self.every.is_zero() || self.every > MAX_DURATION {
            return Err(Error::input(
                "--every must be more than zero, and at most 100 years",
            ));
        }
        Ok(Config::periodic_sweep(
            source,
            self.database,
            self.http,
            self.every,
        ))
    }
}

pub(super) async fn run(args: ServeArgs) -> Result<()> {
    let only_checks = args.check;
    let config = args.into_config()?;
    if only_checks {
        return Ok(());
    }
    let service = Service::start(config).await?;
    let mut interrupts = Interrupts::catch()?;
    print(&format!("{}\n", service.url))?;
    service.run(interrupts.next()).await
}
