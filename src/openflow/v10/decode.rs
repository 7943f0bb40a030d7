//! Decodes replies.

use std::time::Duration;

use super::actions::read_actions;
use super::constants::{NICIRA_FLOW_STATS, VENDOR_STATS, kind, size};
use super::matches::read_match;
use crate::model::{Cookie, Instructions, Port, PortNo, Priority, Rule, TableId};
use crate::openflow::reply::{Counter, FlowStats, PacketIn, Reply, Stats, TableSize};
use crate::openflow::v13::constants::kind::{FEATURES_REPLY, PACKET_IN};
use crate::openflow::v13::constants::size::{PORT_NAME, TABLE_NAME};
use crate::openflow::v13::constants::{NOT_COUNTED, REASON_NO_MATCH, REPLY_MORE, multipart};
use crate::openflow::v13::decode::{read_description, read_flow_count, read_transmitted};
use crate::openflow::wire::{Decoded, Reader};
use crate::openflow::{nicira, oxm};

/// Reads the body of a message of this type.
pub(crate) fn read_reply(message_type: u8, mut body: Reader) -> Decoded<Reply> {
    match message_type {
        PACKET_IN => read_packet_in(body).map(Reply::PacketIn),
        FEATURES_REPLY => {
            body.take(size::FEATURES)?;
            let stats = Stats::Ports(body.all(read_port)?);
            Ok(Reply::Stats { stats, more: false })
        }
        kind::STATS_REPLY => read_stats_reply(body),
        kind::BARRIER_REPLY => Ok(Reply::Barrier),
        _ => Ok(Reply::Unused),
    }
}

/// Reads the body of an `ofp_packet_in`.
fn read_packet_in(mut body: Reader) -> Decoded<PacketIn> {
    body.skip::<u32>()?; // buffer_id
    body.skip::<u16>()?; // total_len
    let in_port = PortNo::from_short(body.u16()?);
    let reason = body.u8()?;
    body.padding(1)?;
    Ok(PacketIn {
        cookie: None,
        in_port,
        unmatched: reason == REASON_NO_MATCH,
        frame: body.rest().to_vec(),
    })
}

/// Reads the body of an `ofp_stats_reply`.
fn read_stats_reply(mut body: Reader) -> Decoded<Reply> {
    let stats_type = body.u16()?;
    let more = body.u16()? & REPLY_MORE != 0;
    let stats = match stats_type {
        multipart::DESC => Stats::Description(read_description(body)?),
        multipart::FLOW => Stats::Flows(body.all(read_flow)?),
        multipart::AGGREGATE => Stats::FlowCount(read_flow_count(body)?),
        multipart::TABLE => Stats::Tables(body.all(read_table)?),
        multipart::PORT_STATS => Stats::PortCounters(body.all(read_port_counter)?),
        VENDOR_STATS => {
            if body.u32()? != nicira::VENDOR || body.u32()? != NICIRA_FLOW_STATS {
                return Ok(Reply::Unused);
            }
            body.padding(4)?;
            Stats::Flows(body.all(read_nicira_flow)?)
        }
        _ => return Ok(Reply::Unused),
    };
    Ok(Reply::Stats { stats, more })
}

/// Reads an `ofp_flow_stats`.
pub(crate) fn read_flow(reader: &mut Reader) -> Decoded<FlowStats> {
    let mut entry = reader.length_prefixed()?;
    // A switch may spread its rules over several tables, such as a TCAM and one in software. But
    // OpenFlow 1.0 has no pipeline, so together they act as one.
    entry.skip::<u8>()?; // table_id
    entry.padding(1)?;
    let (matches, is_exact) = read_match(&mut entry)?;
    let mut flow = read_flow_fields(&mut entry, |entry| entry.padding(6))?;
    // A match without wildcards beats all others, whatever priority it was given.
    if is_exact {
        flow.rule.key.priority = Priority::HIGHEST;
    }
    flow.rule.instructions = Instructions::applying(read_actions(entry, &matches.cube)?);
    flow.rule.key.matches = matches;
    Ok(flow)
}

/// Reads an `nx_flow_stats`.
pub(crate) fn read_nicira_flow(reader: &mut Reader) -> Decoded<FlowStats> {
    let mut entry = reader.length_prefixed()?;
    let table = TableId(entry.u8()?);
    entry.padding(1)?;
    let mut match_length = 0;
    let mut flow = read_flow_fields(&mut entry, |entry| {
        match_length = entry.u16()?.into();
        entry.skip::<u16>()?; // idle_age
        entry.skip::<u16>() // hard_age
    })?;
    let matches = oxm::read_conditions(Reader::new(entry.take(match_length)?))?;
    entry.padding_after(match_length)?;
    flow.rule.instructions = Instructions::applying(read_actions(entry, &matches.cube)?);
    flow.rule.key.matches = matches;
    flow.rule.key.table = table;
    Ok(flow)
}

/// Reads the fields from the age to the counters, which both kinds of flow entry have. They differ
/// only in the six bytes before the cookie, which `read_gap` is given.
fn read_flow_fields(
    entry: &mut Reader,
    read_gap: impl FnOnce(&mut Reader) -> Decoded<()>,
) -> Decoded<FlowStats> {
    let age = Duration::new(entry.u32()?.into(), entry.u32()?);
    let mut rule = Rule::default();
    rule.key.priority = Priority(entry.u16()?);
    rule.idle_timeout = entry.u16()?;
    rule.hard_timeout = entry.u16()?;
    read_gap(entry)?;
    rule.cookie = Cookie(entry.u64()?);
    let packets = entry.u64()?;
    entry.skip::<u64>()?; // byte_count
    let packets = (packets != NOT_COUNTED).then_some(packets);
    Ok(FlowStats { rule, age, packets })
}

/// Reads an `ofp_table_stats`.
fn read_table(reader: &mut Reader) -> Decoded<TableSize> {
    let mut entry = Reader::new(reader.take(size::TABLE_STATS)?);
    let table = TableId(entry.u8()?);
    entry.padding(3)?;
    entry.take(TABLE_NAME)?;
    entry.skip::<u32>()?; // wildcards
    let limit = Some(entry.u32()?);
    let rules = Some(entry.u32()?);
    Ok(TableSize {
        table,
        rules,
        limit,
    })
}

/// Reads the transmit counters of an `ofp_port_stats`.
fn read_port_counter(reader: &mut Reader) -> Decoded<(PortNo, Option<Counter>)> {
    let mut entry = Reader::new(reader.take(size::PORT_STATS)?);
    let port = PortNo::from_short(entry.u16()?);
    entry.padding(6)?;
    Ok((port, read_transmitted(entry)?))
}

/// Reads an `ofp_phy_port`.
fn read_port(reader: &mut Reader) -> Decoded<(PortNo, Port)> {
    let mut entry = Reader::new(reader.take(size::PORT)?);
    let number = PortNo::from_short(entry.u16()?);
    entry.skip::<[u8; 6]>()?; // hw_addr
    let name = entry.text(PORT_NAME)?;
    let config = entry.u32()?;
    let state = entry.u32()?;
    Ok((number, Port::from_v10_flags(name, config, state)))
}
