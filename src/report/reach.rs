//! Sets of traffic as a few matches, and the paths that they take.

use std::fmt;

use serde::Serialize;

use super::text::Page;
use super::{FORMAT_VERSION, Style, count};
use crate::analysis::{ReachResult, ReachedRoute, RouteEnd};
use crate::formats::ofctl::Printer;
use crate::forward::Region;
use crate::header::Cube;
use crate::model::{Endpoint, Network, Switch};

/// How many exceptions one line names.
const EXCEPTIONS_SHOWN: usize = 3;

/// A match, less some others.
#[derive(Debug, Serialize)]
pub(crate) struct TrafficSet {
    #[serde(rename = "match")]
    matches: String,
    except: Vec<String>,
}

impl TrafficSet {
    pub fn of(switch: &Switch, region: &Region) -> TrafficSet {
        let print = |cube: &Cube| Printer::of(switch).matches(&cube.clone().into());
        TrafficSet {
            matches: print(&region.inside),
            except: region.exceptions().iter().map(print).collect(),
        }
    }

    fn text(&self, most: usize) -> String {
        let matches = if self.matches.is_empty() {
            "everything"
        } else {
            &self.matches
        };
        let (shown, rest) = self.except.split_at(self.except.len().min(most));
        let narrowing = |hole: &String| {
            let new: Vec<&str> = hole
                .split(',')
                .filter(|condition| !matches.split(',').any(|own| own == *condition))
                .collect();
            new.join(",")
        };
        match (
            shown
                .iter()
                .map(narrowing)
                .collect::<Vec<_>>()
                .join(" and "),
            rest.len(),
        ) {
            _ if shown.is_empty() => matches.into(),
            (shown, 0) => format!("{matches} except {shown}"),
            (shown, more) => format!("{matches} except {shown} and {more} more"),
        }
    }
}

impl fmt::Display for TrafficSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text(EXCEPTIONS_SHOWN))
    }
}

#[derive(Debug, Serialize)]
struct Path {
    /// The ports by which it enters each switch.
    hops: Vec<String>,
    /// The port by which it leaves. Null if it meets `unknown` at the last hop.
    to: Option<String>,
    unknown: Option<String>,
    traffic: Vec<TrafficSet>,
    packet: String,
}

#[derive(Debug, Serialize)]
pub(crate) struct ReachReport {
    version: u32,
    reachable: bool,
    paths: Vec<Path>,
    /// False if the search stopped at its limit.
    pub complete: bool,
}

impl ReachReport {
    pub fn of(
        network: &Network,
        from: Endpoint,
        ReachResult {
            routes: reached,
            is_complete: complete,
        }: ReachResult,
    ) -> ReachReport {
        let switch = &network.switches[&from.dpid];
        let path = |ReachedRoute {
                        route,
                        traffic,
                        sample,
                    }| Path {
            hops: route
                .entries
                .iter()
                .map(|&entry| network.label(entry))
                .collect(),
            to: route
                .entries
                .last()
                .zip(match route.end {
                    RouteEnd::Port(port) => Some(port),
                    RouteEnd::Unknown(_) => None,
                })
                .map(|(&last, port)| network.label(Endpoint { port, ..last })),
            unknown: match route.end {
                RouteEnd::Port(_) => None,
                RouteEnd::Unknown(what) => Some(what),
            },
            traffic: traffic
                .iter()
                .map(|region| TrafficSet::of(switch, region))
                .collect(),
            packet: Printer::default().packet(&sample),
        };
        let paths: Vec<Path> = reached.into_iter().map(path).collect();
        ReachReport {
            version: FORMAT_VERSION,
            reachable: paths.iter().any(|path| path.to.is_some()),
            paths,
            complete,
        }
    }

    pub fn text(&self, style: Style) -> String {
        let mut page = Page::new(style);
        for path in &self.paths {
            let end = path.to.as_ref().map_or_else(
                || {
                    format!(
                        "then unknown: it meets {}",
                        path.unknown.as_deref().unwrap_or_default()
                    )
                },
                |to| format!("out of {to}"),
            );
            page.line(format!("{}, {end}", path.hops.join(" -> ")));
            page.list(
                "   |  ",
                path.traffic.iter().map(|set| {
                    set.text(if style.all {
                        usize::MAX
                    } else {
                        EXCEPTIONS_SHOWN
                    })
                }),
            );
            page.line("");
        }
        let unknown = self.paths.iter().filter(|path| path.to.is_none()).count();
        let found = if self.reachable {
            format!(
                "traffic gets there by {}",
                count(self.paths.len() - unknown, "path")
            )
        } else if unknown == 0 && self.complete {
            "no traffic gets there".into()
        } else {
            "no traffic is known to get there".into()
        };
        page.line(if unknown == 0 {
            found
        } else {
            format!("{found}; {} could not be followed", count(unknown, "path"))
        });
        page.into_text()
    }
}
