//! Every class against its definition, by trying each packet of a small header space.

mod examples;
mod networks;
mod policies;
mod tables;

use std::collections::BTreeSet;

use rand::prelude::*;

use super::*;
use crate::finding::{Commands, Finding, Kind, Severity};
use crate::formats::{applications, folder};
use crate::model::{Dpid, Network};

/// The last bits of 10.0.0.0/29.
const ADDRESSES: std::ops::Range<u8> = 0..8;

/// A rule as plain numbers, so that brute force shares no code with the analysis. Its cookie is its
/// owner times 0x100, plus a number of its own.
#[derive(Clone, Debug)]
struct Toy {
    number: usize,
    owner: usize,
    priority: u16,
    in_port: Option<u8>,
    value: u8,
    mask: u8,
    /// A new address, written before the outputs.
    write: Option<u8>,
    outputs: Vec<u8>,
}

impl Toy {
    fn random(number: usize, priority: u16, outputs: Vec<u8>, random: &mut StdRng) -> Toy {
        let mask = random.random_range(ADDRESSES);
        let write = (!outputs.is_empty() && random.random_ratio(1, 5))
            .then(|| random.random_range(ADDRESSES));
        Toy {
            number,
            owner: random.random_range(1..=2),
            priority,
            in_port: None,
            value: random.random_range(ADDRESSES) & mask,
            mask,
            write,
            outputs,
        }
    }

    fn has(&self, address: u8) -> bool {
        address & self.mask == self.value
    }

    fn matches(&self, (port, address): (u8, u8)) -> bool {
        self.has(address) && self.in_port.is_none_or(|own| own == port)
    }

    fn copies(&self, (in_port, address): (u8, u8)) -> BTreeSet<(u8, u8)> {
        self.outputs
            .iter()
            .filter(|&&port| port != in_port)
            .map(|&port| (port, self.write.unwrap_or(address)))
            .collect()
    }

    fn packets(&self) -> String {
        format!(
            "ip,nw_dst=10.0.0.{}/255.255.255.{}",
            self.value,
            248 + self.mask
        )
    }

    fn text(&self) -> String {
        let write = self
            .write
            .map(|address| format!("mod_nw_dst:10.0.0.{address}"));
        let actions: Vec<String> = write
            .into_iter()
            .chain(self.outputs.iter().map(u8::to_string))
            .collect();
        let port = self
            .in_port
            .map(|port| format!(",in_port={port}"))
            .unwrap_or_default();
        format!(
            "cookie={},priority={},{}{port} actions={}\n",
            self.owner << 8 | self.number,
            self.priority,
            self.packets(),
            actions.join(",")
        )
    }
}

fn number(rule: &crate::finding::Rule) -> usize {
    usize::from_str_radix(&rule.cookie[2..], 16).unwrap() & 0xff
}

fn network(topology: &str, flows: &[String]) -> Network {
    let names: Vec<String> = (1..=flows.len())
        .map(|number| format!("s{number}.flows"))
        .collect();
    let files = names
        .iter()
        .zip(flows)
        .map(|(name, flows)| (&name[..], &flows[..]));
    folder::from_files(
        "net",
        &Vec::from_iter(files.chain([("topology.toml", topology)])),
    )
    .unwrap()
}

fn findings_with(network: &Network, context: CheckContext) -> Vec<Finding> {
    let commands = Commands {
        sweep: String::new(),
        trace: String::new(),
    };
    let checked = check(
        network,
        &context,
        &FindingFilter {
            lists_notes: true,
            ..FindingFilter::default()
        },
        &commands,
    );
    assert!(
        !checked.is_cut_short
            && checked
                .findings
                .iter()
                .all(|finding| !finding.packet.is_empty())
    );
    checked.findings
}

fn findings(network: &Network, apps: &str) -> Vec<Finding> {
    let applications = (!apps.is_empty()).then(|| applications::parse(apps, network).unwrap());
    findings_with(
        network,
        CheckContext {
            applications,
            ..CheckContext::default()
        },
    )
}

/// So that a class cannot agree with brute force by never occurring.
fn assert_each_occurs(seen: &[Kind], kinds: &[Kind]) {
    for kind in kinds {
        assert!(
            seen.iter().filter(|other| *other == kind).count() >= 3,
            "too few cases of {kind:?}"
        );
    }
}
