//! Decodes replies, and the requests that the lab's proxy has to understand.

use std::time::Duration;

use super::constants::{
    ALL_TABLES, ANY_GROUP, NO_COOKIE, NOT_COUNTED, REASON_NO_MATCH, REPLY_MORE, flow_command,
    group_type, kind, multipart, size,
};
use super::read_actions::{read_actions, read_instructions};
use crate::header::Field;
use crate::model::{
    Bucket, Cookie, Group, GroupKind, Port, PortNo, Priority, Rule, RuleKey, TableId,
};
use crate::openflow::oxm;
use crate::openflow::reply::{
    Counter, Description, FlowStats, MeterCounter, PacketIn, Reply, Stats, TableSize,
};
use crate::openflow::request::FlowFilter;
use crate::openflow::wire::{Decoded, Head, Malformed, Reader};

/// Reads the entries of a multipart reply of some type. Returns `None` if the type is not used.
type ReadStats = fn(u16, Reader) -> Decoded<Option<Stats>>;

/// Reads the body of a message of this type. Only the statistics differ in later versions.
pub(crate) fn read_reply(
    message_type: u8,
    mut body: Reader,
    read_stats: ReadStats,
) -> Decoded<Reply> {
    match message_type {
        kind::PACKET_IN => read_packet_in(body).map(Reply::PacketIn),
        kind::MULTIPART_REPLY => {
            let multipart_type = body.u16()?;
            let more = body.u16()? & REPLY_MORE != 0;
            body.padding(4)?;
            Ok(match read_stats(multipart_type, body)? {
                Some(stats) => Reply::Stats { stats, more },
                None => Reply::Unused,
            })
        }
        kind::BARRIER_REPLY => Ok(Reply::Barrier),
        _ => Ok(Reply::Unused),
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

/// Decodes the rule of a flow-mod that adds one. Returns `None` for any other command.
pub(crate) fn added_rule(message: &[u8]) -> Decoded<Option<Rule>> {
    let mut body = Reader::new(message);
    body.take(Head::SIZE)?;
    let mut rule = Rule {
        cookie: Cookie(body.u64()?),
        ..Rule::default()
    };
    body.skip::<u64>()?; // cookie_mask
    rule.key.table = TableId(body.u8()?);
    if body.u8()? != flow_command::ADD {
        return Ok(None);
    }
    rule.idle_timeout = body.u16()?;
    rule.hard_timeout = body.u16()?;
    rule.key.priority = Priority(body.u16()?);
    body.skip::<[u32; 3]>()?; // buffer_id, out_port and out_group
    rule.flags = body.u16()?;
    body.padding(2)?;
    rule.key.matches = oxm::read_match(&mut body)?;
    rule.instructions = read_instructions(body)?;
    Ok(Some(rule))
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
        cookie: (cookie != NO_COOKIE).then_some(Cookie(cookie)),
        in_port: PortNo(in_port as u32),
        unmatched: reason == REASON_NO_MATCH && cookie == NO_COOKIE,
        frame: body.rest().to_vec(),
    })
}

pub(crate) fn read_stats(multipart_type: u16, body: Reader) -> Decoded<Option<Stats>> {
    Ok(Some(match multipart_type {
        multipart::DESC => Stats::Description(read_description(body)?),
        multipart::FLOW => Stats::Flows(body.all(read_flow)?),
        multipart::AGGREGATE => Stats::FlowCount(read_flow_count(body)?),
        multipart::TABLE => Stats::Tables(body.all(read_table_count)?),
        multipart::TABLE_FEATURES => Stats::Tables(body.all(read_table_limit)?),
        multipart::PORT_STATS => Stats::PortCounters(body.all(read_port_counter)?),
        multipart::GROUP_DESC => Stats::Groups(body.all(read_group)?),
        multipart::METER => Stats::MeterCounters(body.all(read_meter_counter)?),
        multipart::PORT_DESC => Stats::Ports(body.all(read_port)?),
        _ => return Ok(None),
    }))
}

/// Reads an `ofp_desc`.
pub(crate) fn read_description(mut body: Reader) -> Decoded<Description> {
    Ok(Description {
        manufacturer: body.text(size::DESCRIPTION)?,
        hardware: body.text(size::DESCRIPTION)?,
    })
}

/// Reads an `ofp_aggregate_stats_reply`.
pub(crate) fn read_flow_count(mut body: Reader) -> Decoded<u32> {
    body.skip::<u64>()?; // packet_count
    body.skip::<u64>()?; // byte_count
    body.u32()
}

/// Reads an `ofp_table_stats`.
fn read_table_count(reader: &mut Reader) -> Decoded<TableSize> {
    let mut entry = Reader::new(reader.take(size::TABLE_STATS)?);
    let table = TableId(entry.u8()?);
    entry.padding(3)?;
    Ok(TableSize {
        table,
        rules: Some(entry.u32()?),
        limit: None,
    })
}

/// Reads an `ofp_table_features`.
fn read_table_limit(reader: &mut Reader) -> Decoded<TableSize> {
    let mut entry = reader.length_prefixed()?;
    let table = TableId(entry.u8()?);
    entry.padding(5)?;
    entry.take(size::TABLE_NAME)?;
    entry.skip::<u64>()?; // metadata_match
    entry.skip::<u64>()?; // metadata_write
    entry.skip::<u32>()?; // config
    Ok(TableSize {
        table,
        rules: None,
        limit: Some(entry.u32()?),
    })
}

/// Reads an `ofp_flow_stats`.
pub(crate) fn read_flow(reader: &mut Reader) -> Decoded<FlowStats> {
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
    Ok((port, read_transmitted(entry)?))
}

/// Reads the first four counters of a port, which every version has in the same order.
pub(crate) fn read_transmitted(mut entry: Reader) -> Decoded<Option<Counter>> {
    entry.skip::<u64>()?; // rx_packets
    let packets = entry.u64()?;
    entry.skip::<u64>()?; // rx_bytes
    let bytes = entry.u64()?;
    let is_counted = packets != NOT_COUNTED && bytes != NOT_COUNTED;
    Ok(is_counted.then_some(Counter { packets, bytes }))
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

fn read_port(reader: &mut Reader) -> Decoded<(PortNo, Port)> {
    read_port_fields(Reader::new(reader.take(size::PORT)?))
}

/// Reads the start of an `ofp_port`, which later versions keep.
pub(crate) fn read_port_fields(mut entry: Reader) -> Decoded<(PortNo, Port)> {
    let number = PortNo(entry.u32()?);
    entry.padding(4)?;
    entry.skip::<[u8; 6]>()?; // hw_addr
    entry.padding(2)?;
    let name = entry.text(size::PORT_NAME)?;
    let config = entry.u32()?;
    let state = entry.u32()?;
    Ok((number, Port::from_flags(name, config, state)))
}

pub(crate) fn read_group_kind(entry: &mut Reader) -> Decoded<GroupKind> {
    match entry.u8()? {
        group_type::ALL => Ok(GroupKind::All),
        group_type::SELECT => Ok(GroupKind::Select),
        group_type::INDIRECT => Ok(GroupKind::Indirect),
        group_type::FF => Ok(GroupKind::FastFailover),
        _ => Err(Malformed("a group is of an unknown type")),
    }
}

/// Reads an `ofp_group_desc`.
fn read_group(reader: &mut Reader) -> Decoded<(u32, Group)> {
    let mut entry = reader.length_prefixed()?;
    let kind = read_group_kind(&mut entry)?;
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
