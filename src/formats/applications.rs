//! The TOML file that says which controller applications there are.

use std::path::Path;

use serde::Deserialize;
use toml::{Spanned, Value};

use super::listing::{self, Mistake, each};
use super::ofctl;
use crate::error::{Error, Result};
use crate::model::{Application, Applications, Network};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    app: Vec<Entry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    name: Spanned<String>,
    #[serde(alias = "cookie")]
    cookies: Option<Spanned<Value>>,
    targets: Option<Spanned<Value>>,
    interest: Option<Spanned<Value>>,
    #[serde(default, alias = "packet-in")]
    packet_in: bool,
    #[serde(alias = "intended-drops")]
    intended_drops: Option<Spanned<Value>>,
}

pub(crate) fn load(path: &Path, network: &Network) -> Result<Applications> {
    listing::load(path, |text| parse(text, network))
}

fn cookie(text: &str) -> Result<(u64, u64)> {
    let number = |text: &str| {
        ofctl::integer(text).map_err(|_| {
            Error::input(format!(
                "{text:?} is not a cookie; write VALUE or VALUE/MASK"
            ))
        })
    };
    match text.split_once('/') {
        Some((value, mask)) => Ok((number(value)?, number(mask)?)),
        None => Ok((number(text)?, u64::MAX)),
    }
}

pub(crate) fn parse(text: &str, network: &Network) -> Result<Applications, Mistake> {
    let mut list: Vec<Application> = Vec::new();
    for entry in listing::parse::<File>(text)?.app {
        let (at, name) = (entry.name.span().start, entry.name.into_inner());
        let application = Application {
            cookies: each(entry.cookies.as_ref(), cookie)?,
            targets: each(entry.targets.as_ref(), |name| {
                Ok(network.switch(name)?.dpid)
            })?
            .into_iter()
            .collect(),
            interest: each(entry.interest.as_ref(), ofctl::parse_packets)?,
            packet_in: entry.packet_in,
            intended_drops: each(entry.intended_drops.as_ref(), ofctl::parse_packets)?,
            name,
        };
        let clashes = |other: &&Application| {
            let is_shared = |&(a, a_mask): &(u64, u64)| {
                application
                    .cookies
                    .iter()
                    .any(|(b, b_mask)| (a ^ b) & a_mask & b_mask == 0)
            };
            other.name == application.name || other.cookies.iter().any(is_shared)
        };
        if let Some(other) = list.iter().find(clashes) {
            return Err((
                at,
                format!(
                    "this application shares its name or a cookie with {:?}",
                    other.name
                ),
            ));
        }
        if application.name.trim().is_empty()
            || application.cookies.is_empty() && application.targets.is_empty()
        {
            return Err((
                at,
                "an application needs a name, and `cookies` or `targets`".into(),
            ));
        }
        list.push(application);
    }
    Ok(Applications { list })
}
