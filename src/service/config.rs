//! The service's TOML file.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;
use toml::{Spanned, Value};

use super::job::{Sweep, Task};
use super::schedule::{Schedule, Timing};
use super::watch::Watch;
use super::webhook::Webhook;
use crate::api::{Injection, Options, Source, TableSource};
use crate::control::{Direct, Keys};
use crate::error::{Error, Result};
use crate::formats::listing::{self, Mistake};
use crate::plan::Method;

pub(crate) const DEFAULT_LISTEN: &str = "127.0.0.1:8700";
const DEFAULT_WATCH: Watch = Watch {
    every: Duration::from_secs(2),
    settle: Duration::from_secs(1),
};
const DEFAULT_RETENTION: Duration = Duration::from_secs(30 * 24 * 3600);
/// Far below what would overflow a clock.
const LONGEST: Duration = Duration::from_secs(100 * 366 * 24 * 3600);

pub(crate) struct Config {
    pub(super) listen: SocketAddr,
    pub(super) source: Source,
    /// For every job.
    pub(super) options: Options,
    pub(super) database: PathBuf,
    pub(super) retention: Duration,
    pub(super) watch: Option<Watch>,
    pub(super) webhooks: Vec<Webhook>,
    pub(super) schedules: Vec<Schedule>,
}

type Any = Option<Spanned<Value>>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    listen: Option<Spanned<String>>,
    ryu: Option<Spanned<String>>,
    tables: Option<TableSource>,
    connect: Any,
    private_key: Option<PathBuf>,
    certificate: Option<PathBuf>,
    ca_cert: Option<PathBuf>,
    database: Option<PathBuf>,
    retention: Any,
    intent: Option<Spanned<PathBuf>>,
    ignore: Any,
    watch: Any,
    settle: Any,
    webhook: Any,
    dscp: Option<Vec<u8>>,
    lease: Any,
    rate: Option<u32>,
    tap: Any,
    inject: Option<Injection>,
    #[serde(default)]
    thorough: bool,
    #[serde(default)]
    no_edge: bool,
    #[serde(default)]
    to_controller: bool,
    #[serde(default)]
    schedule: Vec<Spanned<Entry>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    every: Any,
    cron: Option<Spanned<String>>,
    method: Option<Method>,
    switches: Any,
    suite: Option<Spanned<PathBuf>>,
}

impl Config {
    pub fn load(path: &Path) -> Result<Config> {
        let folder = path.parent().unwrap_or(Path::new(""));
        let config = listing::load(path, |text| {
            listing::parse::<File>(text)
                .map_err(with_hint)?
                .config(folder)
        })?;
        config
            .options
            .validate(&config.source)
            .map_err(|error| Error::file(path, error))?;
        if config
            .database
            .parent()
            .is_some_and(|folder| !Path::new(".").join(folder).is_dir())
        {
            return Err(Error::file(
                path,
                format!(
                    "the folder of `database`, {}, does not exist",
                    config.database.display()
                ),
            ));
        }
        Ok(config)
    }

    /// One schedule, and the defaults.
    pub fn periodic_sweep(
        source: Source,
        database: PathBuf,
        listen: SocketAddr,
        every: Duration,
    ) -> Config {
        Config {
            listen,
            source,
            options: Options::default(),
            database,
            retention: DEFAULT_RETENTION,
            watch: Some(DEFAULT_WATCH),
            webhooks: Vec::new(),
            schedules: vec![Schedule {
                timing: Timing::Every(every),
                task: Task::Sweep(Sweep::default()),
            }],
        }
    }
}

impl File {
    /// Relative paths start at `folder`.
    fn config(self, folder: &Path) -> Result<Config, Mistake> {
        let defaults = Options::default();
        let options = Options {
            intent: self
                .intent
                .as_ref()
                .map(|path| existing(folder, "intent", path))
                .transpose()?,
            ignore: words(&self.ignore)?,
            dscp: self.dscp.clone().unwrap_or(defaults.dscp.clone()),
            lease: duration("lease", &self.lease)?.unwrap_or(defaults.lease),
            rate: self.rate,
            taps: words(&self.tap)?,
            by_neighbour: self.inject == Some(Injection::Neighbour),
            thorough: self.thorough,
            no_edge: self.no_edge,
            to_controller: self.to_controller,
            ..defaults
        };
        if let Some(ignore) = self.ignore.as_ref().filter(|_| self.intent.is_none()) {
            return Err((
                ignore.span().start,
                "`ignore` leaves rules out of the comparison with `intent`, so it needs that"
                    .into(),
            ));
        }
        Ok(Config {
            listen: self.address()?,
            source: self.source(folder)?,
            options,
            database: folder.join(self.database.as_deref().unwrap_or(Path::new("ofprobe.db"))),
            retention: duration("retention", &self.retention)?.unwrap_or(DEFAULT_RETENTION),
            watch: self.watch()?,
            webhooks: listing::each(self.webhook.as_ref(), Webhook::new)?,
            schedules: self
                .schedule
                .iter()
                .map(|entry| schedule(entry, folder))
                .collect::<Result<_, _>>()?,
        })
    }

    fn address(&self) -> Result<SocketAddr, Mistake> {
        let (at, text) = self.listen.as_ref().map_or((0, DEFAULT_LISTEN), |text| {
            (text.span().start, text.get_ref())
        });
        let numeric = text.trim().replace("localhost:", "127.0.0.1:");
        numeric.parse().map_err(|_| {
            (
                at,
                format!("`listen` takes an IP address and a port, such as {DEFAULT_LISTEN:?}"),
            )
        })
    }

    fn source(&self, folder: &Path) -> Result<Source, Mistake> {
        let keys = match [&self.private_key, &self.certificate, &self.ca_cert]
            .map(|path| Some(folder.join(path.as_ref()?)))
        {
            [Some(private_key), Some(certificate), Some(ca_cert)] => Some(Keys {
                private_key,
                certificate,
                ca_cert,
            }),
            [None, None, None] => None,
            _ => {
                return Err((
                    0,
                    "`private_key`, `certificate` and `ca_cert` go together".into(),
                ));
            }
        };
        let (source, at) = match (&self.ryu, &self.connect) {
            (Some(url), None) => (
                Source::ryu(url.get_ref().trim()).with_table_source(self.tables.unwrap_or_default()),
                url.span(),
            ),
            (None, Some(targets)) => (
                Source::direct(Direct {
                    connect: words(&self.connect)?,
                    keys,
                    ..Direct::default()
                }),
                targets.span(),
            ),
            (Some(_), Some(targets)) => {
                return Err((
                    targets.span().start,
                    "name one network: `ryu` and `connect` are both set".into(),
                ));
            }
            (None, None) => {
                return Err((
                    0,
                    "name one network: `ryu = \"URL\"`, or `connect = [\"TARGET\", ...]`".into(),
                ));
            }
        };
        source
            .validate()
            .map(|()| source)
            .map_err(|error| (at.start, error.to_string()))
    }

    fn watch(&self) -> Result<Option<Watch>, Mistake> {
        let settle = duration("settle", &self.settle)?.unwrap_or(DEFAULT_WATCH.settle);
        let every = match self
            .watch
            .as_ref()
            .and_then(|value| value.get_ref().as_bool())
        {
            Some(is_on) => is_on.then_some(DEFAULT_WATCH.every),
            None => duration("watch", &self.watch)?.or(Some(DEFAULT_WATCH.every)),
        };
        Ok(every.map(|every| Watch { every, settle }))
    }
}

fn schedule(entry: &Spanned<Entry>, folder: &Path) -> Result<Schedule, Mistake> {
    let (
        at,
        Entry {
            every,
            cron,
            method,
            switches,
            suite,
        },
    ) = (entry.span().start, entry.get_ref());
    let timing = match (duration("every", every)?, cron) {
        (Some(period), None) => Timing::Every(period),
        (None, Some(text)) => {
            let wrong = |cause: String| {
                (
                    text.span().start,
                    format!("`cron` takes a pattern such as \"0 3 * * *\": {cause}"),
                )
            };
            let timing = Timing::Cron(Box::new(
                text.get_ref()
                    .parse()
                    .map_err(|cause| wrong(format!("{cause}")))?,
            ));
            timing
                .wait(chrono::Utc::now(), None)
                .ok_or_else(|| wrong("this time never comes".into()))?;
            timing
        }
        _ => return Err((at, "a schedule has either `every` or `cron`".into())),
    };
    let method = method.unwrap_or_default();
    let task = match (suite, switches) {
        (None, _) => Task::Sweep(Sweep {
            switches: words(switches)?,
            method,
            ..Sweep::default()
        }),
        (Some(path), None) => Task::Suite {
            suite: existing(folder, "suite", path)?,
            method,
        },
        (Some(_), Some(_)) => {
            return Err((
                at,
                "a suite names its own switches, so leave out `switches`".into(),
            ));
        }
    };
    Ok(Schedule { timing, task })
}

fn with_hint((at, cause): Mistake) -> Mistake {
    match cause.strip_suffix(", expected a sequence") {
        Some("invalid type: map") => (at, "write [[schedule]], with two brackets".into()),
        Some(_) => (at, "this takes a list, as in [3, 7]".into()),
        None => (at, cause),
    }
}

fn words(value: &Any) -> Result<Vec<String>, Mistake> {
    listing::each(value.as_ref(), |word| Ok(word.to_owned()))
}

fn existing(folder: &Path, key: &str, path: &Spanned<PathBuf>) -> Result<PathBuf, Mistake> {
    let full = folder.join(path.get_ref());
    match full.metadata() {
        Ok(_) => Ok(full),
        Err(cause) => Err((
            path.span().start,
            format!("`{key}` names {}: {cause}", full.display()),
        )),
    }
}

fn duration(key: &str, value: &Any) -> Result<Option<Duration>, Mistake> {
    let Some(value) = value else { return Ok(None) };
    let cause = match value
        .get_ref()
        .as_str()
        .map(|text| humantime::parse_duration(text.trim()))
    {
        Some(Ok(duration)) if !duration.is_zero() && duration <= LONGEST => {
            return Ok(Some(duration));
        }
        Some(Ok(_)) => "it must be more than zero, and at most 100 years".into(),
        Some(Err(cause)) => cause.to_string(),
        None => "it needs quotes and a unit".into(),
    };
    Err((
        value.span().start,
        format!(
            "`{key}` takes a duration such as \"5m\", not {}: {cause}",
            value.get_ref()
        ),
    ))
}
