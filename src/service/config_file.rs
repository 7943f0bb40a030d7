//! Reads a [`Config`] from the service's TOML file, and says where the file is wrong.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use croner::Cron;
use serde::Deserialize;
use toml::{Spanned, Value};

use super::config::{
    Config, DEFAULT_DATABASE, DEFAULT_LISTEN, DEFAULT_RETENTION, DEFAULT_WATCH, MAX_DURATION,
    WatchTiming,
};
use super::job::{SweepRequest, Task};
use super::schedule::{Schedule, Timing};
use super::webhook::Webhook;
use crate::api::{Injection, Options, Source, TableSource};
use crate::control::{Direct, Keys};
use crate::error::{Error, Result};
use crate::formats::toml_file::{self, ParseError};
use crate::plan::Method;

/// A value whose type is checked here and not by serde, so that the message can be more helpful.
type RawValue = Option<Spanned<Value>>;

/// The keys of the file.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ConfigFile {
    listen: Option<Spanned<String>>,
    ryu: Option<Spanned<String>>,
    tables: Option<TableSource>,
    connect: RawValue,
    ovs: RawValue,
    private_key: Option<PathBuf>,
    certificate: Option<PathBuf>,
    ca_cert: Option<PathBuf>,
    database: Option<PathBuf>,
    retention: RawValue,
    intent: Option<Spanned<PathBuf>>,
    ignore: RawValue,
    watch: RawValue,
    settle: RawValue,
    webhook: RawValue,
    dscp: Option<Vec<u8>>,
    lease: RawValue,
    rate: Option<u32>,
    tap: RawValue,
    inject: Option<Injection>,
    #[serde(default)]
    thorough: bool,
    #[serde(default)]
    no_edge: bool,
    #[serde(default)]
    to_controller: bool,
    #[serde(default)]
    schedule: Vec<Spanned<ScheduleSection>>,
}

/// The keys of one `[[schedule]]`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ScheduleSection {
    every: RawValue,
    cron: Option<Spanned<String>>,
    method: Option<Method>,
    switches: RawValue,
    suite: Option<Spanned<PathBuf>>,
}

impl Config {
    /// Reads and checks a configuration file. The network is not contacted.
    pub fn load(path: &Path) -> Result<Config> {
        let folder = path.parent().unwrap_or(Path::new(""));
        let config = toml_file::load(path, |text| {
            let file: ConfigFile = toml_file::parse(text).map_err(explain_missing_list)?;
            file.to_config(folder)
        })?;
        if let Err(error) = config.options.validate(&config.source) {
            return Err(Error::file(path, error));
        }
        // The parent of a bare file name is the empty path, which is not a directory by itself.
        if let Some(database_folder) = config.database.parent()
            && !Path::new(".").join(database_folder).is_dir()
        {
            let database = config.database.display();
            let cause = format!("the folder of `database`, {database}, does not exist");
            return Err(Error::file(path, cause));
        }
        Ok(config)
    }
}

impl ConfigFile {
    /// Checks each value and fills in the defaults. Relative paths start at `folder`.
    fn to_config(&self, folder: &Path) -> Result<Config, ParseError> {
        let options = self.options(folder)?;
        let database = self.database.as_deref();
        Ok(Config {
            listen: self.listen_address()?,
            source: self.source(folder)?,
            options,
            database: folder.join(database.unwrap_or(Path::new(DEFAULT_DATABASE))),
            retention: parse_duration("retention", &self.retention)?.unwrap_or(DEFAULT_RETENTION),
            watch: self.watch_timing()?,
            webhooks: toml_file::parse_list(self.webhook.as_ref(), Webhook::new)?,
            schedules: self.schedules(folder)?,
        })
    }

    fn options(&self, folder: &Path) -> Result<Options, ParseError> {
        let defaults = Options::default();
        let intent = match &self.intent {
            Some(path) => Some(existing_path(folder, "intent", path)?),
            None => None,
        };
        let options = Options {
            intent,
            ignore: parse_strings(&self.ignore)?,
            dscp: self.dscp.as_ref().unwrap_or(&defaults.dscp).clone(),
            lease: parse_duration("lease", &self.lease)?.unwrap_or(defaults.lease),
            rate: self.rate,
            taps: parse_strings(&self.tap)?,
            by_neighbour: self.inject == Some(Injection::Neighbour),
            thorough: self.thorough,
            no_edge: self.no_edge,
            to_controller: self.to_controller,
            ..defaults
        };
        if let Some(ignore) = &self.ignore
            && self.intent.is_none()
        {
            return Err(ParseError::at(
                ignore,
                "`ignore` needs `intent`, because it leaves rules out of the comparison with it",
            ));
        }
        Ok(options)
    }

    fn listen_address(&self) -> Result<SocketAddr, ParseError> {
        let default = Spanned::new(0..0, DEFAULT_LISTEN.to_owned());
        let listen = self.listen.as_ref().unwrap_or(&default);
        let numeric = listen.get_ref().trim().replace("localhost:", "127.0.0.1:");
        numeric.parse().map_err(|_| {
            ParseError::at(
                listen,
                format!("`listen` takes an IP address and a port, such as {DEFAULT_LISTEN:?}"),
            )
        })
    }

    fn tls_keys(&self, folder: &Path) -> Result<Option<Keys>, ParseError> {
        match (&self.private_key, &self.certificate, &self.ca_cert) {
            (Some(private_key), Some(certificate), Some(ca_cert)) => Ok(Some(Keys {
                private_key: folder.join(private_key),
                certificate: folder.join(certificate),
                ca_cert: folder.join(ca_cert),
            })),
            (None, None, None) => Ok(None),
            _ => Err(ParseError::in_file(
                "`private_key`, `certificate` and `ca_cert` go together",
            )),
        }
    }

    fn source(&self, folder: &Path) -> Result<Source, ParseError> {
        let keys = self.tls_keys(folder)?;
        if let Some(places) = &self.ovs {
            if self.ryu.is_some() || self.connect.is_some() {
                return Err(ParseError::at(
                    places,
                    "name one network: `ovs` is set beside `ryu` or `connect`",
                ));
            }
            let texts = parse_strings(&self.ovs)?.into_iter();
            let source = Source::ovs(texts.map(|text| resolve_place(folder, text)).collect());
            source
                .validate()
                .map_err(|error| ParseError::at(places, error))?;
            return Ok(source);
        }
        match (&self.ryu, &self.connect) {
            (Some(url), None) => {
                let source = Source::ryu(url.get_ref().trim())
                    .with_table_source(self.tables.unwrap_or_default());
                source
                    .validate()
                    .map_err(|error| ParseError::at(url, error))?;
                Ok(source)
            }
            (None, Some(targets)) => {
                let source = Source::direct(Direct {
                    connect: parse_strings(&self.connect)?,
                    keys,
                    ..Direct::default()
                });
                source
                    .validate()
                    .map_err(|error| ParseError::at(targets, error))?;
                Ok(source)
            }
            (Some(_), Some(targets)) => Err(ParseError::at(
                targets,
                "name one network: `ryu` and `connect` are both set",
            )),
            (None, None) => Err(ParseError::in_file(
                "name one network: `ovs = \"local\"`, `ryu = \"URL\"`, or \
                 `connect = [\"TARGET\", ...]`",
            )),
        }
    }

    /// Reads `settle`, and `watch`, which is a duration, `true` or `false`.
    fn watch_timing(&self) -> Result<Option<WatchTiming>, ParseError> {
        let settle = parse_duration("settle", &self.settle)?.unwrap_or(DEFAULT_WATCH.settle);
        let interval = match self.watch.as_ref().map(Spanned::get_ref) {
            Some(Value::Boolean(false)) => return Ok(None),
            Some(Value::Boolean(true)) => DEFAULT_WATCH.interval,
            _ => parse_duration("watch", &self.watch)?.unwrap_or(DEFAULT_WATCH.interval),
        };
        Ok(Some(WatchTiming { interval, settle }))
    }

    fn schedules(&self, folder: &Path) -> Result<Vec<Schedule>, ParseError> {
        let mut schedules = Vec::new();
        for section in &self.schedule {
            schedules.push(Schedule {
                timing: parse_timing(section)?,
                task: parse_task(section, folder)?,
            });
        }
        Ok(schedules)
    }
}

/// Resolves a value of `ovs` against `folder`, if it is a directory.
fn resolve_place(folder: &Path, text: String) -> String {
    if text == "local" || text.is_empty() || text.contains("://") {
        return text;
    }
    folder.join(text).display().to_string()
}

fn parse_timing(section: &Spanned<ScheduleSection>) -> Result<Timing, ParseError> {
    let keys = section.get_ref();
    match (parse_duration("every", &keys.every)?, &keys.cron) {
        (Some(period), None) => Ok(Timing::Every(period)),
        (None, Some(pattern)) => parse_cron(pattern.get_ref()).map_err(|cause| {
            ParseError::at(
                pattern,
                format!("`cron` takes a pattern such as \"0 3 * * *\": {cause}"),
            )
        }),
        _ => Err(ParseError::at(
            section,
            "a schedule has either `every` or `cron`",
        )),
    }
}

fn parse_cron(pattern: &str) -> Result<Timing, String> {
    let cron = pattern.parse::<Cron>().map_err(|cause| cause.to_string())?;
    let timing = Timing::Cron(Box::new(cron));
    if timing.time_to_next_run(chrono::Utc::now(), None).is_none() {
        return Err("this time never comes".into());
    }
    Ok(timing)
}

fn parse_task(section: &Spanned<ScheduleSection>, folder: &Path) -> Result<Task, ParseError> {
    let keys = section.get_ref();
    let method = keys.method.unwrap_or_default();
    let Some(suite) = &keys.suite else {
        return Ok(Task::Sweep(SweepRequest {
            switches: parse_strings(&keys.switches)?,
            method,
            ..SweepRequest::default()
        }));
    };
    if keys.switches.is_some() {
        return Err(ParseError::at(
            section,
            "a suite names its own switches, so leave out `switches`",
        ));
    }
    Ok(Task::Suite {
        suite: existing_path(folder, "suite", suite)?,
        method,
    })
}

/// Reads a value that is one string, or a list of them.
fn parse_strings(value: &RawValue) -> Result<Vec<String>, ParseError> {
    toml_file::parse_list(value.as_ref(), |text| Ok(text.to_owned()))
}

fn parse_duration(key: &str, value: &RawValue) -> Result<Option<Duration>, ParseError> {
    let Some(value) = value else {
        return Ok(None);
    };
    match duration_of(value.get_ref()) {
        Ok(duration) => Ok(Some(duration)),
        Err(cause) => {
            let given = value.get_ref();
            let message = format!("`{key}` takes a duration such as \"5m\", not {given}: {cause}");
            Err(ParseError::at(value, message))
        }
    }
}

fn duration_of(value: &Value) -> Result<Duration, String> {
    let text = value.as_str().ok_or("it needs quotes and a unit")?;
    let duration = humantime::parse_duration(text.trim()).map_err(|cause| cause.to_string())?;
    if duration.is_zero() || duration > MAX_DURATION {
        return Err("it must be more than zero, and at most 100 years".into());
    }
    Ok(duration)
}

/// Resolves a path against `folder`, and checks that something is there.
fn existing_path(folder: &Path, key: &str, path: &Spanned<PathBuf>) -> Result<PathBuf, ParseError> {
    let resolved = folder.join(path.get_ref());
    if let Err(cause) = resolved.metadata() {
        let message = format!("`{key}` names {}: {cause}", resolved.display());
        return Err(ParseError::at(path, message));
    }
    Ok(resolved)
}

/// Rewords serde's message for a key that takes a list and was given something else.
fn explain_missing_list(error: ParseError) -> ParseError {
    let cause = match error.cause.strip_suffix(", expected a sequence") {
        Some("invalid type: map") => "write [[schedule]], with two brackets",
        Some(_) => "this takes a list, as in [3, 7]",
        None => return error,
    };
    ParseError {
        cause: cause.into(),
        ..error
    }
}
