//! Five-tuple rules as plain integers, sharing no code with ofprobe: the baseline for planning, and
//! its oracle.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

/// The lowest bit of each field within a [`Box5`].
const PROTOCOL: u32 = 96;
const SOURCE: u32 = 64;
const DESTINATION: u32 = 32;
const SOURCE_PORT: u32 = 16;
const DESTINATION_PORT: u32 = 0;

/// A set of five-tuples, as a value and a mask.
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
    fn fix(&mut self, field: u32, value: u128, mask: u128) {
        self.value |= (value & mask) << field;
        self.mask |= mask << field;
    }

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

fn number(text: &str) -> u128 {
    match text.strip_prefix("0x") {
        Some(digits) => u128::from_str_radix(digits, 16).unwrap(),
        None => text.parse().unwrap(),
    }
}

fn address(text: &str) -> u128 {
    text.parse::<Ipv4Addr>().unwrap().to_bits().into()
}

/// Reads a dotted mask or a prefix length.
fn address_mask(text: Option<&str>) -> u128 {
    const ALL: u128 = 0xffff_ffff;
    match text {
        None => ALL,
        Some(dotted) if dotted.contains('.') => address(dotted),
        Some(length) => ALL & !(ALL >> number(length)),
    }
}

fn parse_flow(line: &str) -> Flow {
    let (conditions, actions) = line.split_once(" actions=").unwrap();
    let mut priority = 32768;
    let mut matches = Box5::default();
    for condition in conditions.split(',') {
        let (name, text) = condition.split_once('=').unwrap_or((condition, ""));
        let (value, mask) = match text.split_once('/') {
            Some((value, mask)) => (value, Some(mask)),
            None => (text, None),
        };
        match name {
            "priority" => priority = number(value) as u64,
            "ip" => {}
            "icmp" => matches.fix(PROTOCOL, 1, 0xff),
            "tcp" => matches.fix(PROTOCOL, 6, 0xff),
            "udp" => matches.fix(PROTOCOL, 17, 0xff),
            "nw_proto" => matches.fix(PROTOCOL, number(value), 0xff),
            "nw_src" => matches.fix(SOURCE, address(value), address_mask(mask)),
            "nw_dst" => matches.fix(DESTINATION, address(value), address_mask(mask)),
            "tp_src" => matches.fix(SOURCE_PORT, number(value), mask.map_or(0xffff, number)),
            "tp_dst" => matches.fix(DESTINATION_PORT, number(value), mask.map_or(0xffff, number)),
            _ => panic!("{line}"),
        }
    }
    Flow {
        priority,
        matches,
        actions: actions.into(),
    }
}

/// Reads flows, and sorts them by falling priority.
pub fn parse(text: &str) -> Vec<Flow> {
    let mut flows: Vec<Flow> = text.lines().map(parse_flow).collect();
    flows.sort_by_key(|flow| std::cmp::Reverse(flow.priority));
    flows
}

/// Plain linear subtraction: each earlier rule that overlaps is taken out of an explicit list of
/// boxes. Gives a point for each rule that has any left, for as many rules as there is time for.
pub fn witnesses(flows: &[Flow], timeout: Duration) -> Vec<Option<u128>> {
    let started = Instant::now();
    let mut points = Vec::new();
    for (index, flow) in flows.iter().enumerate() {
        let mut left = vec![flow.matches];
        let mut pieces = Vec::new();
        for above in &flows[..index] {
            if !above.matches.overlaps(flow.matches) {
                continue;
            }
            for part in left.extract_if(.., |part| part.overlaps(above.matches)) {
                part.subtract(above.matches, &mut pieces);
            }
            left.append(&mut pieces);
            if left.len() > 10_000 && started.elapsed() > timeout {
                return points;
            }
        }
        points.push(left.first().map(|part| part.value));
    }
    points
}
