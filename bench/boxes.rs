//! Five-tuple rules as plain integers, sharing no code with ofprobe: the baseline for planning, and its oracle.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

/// From the top: protocol, source, destination, source port, destination port.
#[derive(Clone, Copy, Default)]
pub struct Box5 {
    value: u128,
    mask: u128,
}

pub struct Flow {
    pub priority: u64,
    pub matches: Box5,
    pub actions: String,
}

impl Box5 {
    pub fn holds(self, point: u128) -> bool {
        point & self.mask == self.value
    }

    fn overlaps(self, other: Box5) -> bool {
        (self.value ^ other.value) & self.mask & other.mask == 0
    }

    /// Adds what is left of this box without another, as disjoint boxes.
    fn subtract(mut self, other: Box5, pieces: &mut Vec<Box5>) {
        while let Some(top) = (other.mask & !self.mask).checked_ilog2() {
            let bit = 1 << top;
            self.mask |= bit;
            pieces.push(Box5 {
                value: self.value | !other.value & bit,
                ..self
            });
            self.value |= other.value & bit;
        }
    }
}

/// The point of an untagged IPv4 frame.
pub fn point(frame: &[u8]) -> u128 {
    let bytes = frame[23..24].iter().chain(&frame[26..38]);
    bytes.fold(0, |point, &byte| point << 8 | u128::from(byte))
}

/// Highest priority first.
pub fn parse(text: &str) -> Vec<Flow> {
    let number = |text: &str| {
        text.strip_prefix("0x")
            .map_or_else(|| text.parse(), |hex| u128::from_str_radix(hex, 16))
            .unwrap()
    };
    let address = |text: &str| u128::from(text.parse::<Ipv4Addr>().unwrap().to_bits());
    let flow = |line: &str| {
        let (head, actions) = line.split_once(" actions=").unwrap();
        let mut flow = Flow {
            priority: 32768,
            matches: Box5::default(),
            actions: actions.into(),
        };
        for (name, text) in head
            .split(',')
            .map(|item| item.split_once('=').unwrap_or((item, "")))
        {
            let (value, mask) = text
                .split_once('/')
                .map_or((text, None), |(value, mask)| (value, Some(mask)));
            let address_mask = |mask: &str| {
                if mask.contains('.') {
                    address(mask)
                } else {
                    !(0xffff_ffff >> number(mask))
                }
            };
            let (value, mask, shift) = match name {
                "priority" => {
                    flow.priority = number(value) as u64;
                    continue;
                }
                "ip" => continue,
                "icmp" => (1, 0xff, 96),
                "tcp" => (6, 0xff, 96),
                "udp" => (17, 0xff, 96),
                "nw_proto" => (number(value), 0xff, 96),
                "nw_src" | "nw_dst" => (
                    address(value),
                    mask.map_or(!0, address_mask) & 0xffff_ffff,
                    if name == "nw_src" { 64 } else { 32 },
                ),
                "tp_src" | "tp_dst" => (
                    number(value),
                    mask.map_or(0xffff, number),
                    if name == "tp_src" { 16 } else { 0 },
                ),
                _ => panic!("{line}"),
            };
            flow.matches.value |= (value & mask) << shift;
            flow.matches.mask |= mask << shift;
        }
        flow
    };
    let mut flows: Vec<Flow> = text.lines().map(flow).collect();
    flows.sort_by_key(|flow| std::cmp::Reverse(flow.priority));
    flows
}

/// Plain linear subtraction: each earlier rule that overlaps is taken out of an explicit list of
/// boxes. Gives a point for each rule that has any left, for as many rules as there is time for.
pub fn witnesses(flows: &[Flow], patience: Duration) -> Vec<Option<u128>> {
    let started = Instant::now();
    let witness = |(at, flow): (usize, &Flow)| {
        let (mut left, mut pieces) = (vec![flow.matches], Vec::new());
        for above in flows[..at]
            .iter()
            .map(|flow| flow.matches)
            .filter(|above| above.overlaps(flow.matches))
        {
            left.retain(|part| {
                !part.overlaps(above) || {
                    part.subtract(above, &mut pieces);
                    false
                }
            });
            left.append(&mut pieces);
            if left.len() > 10_000 && started.elapsed() > patience {
                return None;
            }
        }
        Some(left.first().map(|part| part.value))
    };
    flows.iter().enumerate().map_while(witness).collect()
}
