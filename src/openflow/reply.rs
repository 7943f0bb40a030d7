//! What a switch sends to ofprobe.

use std::fmt;

use super::actions::{read_action, read_instructions};
use super::wire::{Decoded, Head, Malformed, Reader};
use super::{VERSION, kind, multipart, oxm};
use crate::header::Field;
use crate::model::{
    Bucket, Cookie, Group, GroupKind, Port, PortNo, Priority, Rule, RuleKey, TableId,
};

#[derive(Clone, Debug)]
pub(crate) enum Reply {
    Error(OfpError),
    PacketIn(PacketIn),
    /// One part of the answer to a query.
    Stats {
        stats: Stats,
        more: bool,
    },
    Barrier,
    /// A type that ofprobe does not use.
    Unused,
}

/// An OpenFlow error's type and code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct OfpError(pub u16, pub u16);

#[derive(Clone, Debug)]
pub(crate) struct PacketIn {
    pub cookie: Cookie,
    pub in_port: PortNo,
    /// No rule took the packet.
    pub unmatched: bool,
    pub frame: Vec<u8>,
}

#[derive(Clone, Debug)]
pub(crate) enum Stats {
    Flows(Vec<FlowStats>),
    /// What each port has transmitted, where it keeps count.
    PortCounters(Vec<(PortNo, Option<Counter>)>),
    MeterCounters(Vec<(u32, MeterCounter)>),
    Groups(Vec<(u32, Group)>),
    Ports(Vec<(PortNo, Port)>),
}

impl Stats {
    pub fn len(&self) -> usize {
        match self {
            Stats::Flows(entries) => entries.len(),
            Stats::PortCounters(entries) => entries.len(),
            Stats::MeterCounters(entries) => entries.len(),
            Stats::Groups(entries) => entries.len(),
            Stats::Ports(entries) => entries.len(),
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct FlowStats {
    pub rule: Rule,
    pub age: std::time::Duration,
    /// `None` where the switch keeps no count.
    pub packets: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Counter {
    pub packets: u64,
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct MeterCounter {
    /// The packets that the meter saw.
    pub packets: u64,
    /// The packets that one of its bands dropped or re-marked.
    pub band_packets: u64,
}

impl Counter {
    /// `None` if the counter was reset in between.
    pub fn since(self, before: Counter) -> Option<Counter> {
        Some(Counter {
            packets: self.packets.checked_sub(before.packets)?,
            bytes: self.bytes.checked_sub(before.bytes)?,
        })
    }
}

impl Reply {
    /// Decodes one whole message.
    pub fn decode(message: &[u8]) -> Result<Reply, Malformed> {
        let head = Head::of(message)?;
        let mut body = Reader(Reader(message).take(head.length)?);
        body.skip(Head::SIZE)?;
        Ok(match head.kind {
            kind::ERROR => Reply::Error(OfpError(body.u16()?, body.u16()?)),
            _ if head.version != VERSION => return Err(Malformed("it is not OpenFlow 1.3")),
            kind::PACKET_IN => {
                let (reason, cookie) = (body.skip(6)?.u8()?, Cookie(body.skip(1)?.u64()?));
                let in_port = PortNo(oxm::read_match(&mut body)?.cube.get(Field::InPort).0 as u32);
                let unmatched = reason == 0 && cookie.0 == u64::MAX;
                Reply::PacketIn(PacketIn {
                    cookie,
                    in_port,
                    unmatched,
                    frame: body.skip(2)?.0.to_vec(),
                })
            }
            kind::MULTIPART_REPLY => {
                let (kind, more) = (body.u16()?, body.u16()? & 1 == 1);
                let entries = body.skip(4)?;
                let stats = match kind {
                    multipart::FLOW => Stats::Flows(entries.all(read_flow)?),
                    multipart::PORT_STATS => Stats::PortCounters(entries.all(read_port_counter)?),
                    multipart::GROUP_DESC => Stats::Groups(entries.all(read_group)?),
                    multipart::METER => Stats::MeterCounters(entries.all(read_meter_counter)?),
                    multipart::PORT_DESC => Stats::Ports(entries.all(read_port)?),
                    _ => return Ok(Reply::Unused),
                };
                Reply::Stats { stats, more }
            }
            kind::BARRIER_REPLY => Reply::Barrier,
            _ => Reply::Unused,
        })
    }
}

/// Takes one entry of a flow dump off the front of `entries`: its rule, and its bytes.
pub(crate) fn flow_entry<'a>(entries: &mut &'a [u8]) -> Result<(Rule, &'a [u8]), Malformed> {
    let mut reader = Reader(entries);
    let rule = read_flow(&mut reader)?.rule;
    let entry;
    (entry, *entries) = entries.split_at(entries.len() - reader.0.len());
    Ok((rule, entry))
}

/// All ones stand for a counter that the switch does not keep.
fn counted(count: u64) -> Option<u64> {
    (count != u64::MAX).then_some(count)
}

fn read_flow(reader: &mut Reader) -> Decoded<FlowStats> {
    let mut entry = reader.sized(0)?;
    let table = entry.skip(2)?.u8()?;
    let age = std::time::Duration::new(entry.skip(1)?.u32()?.into(), entry.u32()?);
    let (priority, idle_timeout, hard_timeout, flags) =
        (entry.u16()?, entry.u16()?, entry.u16()?, entry.u16()?);
    let (cookie, packets) = (Cookie(entry.skip(4)?.u64()?), entry.u64()?);
    let key = RuleKey {
        table: TableId(table),
        priority: Priority(priority),
        matches: oxm::read_match(entry.skip(8)?)?,
    };
    let rule = Rule {
        key,
        instructions: read_instructions(entry)?,
        cookie,
        idle_timeout,
        hard_timeout,
        flags,
    };
    Ok(FlowStats {
        packets: counted(packets).filter(|_| rule.counts_packets()),
        age,
        rule,
    })
}

fn read_port_counter(reader: &mut Reader) -> Decoded<(PortNo, Option<Counter>)> {
    let mut entry = Reader(reader.take(112)?);
    let (port, packets, bytes) = (
        PortNo(entry.u32()?),
        entry.skip(12)?.u64()?,
        entry.skip(8)?.u64()?,
    );
    Ok((
        port,
        counted(packets)
            .zip(counted(bytes))
            .map(|(packets, bytes)| Counter { packets, bytes }),
    ))
}

fn read_meter_counter(reader: &mut Reader) -> Decoded<(u32, MeterCounter)> {
    let mut entry = reader.sized(4)?;
    let (id, seen) = (entry.u32()?, entry.skip(12)?.u64()?);
    let bands = entry.skip(16)?.all(|band| Reader(band.take(16)?).u64())?;
    Ok((
        id,
        MeterCounter {
            packets: seen,
            band_packets: bands.into_iter().fold(0, u64::wrapping_add),
        },
    ))
}

fn read_port(reader: &mut Reader) -> Decoded<(PortNo, Port)> {
    let mut entry = Reader(reader.take(64)?);
    let number = PortNo(entry.u32()?);
    let name = entry
        .skip(12)?
        .take(16)?
        .split(|&byte| byte == 0)
        .next()
        .unwrap_or_default();
    Ok((
        number,
        Port::from_flags(
            String::from_utf8_lossy(name).into_owned(),
            entry.u32()?,
            entry.u32()?,
        ),
    ))
}

fn read_group(reader: &mut Reader) -> Decoded<(u32, Group)> {
    let mut entry = reader.sized(0)?;
    let kinds = [
        GroupKind::All,
        GroupKind::Select,
        GroupKind::Indirect,
        GroupKind::FastFailover,
    ];
    let kind = *kinds
        .get(usize::from(entry.skip(2)?.u8()?))
        .ok_or(Malformed("a group is of an unknown type"))?;
    let id = entry.skip(1)?.u32()?;
    let buckets = entry.all(|reader| {
        let mut bucket = reader.sized(0)?;
        let (weight, port, group) = (bucket.skip(2)?.u16()?, PortNo(bucket.u32()?), bucket.u32()?);
        Ok(Bucket {
            weight: if kind == GroupKind::Select { weight } else { 0 },
            watch_port: (port != PortNo::ANY).then_some(port),
            watch_group: (group != u32::MAX).then_some(group),
            actions: bucket.skip(4)?.all(read_action)?,
        })
    })?;
    Ok((id, Group { kind, buckets }))
}

impl fmt::Display for OfpError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let meaning = match (self.0, self.1) {
            (0, _) => "the versions do not agree",
            (1, 5) | (5, 4) => "permission denied",
            (1, 10) => "this controller is a slave, and may change nothing",
            (1, _) => "bad request",
            (2, _) => "unsupported action",
            (3, _) => "unsupported instruction",
            (4, _) => "unsupported match",
            (5, 1) => "the flow table is full",
            (5, 2) => "no such table",
            (5, _) => "the flow was not accepted",
            _ => "refused",
        };
        write!(
            f,
            "{meaning} (OpenFlow error type {}, code {})",
            self.0, self.1
        )
    }
}
