//! Rules as plain numbers, so that brute force shares no code with the checks.

use std::collections::BTreeSet;
use std::ops::Range;

use rand::prelude::*;

use crate::finding::{Finding, Rule};

/// The destination addresses that are tried: the last three bits of 10.0.0.0/29.
pub const ADDRESSES: Range<u8> = 0..8;

/// A packet as it enters or leaves a switch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Packet {
    pub port: u8,
    pub address: u8,
}

#[derive(Clone, Debug)]
pub struct ToyRule {
    /// Identifies the rule. It is the low byte of the rule's cookie.
    pub number: usize,
    /// The rule's application, 1 or 2. It is the second byte of the cookie.
    pub owner: usize,
    pub priority: u16,
    pub in_port: Option<u8>,
    /// With `mask`, the addresses that the rule matches.
    pub value: u8,
    pub mask: u8,
    /// An address that the rule writes before its outputs.
    pub write: Option<u8>,
    pub outputs: Vec<u8>,
}

impl ToyRule {
    pub fn random(number: usize, priority: u16, outputs: Vec<u8>, random: &mut StdRng) -> ToyRule {
        let mask = random.random_range(ADDRESSES);
        let mut write = None;
        if !outputs.is_empty() && random.random_ratio(1, 5) {
            write = Some(random.random_range(ADDRESSES));
        }
        ToyRule {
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

    pub fn matches_address(&self, address: u8) -> bool {
        address & self.mask == self.value
    }

    pub fn matches(&self, packet: Packet) -> bool {
        self.matches_address(packet.address) && self.in_port.is_none_or(|port| port == packet.port)
    }

    /// Returns the copies that the rule outputs for a packet.
    pub fn copies(&self, packet: Packet) -> BTreeSet<Packet> {
        let address = self.write.unwrap_or(packet.address);
        let ports = self.outputs.iter().filter(|&&port| port != packet.port);
        ports.map(|&port| Packet { port, address }).collect()
    }

    /// Returns the match on the address, in ovs-ofctl syntax.
    pub fn address_match(&self) -> String {
        format!(
            "ip,nw_dst=10.0.0.{}/255.255.255.{}",
            self.value,
            248 + self.mask
        )
    }

    fn text(&self) -> String {
        let mut matches = self.address_match();
        if let Some(port) = self.in_port {
            matches += &format!(",in_port={port}");
        }
        let mut actions = Vec::new();
        if let Some(address) = self.write {
            actions.push(format!("mod_nw_dst:10.0.0.{address}"));
        }
        actions.extend(self.outputs.iter().map(u8::to_string));
        let cookie = (self.owner << 8) | self.number;
        let priority = self.priority;
        format!(
            "cookie={cookie},priority={priority},{matches} actions={}\n",
            actions.join(",")
        )
    }
}

/// Returns a table in ovs-ofctl syntax.
pub fn flows_of(table: &[ToyRule]) -> String {
    table.iter().map(ToyRule::text).collect()
}

/// Returns the first rule of a table that matches an address.
pub fn first_match(table: &[ToyRule], address: u8) -> Option<&ToyRule> {
    table.iter().find(|rule| rule.matches_address(address))
}

/// Returns the number of the toy rule that a finding names.
pub fn number(rule: &Rule) -> usize {
    usize::from_str_radix(&rule.cookie[2..], 16).unwrap() & 0xff
}

/// Returns the number of the toy rule that a finding is about.
pub fn subject(finding: &Finding) -> usize {
    number(finding.rule.as_ref().unwrap())
}
