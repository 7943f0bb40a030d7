//! Decodes replies, and the flow requests that the lab's proxy has to understand.

use std::time::Duration;

use super::actions::{read_actions, read_instructions};
use super::constants::{
    ALL_TABLES, ANY_GROUP, NO_COOKIE, NOT_COUNTED, REASON_NO_MATCH, REPLY_MORE, VERSION,
    group_type, kind, multipart, size,
};
use crate::header::Field;
use crate::model::{
    Bucket, Cookie, Group, GroupKind, Port, PortNo, Priority, Rule, RuleKey, TableId,
};
use crate::openflow::error::OfpError;
use crate::openflow::oxm;
use crate::openflow::reply::{Counter, FlowStats, MeterCounter, PacketIn, Reply, Stats};
use crate::openflow::request::FlowFilter;
use crate::openflow::wire::{Decoded, Head, Malformed, Reader};

impl Reply {
    /// Decodes one whole message.
    pub fn decode(message: &[u8]) -> Result<Reply, Malformed> {
        let head = Head::of(message)?;
        let mut body = Reader::new(Reader::new(message).take(head.length)?);
        body.take(Head::SIZE)?;
        // An error is read in any version, since it may say that the versions do not agree.
        if head.kind == kind::ERROR {
            let error_type = body.u16()?;
            let code = body.u16()?;
            return Ok(Reply::Error(OfpError(error_type, code)));
        }
        if head.version != VERSION {
            return Err(Malformed("it is not OpenFlow 1.3"));
        }
        match head.kind {
            kind::PACKET_IN => read_packet_in(body).map(Reply::PacketIn),
            kind::MULTIPART_REPLY => read_multipart_reply(body),
            kind::BARRIER_REPLY => Ok(Reply::Barrier),
            _ => Ok(Reply::Unused),
        }
    }
}

impl FlowFilter {
    /// Decodes the body of a flow request or an aggregate request: `ofp_flow_stats_request`.
    pub fn decode(body: &[u8]) -> Result<FlowFilter, Malformed> {
        let mut body = Reader::new(body);
        let table = body.u8()?;
        body.padding(3)?;
        body.skip::<u32>()?; // out_port
        body.skip::<u32>()?; // out_group
        body.padding(4)?;
        Ok(FlowFilter {
            table: (table != ALL_TABLES).then_some(TableId(table)),
            cookie: Cookie(body.u64()?),
            cookie_mask: body.u64()?,
            inside: oxm::read_match(&mut body)?.cube,
        })
    }
}

/// Takes one entry of a flow dump off the front of `entries`, and returns its rule and its bytes.
pub(crate) fn flow_entry<'a>(entries: &mut &'a [u8]) -> Result<(Rule, &'a [u8]), Malformed> {
    let mut reader = Reader::new(entries);
    let rule = read_flow(&mut reader)?.rule;
    let bytes = &entries[..entries.len() - reader.rest().len()];
    *entries = reader.rest();
    Ok((rule, bytes))
}

/// Reads the body of an `ofp_packet_in`.
fn read_packet_in(mut body: Reader) -> Decoded<PacketIn> {
    body.skip::<u32>()?; // buffer_id
    body.skip::<u16>()?; // total_len
    let reason = body.u8()?;
    body.skip::<u8>()?; // table_id
    let cookie = body.u64()?;
    let (in_port, _mask) = oxm::read_match(&mut body)?.cube.get(Field::InPort);
    body.padding(2)?;
    Ok(PacketIn {
        cookie: Cookie(cookie),
        in_port: PortNo(in_port as u32),
        unmatched: reason == REASON_NO_MATCH && cookie == NO_COOKIE,
        frame: body.rest().to_vec(),
    })
}

/// Reads the body of an `ofp_multipart_reply`.
fn read_multipart_reply(mut body: Reader) -> Decoded<Reply> {
    let multipart_type = body.u16()?;
    let flags = body.u16()?;
    body.padding(4)?;
    let stats = match multipart_type {
        multipart::FLOW => Stats::Flows(body.all(read_flow)?),
        multipart::PORT_STATS => Stats::PortCounters(body.all(read_port_counter)?),
        multipart::GROUP_DESC => Stats::Groups(body.all(read_group)?),
        multipart::METER => Stats::MeterCounters(body.all(read_meter_counter)?),
        multipart::PORT_DESC => Stats::Ports(body.all(read_port)?),
        _ => return Ok(Reply::Unused),
    };
    Ok(Reply::Stats {
        stats,
        more: flags & REPLY_MORE != 0,
    })
}

/// Reads an `ofp_flow_stats`.
fn read_flow(reader: &mut Reader) -> Decoded<FlowStats> {
    let mut entry = reader.length_prefixed()?;
    let table = TableId(entry.u8()?);
    entry.padding(1)?;
    let seconds = entry.u32()?;
    let nanoseconds = entry.u32()?;
    let priority = Priority(entry.u16()?);
    let idle_timeout = entry.u16()?;
    let hard_timeout = entry.u16()?;
    let flags = entry.u16()?;
    entry.padding(4)?;
    let cookie = Cookie(entry.u64()?);
    let packets = entry.u64()?;
    entry.skip::<u64>()?; // byte_count
    let matches = oxm::read_match(&mut entry)?;
    let rule = Rule {
        key: RuleKey {
            table,
            priority,
            matches,
        },
        instructions: read_instructions(entry)?,
        cookie,
        idle_timeout,
        hard_timeout,
        flags,
    };
    let is_counted = packets != NOT_COUNTED && rule.counts_packets();
    Ok(FlowStats {
        rule,
        age: Duration::new(seconds.into(), nanoseconds),
        packets: is_counted.then_some(packets),
    })
}

/// Reads the transmit counters of an `ofp_port_stats`.
fn read_port_counter(reader: &mut Reader) -> Decoded<(PortNo, Option<Counter>)> {
    let mut entry = Reader::new(reader.take(size::PORT_STATS)?);
    let port = PortNo(entry.u32()?);
    entry.padding(4)?;
    entry.skip::<u64>()?; // rx_packets
    let packets = entry.u64()?;
    entry.skip::<u64>()?; // rx_bytes
    let bytes = entry.u64()?;
    let is_counted = packets != NOT_COUNTED && bytes != NOT_COUNTED;
    Ok((port, is_counted.then_some(Counter { packets, bytes })))
}

/// Reads an `ofp_meter_stats`, in which the length follows the meter's id.
fn read_meter_counter(reader: &mut Reader) -> Decoded<(u32, MeterCounter)> {
    let mut entry = reader.sized(size_of::<u32>())?;
    let id = entry.u32()?;
    entry.skip::<u16>()?; // len
    entry.padding(6)?;
    entry.skip::<u32>()?; // flow_count
    let packets = entry.u64()?;
    entry.skip::<u64>()?; // byte_in_count
    entry.skip::<u32>()?; // duration_sec
    entry.skip::<u32>()?; // duration_nsec
    let mut band_packets: u64 = 0;
    while !entry.is_empty() {
        let mut band = Reader::new(entry.take(size::METER_BAND_STATS)?);
        band_packets = band_packets.wrapping_add(band.u64()?);
    }
    Ok((
        id,
        MeterCounter {
            packets,
            band_packets,
        },
    ))
}

/// Reads an `ofp_port`.
fn read_port(reader: &mut Reader) -> Decoded<(PortNo, Port)> {
    let mut entry = Reader::new(reader.take(size::PORT)?);
    let number = PortNo(entry.u32()?);
    entry.padding(4)?;
    entry.skip::<[u8; 6]>()?; // hw_addr
    entry.padding(2)?;
    let padded_name = entry.take(size::PORT_NAME)?;
    let config = entry.u32()?;
    let state = entry.u32()?;
    let name = padded_name
        .split(|&byte| byte == 0)
        .next()
        .unwrap_or_default();
    let name = String::from_utf8_lossy(name).into_owned();
    Ok((number, Port::from_flags(name, config, state)))
}

/// Reads an `ofp_group_desc`.
fn read_group(reader: &mut Reader) -> Decoded<(u32, Group)> {
    let mut entry = reader.length_prefixed()?;
    let kind = match entry.u8()? {
        group_type::ALL => GroupKind::All,
        group_type::SELECT => GroupKind::Select,
        group_type::INDIRECT => GroupKind::Indirect,
        group_type::FF => GroupKind::FastFailover,
        _ => return Err(Malformed("a group is of an unknown type")),
    };
    entry.padding(1)?;
    let id = entry.u32()?;
    let buckets = entry.all(|reader| read_bucket(reader, kind))?;
    Ok((id, Group { kind, buckets }))
}

/// Reads an `ofp_bucket` of a group of this kind.
fn read_bucket(reader: &mut Reader, kind: GroupKind) -> Decoded<Bucket> {
    let mut bucket = reader.length_prefixed()?;
    let weight = bucket.u16()?;
    let watch_port = PortNo(bucket.u32()?);
    let watch_group = bucket.u32()?;
    bucket.padding(4)?;
    Ok(Bucket {
        weight: if kind == GroupKind::Select { weight } else { 0 },
        watch_port: (watch_port != PortNo::ANY).then_some(watch_port),
        watch_group: (watch_group != ANY_GROUP).then_some(watch_group),
        actions: read_actions(bucket)?,
    })
}
