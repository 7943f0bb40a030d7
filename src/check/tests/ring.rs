//! Three switches in a ring, with toy rules, and the walk of one packet through them.

use rand::prelude::*;

use super::helpers::network;
use super::toy_rule::{ADDRESSES, ToyRule, first_match, flows_of};
use crate::model::Network;

/// Port N leads to sN. Only s1 and s2 have edge ports.
pub const TOPOLOGY: &str = "
links = [['s1:2', 's2:1'], ['s1:3', 's3:1'], ['s2:3', 's3:2']]
switch = [
    {name = 's1', dpid = 1, ports = [8, 9]},
    {name = 's2', dpid = 2, ports = [8, 9]},
    {name = 's3', dpid = 3, ports = []},
]";
/// Stands for a rule without an output.
const NO_PORT: u8 = 0;
/// A port that no switch has.
const ABSENT_PORT: u8 = 7;
/// The edge port by which packets enter. No rule outputs to it.
pub const ENTRY_PORT: u8 = 8;
/// The edge port by which packets leave.
const EXIT_PORT: u8 = 9;

/// A packet as it enters a switch.
#[derive(Clone, Copy, PartialEq)]
pub struct Visit {
    pub switch: u8,
    pub in_port: u8,
    pub address: u8,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum End {
    Delivered,
    Dropped,
    /// The rule outputs to the ingress port.
    TurnedBack,
    /// No rule matches.
    Missed,
    AbsentPort,
    /// The packet comes back to the visit with this index.
    Looped(usize),
}

/// The path of one packet.
pub struct Walk<'a> {
    pub visits: Vec<Visit>,
    /// The rule at each visit. The last visit has none if it ends in a miss.
    pub rules: Vec<&'a ToyRule>,
    pub end: End,
}

pub struct Ring {
    /// The tables of s1, s2 and s3, each by falling priority.
    pub tables: [Vec<ToyRule>; 3],
}

impl Ring {
    pub fn random(random: &mut StdRng) -> Ring {
        Ring {
            tables: [1, 2, 3].map(|switch| random_table(switch, random)),
        }
    }

    pub fn table(&self, switch: u8) -> &[ToyRule] {
        &self.tables[usize::from(switch) - 1]
    }

    pub fn network(&self) -> Network {
        network(TOPOLOGY, &self.flows())
    }

    /// Returns all tables as text, for the message of a failed assertion.
    pub fn text(&self) -> String {
        self.flows().join("\n")
    }

    fn flows(&self) -> Vec<String> {
        self.tables.iter().map(|table| flows_of(table)).collect()
    }

    pub fn walk(&self, switch: u8, in_port: u8, address: u8) -> Walk<'_> {
        let mut visit = Visit {
            switch,
            in_port,
            address,
        };
        let mut visits = Vec::new();
        let mut rules = Vec::new();
        let end = loop {
            if let Some(index) = visits.iter().position(|&earlier| earlier == visit) {
                break End::Looped(index);
            }
            visits.push(visit);
            let Some(rule) = first_match(self.table(visit.switch), visit.address) else {
                break End::Missed;
            };
            rules.push(rule);
            visit = match rule.outputs.first() {
                None => break End::Dropped,
                Some(&port) if port == visit.in_port => break End::TurnedBack,
                Some(&EXIT_PORT) => break End::Delivered,
                Some(&ABSENT_PORT) => break End::AbsentPort,
                Some(&next) => Visit {
                    switch: next,
                    in_port: visit.switch,
                    address: rule.write.unwrap_or(visit.address),
                },
            };
        };
        Walk { visits, rules, end }
    }

    /// Returns the walk of every packet that can enter by an edge port.
    pub fn walks_from_edge(&self) -> Vec<Walk<'_>> {
        let mut walks = Vec::new();
        for switch in [1, 2] {
            walks.extend(ADDRESSES.map(|address| self.walk(switch, ENTRY_PORT, address)));
        }
        walks
    }
}

fn random_table(switch: u8, random: &mut StdRng) -> Vec<ToyRule> {
    // A port that is listed more often is chosen more often.
    const PORTS: [u8; 13] = [
        NO_PORT,
        1,
        1,
        1,
        2,
        2,
        2,
        3,
        3,
        3,
        EXIT_PORT,
        EXIT_PORT,
        ABSENT_PORT,
    ];
    let mut table = Vec::new();
    for index in 0..3 {
        let ports = PORTS
            .into_iter()
            .filter(|&port| port != switch && (port, switch) != (EXIT_PORT, 3));
        let outputs = match ports.choose(random) {
            None | Some(NO_PORT) => Vec::new(),
            Some(port) => vec![port],
        };
        let number = usize::from(switch) * 10 + index;
        table.push(ToyRule::random(number, 9 - index as u16, outputs, random));
    }
    table
}
