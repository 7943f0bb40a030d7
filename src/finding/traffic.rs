//! A set of packets, written as a match and its exceptions.

use std::fmt;

use serde::Serialize;

use crate::formats::ofctl::Printer;
use crate::forward::Region;
use crate::header::Cube;
use crate::model::Switch;

/// How many exceptions the short form names.
const EXCEPTIONS_SHOWN: usize = 3;

/// A match without some other matches. `Display` gives a short form.
#[derive(Debug, Serialize)]
pub(crate) struct TrafficSet {
    #[serde(rename = "match")]
    matches: String,
    except: Vec<String>,
}

impl TrafficSet {
    pub fn of(switch: &Switch, region: &Region) -> TrafficSet {
        let exceptions = region.exceptions();
        TrafficSet {
            matches: print(switch, &region.inside),
            except: exceptions.iter().map(|cube| print(switch, cube)).collect(),
        }
    }

    /// Returns the form that names every exception.
    pub fn in_full(&self) -> String {
        self.text(usize::MAX)
    }

    fn text(&self, max_exceptions: usize) -> String {
        let matches = if self.matches.is_empty() {
            "everything"
        } else {
            &self.matches
        };
        if self.except.is_empty() {
            return matches.into();
        }
        let shown: Vec<String> = self
            .except
            .iter()
            .take(max_exceptions)
            .map(|exception| without_conditions_of(matches, exception))
            .collect();
        let mut text = format!("{matches} except {}", shown.join(" and "));
        if shown.len() < self.except.len() {
            text += &format!(" and {} more", self.except.len() - shown.len());
        }
        text
    }
}

impl fmt::Display for TrafficSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text(EXCEPTIONS_SHOWN))
    }
}

fn print(switch: &Switch, cube: &Cube) -> String {
    Printer::of(switch).matches(&cube.clone().into())
}

/// Shortens an exception by leaving out the conditions that the match has stated already.
fn without_conditions_of(matches: &str, exception: &str) -> String {
    let conditions: Vec<&str> = exception
        .split(',')
        .filter(|condition| !matches.split(',').any(|stated| stated == *condition))
        .collect();
    conditions.join(",")
}
