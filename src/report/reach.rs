//! The result of `reach`: which traffic takes which path.

use serde::Serialize;

use super::text::Page;
use super::{FORMAT_VERSION, Style, count};
use crate::analysis::{ReachResult, ReachedRoute, RouteEnd};
use crate::finding::TrafficSet;
use crate::formats::ofctl::Printer;
use crate::model::{Endpoint, Network, Switch};

#[derive(Debug, Serialize)]
pub(crate) struct ReachReport {
    version: u32,
    reachable: bool,
    paths: Vec<Path>,
    /// False if the search stopped at its limit.
    pub complete: bool,
}

#[derive(Debug, Serialize)]
struct Path {
    /// The ports by which the traffic enters each switch.
    hops: Vec<String>,
    /// The port by which the traffic leaves the network, if that is known.
    to: Option<String>,
    /// The unmodelled thing that the traffic meets at the last hop, if it meets one.
    unknown: Option<String>,
    traffic: Vec<TrafficSet>,
    packet: String,
}

impl Path {
    fn of(network: &Network, first_switch: &Switch, reached: ReachedRoute) -> Path {
        let entries = &reached.route.entries;
        let regions = reached.traffic.iter();
        let mut path = Path {
            hops: entries.iter().map(|&entry| network.label(entry)).collect(),
            to: None,
            unknown: None,
            traffic: regions
                .map(|region| TrafficSet::of(first_switch, region))
                .collect(),
            packet: Printer::default().packet(&reached.sample),
        };
        match reached.route.end {
            RouteEnd::Port(port) => {
                path.to = entries
                    .last()
                    .map(|&last| network.label(Endpoint { port, ..last }));
            }
            RouteEnd::Unknown(unmodelled) => path.unknown = Some(unmodelled),
        }
        path
    }

    fn heading(&self) -> String {
        let hops = self.hops.join(" -> ");
        match &self.to {
            Some(port) => format!("{hops}, out of {port}"),
            None => {
                let unknown = self.unknown.as_deref().unwrap_or_default();
                format!("{hops}, then unknown: it meets {unknown}")
            }
        }
    }
}

impl ReachReport {
    pub fn of(network: &Network, from: Endpoint, result: ReachResult) -> ReachReport {
        let switch = &network.switches[&from.dpid];
        let paths: Vec<Path> = result
            .routes
            .into_iter()
            .map(|route| Path::of(network, switch, route))
            .collect();
        ReachReport {
            version: FORMAT_VERSION,
            reachable: paths.iter().any(|path| path.to.is_some()),
            paths,
            complete: result.is_complete,
        }
    }

    pub fn text(&self, style: Style) -> String {
        let describe = if style.all {
            TrafficSet::in_full
        } else {
            TrafficSet::to_string
        };
        let mut page = Page::new(style);
        for path in &self.paths {
            page.line(path.heading());
            page.list("   |  ", path.traffic.iter().map(describe));
            page.line("");
        }
        page.line(self.conclusion());
        page.into_text()
    }

    fn conclusion(&self) -> String {
        let unknown = self.paths.iter().filter(|path| path.to.is_none()).count();
        let mut text = if self.reachable {
            format!(
                "traffic gets there by {}",
                count(self.paths.len() - unknown, "path")
            )
        } else if unknown == 0 && self.complete {
            "no traffic gets there".into()
        } else {
            "no traffic is known to get there".into()
        };
        if unknown > 0 {
            text += &format!("; {} could not be followed", count(unknown, "path"));
        }
        text
    }
}
