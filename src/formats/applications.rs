//! Reads the TOML file that lists the controller applications.

use std::path::Path;

use serde::Deserialize;
use toml::{Spanned, Value};

use super::ofctl;
use super::toml_file::{self, ParseError, parse_list};
use crate::error::{Error, Result};
use crate::model::{Application, Applications, Network};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ApplicationsFile {
    app: Vec<AppSection>,
}

/// The keys of one `[[app]]`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct AppSection {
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
    toml_file::load(path, |text| parse(text, network))
}

pub(crate) fn parse(text: &str, network: &Network) -> Result<Applications, ParseError> {
    let file: ApplicationsFile = toml_file::parse(text)?;
    let mut list: Vec<Application> = Vec::new();
    for section in &file.app {
        let application = parse_application(section, network)?;
        if let Some(other) = list.iter().find(|other| clashes(&application, other)) {
            let cause = format!(
                "this application shares its name or a cookie with {:?}",
                other.name
            );
            return Err(ParseError::at(&section.name, cause));
        }
        let owns_nothing = application.cookies.is_empty() && application.targets.is_empty();
        if application.name.trim().is_empty() || owns_nothing {
            let cause = "an application needs a name, and `cookies` or `targets`";
            return Err(ParseError::at(&section.name, cause));
        }
        list.push(application);
    }
    Ok(Applications { list })
}

fn parse_application(section: &AppSection, network: &Network) -> Result<Application, ParseError> {
    let cookies = parse_list(section.cookies.as_ref(), parse_cookie)?;
    let targets = parse_list(section.targets.as_ref(), |name| {
        Ok(network.switch(name)?.dpid)
    })?;
    Ok(Application {
        name: section.name.get_ref().clone(),
        cookies,
        targets: targets.into_iter().collect(),
        interest: parse_list(section.interest.as_ref(), ofctl::parse_packets)?,
        packet_in: section.packet_in,
        intended_drops: parse_list(section.intended_drops.as_ref(), ofctl::parse_packets)?,
    })
}

/// Parses `VALUE` or `VALUE/MASK`, and returns the value and the mask.
fn parse_cookie(text: &str) -> Result<(u64, u64)> {
    match text.split_once('/') {
        Some((value, mask)) => Ok((parse_cookie_part(value)?, parse_cookie_part(mask)?)),
        None => Ok((parse_cookie_part(text)?, u64::MAX)),
    }
}

fn parse_cookie_part(text: &str) -> Result<u64> {
    ofctl::integer(text).map_err(|_| {
        Error::input(format!(
            "{text:?} is not a cookie; write VALUE or VALUE/MASK"
        ))
    })
}

/// Returns whether two applications have the same name, or some cookie belongs to both.
fn clashes(first: &Application, second: &Application) -> bool {
    for (value, mask) in &first.cookies {
        for (other_value, other_mask) in &second.cookies {
            if (value ^ other_value) & mask & other_mask == 0 {
                return true;
            }
        }
    }
    first.name == second.name
}
