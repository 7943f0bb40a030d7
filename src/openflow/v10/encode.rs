//! Encodes requests.

use bytes::BufMut;

use super::actions::{put_actions, put_output};
use super::constants::{NICIRA_FLOW_STATS, NO_PORT, VENDOR_STATS, kind, size};
use super::matches::put_match;
use crate::header::Cube;
use crate::model::{PortNo, Rule, TableId};
use crate::openflow::nicira;
use crate::openflow::request::{FlowFilter, Query, Request};
use crate::openflow::v13::constants::kind::{FEATURES_REQUEST, FLOW_MOD, PACKET_OUT};
use crate::openflow::v13::constants::{ALL_TABLES, NO_BUFFER, flow_command, multipart};
use crate::openflow::version::Version;
use crate::openflow::wire::{Encoded, Inexpressible, put_message, put_padding};

pub(crate) fn put_request(out: &mut Vec<u8>, xid: u32, request: &Request) -> Encoded {
    let message_type = match request {
        Request::Add(_) | Request::Delete(_) => FLOW_MOD,
        Request::PacketOut { .. } => PACKET_OUT,
        // The features reply lists the ports.
        Request::Query(Query::Ports) => FEATURES_REQUEST,
        Request::Query(_) => kind::STATS_REQUEST,
        Request::Barrier => kind::BARRIER_REQUEST,
    };
    put_message(out, Version::V10, message_type, xid, |out| {
        put_body(out, request)
    })
}

fn put_body(out: &mut Vec<u8>, request: &Request) -> Encoded {
    match request {
        Request::Add(rule) => {
            put_flow_mod_start(out, flow_command::ADD, rule)?;
            put_actions(out, &rule.instructions)
        }
        Request::Delete(rule) => {
            rule.cookie.run().ok_or(Inexpressible)?;
            put_flow_mod_start(out, flow_command::DELETE_STRICT, rule)
        }
        Request::PacketOut {
            in_port,
            output,
            frame,
        } => {
            put_packet_out_start(out, *in_port, size::ACTION_OUTPUT)?;
            put_output(out, *output)?;
            out.extend(frame);
            Ok(())
        }
        Request::Query(query) => put_query(out, query),
        Request::Barrier => Ok(()),
    }
}

/// Writes the fields of an `ofp_packet_out` that come before its actions and its frame.
pub(crate) fn put_packet_out_start(
    out: &mut Vec<u8>,
    in_port: PortNo,
    actions_length: u16,
) -> Encoded {
    out.put_u32(NO_BUFFER);
    out.put_u16(in_port.to_short().ok_or(Inexpressible)?);
    out.put_u16(actions_length);
    Ok(())
}

/// Writes the fields of an `ofp_flow_mod` that come before its actions. It cannot name a table.
fn put_flow_mod_start(out: &mut Vec<u8>, command: u8, rule: &Rule) -> Encoded {
    if rule.key.table != TableId::FIRST || !rule.key.matches.opaque.is_empty() {
        return Err(Inexpressible);
    }
    put_match(out, rule.cube())?;
    out.put_u64(rule.cookie.0);
    out.put_u16(command.into());
    out.put_u16(rule.idle_timeout);
    out.put_u16(rule.hard_timeout);
    out.put_u16(rule.key.priority.0);
    out.put_u32(NO_BUFFER);
    out.put_u16(NO_PORT); // out_port
    out.put_u16(0); // flags
    Ok(())
}

/// Writes the body of a query. A filter can select only by table.
fn put_query(out: &mut Vec<u8>, query: &Query) -> Encoded {
    match query {
        Query::Flows(filter) => put_flow_request(out, multipart::FLOW, filter)?,
        Query::FlowCount => put_flow_request(out, multipart::AGGREGATE, &FlowFilter::default())?,
        Query::NiciraFlows(filter) => {
            put_stats_type(out, VENDOR_STATS);
            out.put_u32(nicira::VENDOR);
            out.put_u32(NICIRA_FLOW_STATS);
            put_padding(out, 4);
            out.put_u16(NO_PORT); // out_port
            out.put_u16(0); // match_len
            out.put_u8(table_number(filter));
            put_padding(out, 3);
        }
        Query::TableCounts | Query::TableLimits => put_stats_type(out, multipart::TABLE),
        Query::Description => put_stats_type(out, multipart::DESC),
        Query::PortCounters => {
            put_stats_type(out, multipart::PORT_STATS);
            out.put_u16(NO_PORT);
            put_padding(out, 6);
        }
        Query::Ports => {}
        Query::Groups | Query::MeterCounters => return Err(Inexpressible),
    }
    Ok(())
}

fn put_stats_type(out: &mut Vec<u8>, stats_type: u16) {
    out.put_u16(stats_type);
    out.put_u16(0); // flags
}

fn table_number(filter: &FlowFilter) -> u8 {
    filter.table.map_or(ALL_TABLES, |table| table.0)
}

/// Writes a type, and an `ofp_flow_stats_request`.
fn put_flow_request(out: &mut Vec<u8>, stats_type: u16, filter: &FlowFilter) -> Encoded {
    put_stats_type(out, stats_type);
    put_match(out, &Cube::default())?;
    out.put_u8(table_number(filter));
    put_padding(out, 1);
    out.put_u16(NO_PORT); // out_port
    Ok(())
}
