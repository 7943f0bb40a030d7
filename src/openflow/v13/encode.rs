//! Encodes requests.

use bytes::BufMut;

use super::constants::{
    ALL_METERS, ALL_TABLES, ANY_GROUP, NO_BUFFER, flow_command, kind, multipart, size,
};
use super::write_actions::{put_instructions, put_output};
use crate::model::{Cookie, PortNo, Rule};
use crate::openflow::oxm;
use crate::openflow::request::{FlowFilter, Query, Request};
use crate::openflow::version::Version;
use crate::openflow::wire::{Encoded, Inexpressible, put_message, put_padding};

pub(crate) fn put_request(
    out: &mut Vec<u8>,
    version: Version,
    xid: u32,
    request: &Request,
) -> Encoded {
    let message_type = match request {
        Request::Add(_) | Request::Delete(_) => kind::FLOW_MOD,
        Request::PacketOut { .. } => kind::PACKET_OUT,
        Request::Query(_) => kind::MULTIPART_REQUEST,
        Request::Barrier => kind::BARRIER_REQUEST,
    };
    put_message(out, version, message_type, xid, |out| {
        put_body(out, version, request)
    })
}

fn put_body(out: &mut Vec<u8>, version: Version, request: &Request) -> Encoded {
    match request {
        Request::Add(rule) => {
            put_flow_mod_start(out, flow_command::ADD, rule, 0)?;
            put_instructions(out, version, &rule.instructions)
        }
        Request::Delete(rule) => {
            rule.cookie.run().ok_or(Inexpressible)?;
            // With the mask, the rule stays if someone else has replaced it with their own.
            put_flow_mod_start(out, flow_command::DELETE_STRICT, rule, Cookie::RUN_MASK)
        }
        Request::PacketOut {
            in_port,
            output,
            frame,
        } => {
            put_packet_out_start(out, *in_port, size::ACTION_OUTPUT);
            put_output(out, *output);
            out.extend(frame);
            Ok(())
        }
        Request::Query(query) => put_query(out, query),
        Request::Barrier => Ok(()),
    }
}

/// Writes the fields of an `ofp_packet_out` that come before its actions and its frame.
pub(crate) fn put_packet_out_start(out: &mut Vec<u8>, in_port: PortNo, actions_length: u16) {
    out.put_u32(NO_BUFFER);
    out.put_u32(in_port.0);
    out.put_u16(actions_length);
    put_padding(out, 6);
}

/// Writes the fields of an `ofp_flow_mod` that come before its instructions.
fn put_flow_mod_start(out: &mut Vec<u8>, command: u8, rule: &Rule, cookie_mask: u64) -> Encoded {
    if !rule.key.matches.opaque.is_empty() {
        return Err(Inexpressible);
    }
    out.put_u64(rule.cookie.0);
    out.put_u64(cookie_mask);
    out.put_u8(rule.key.table.0);
    out.put_u8(command);
    out.put_u16(rule.idle_timeout);
    out.put_u16(rule.hard_timeout);
    out.put_u16(rule.key.priority.0);
    out.put_u32(NO_BUFFER);
    out.put_u32(PortNo::ANY.0); // out_port
    out.put_u32(ANY_GROUP); // out_group
    out.put_u16(rule.flags);
    put_padding(out, 2); // Since OpenFlow 1.4 this is the importance, and zero is evicted first.
    oxm::put_match(out, rule.cube());
    Ok(())
}

/// Writes the body of an `ofp_multipart_request`.
pub(crate) fn put_query(out: &mut Vec<u8>, query: &Query) -> Encoded {
    out.put_u16(match query {
        Query::Flows(_) => multipart::FLOW,
        Query::NiciraFlows(_) => return Err(Inexpressible),
        Query::FlowCount => multipart::AGGREGATE,
        Query::TableCounts => multipart::TABLE,
        Query::TableLimits => multipart::TABLE_FEATURES,
        Query::Description => multipart::DESC,
        Query::PortCounters => multipart::PORT_STATS,
        Query::Groups => multipart::GROUP_DESC,
        Query::MeterCounters => multipart::METER,
        Query::Ports => multipart::PORT_DESC,
    });
    out.put_u16(0); // flags
    put_padding(out, 4);
    match query {
        Query::Flows(filter) | Query::NiciraFlows(filter) => put_flow_filter(out, filter),
        Query::FlowCount => put_flow_filter(out, &FlowFilter::default()),
        Query::PortCounters => {
            out.put_u32(PortNo::ANY.0);
            put_padding(out, 4);
        }
        Query::MeterCounters => {
            out.put_u32(ALL_METERS);
            put_padding(out, 4);
        }
        // A request for table features must stay empty. With a body it would change the tables.
        Query::TableLimits => {}
        Query::TableCounts | Query::Description | Query::Groups | Query::Ports => {}
    }
    Ok(())
}

/// Writes an `ofp_flow_stats_request`.
fn put_flow_filter(out: &mut Vec<u8>, filter: &FlowFilter) {
    out.put_u8(filter.table.map_or(ALL_TABLES, |table| table.0));
    put_padding(out, 3);
    out.put_u32(PortNo::ANY.0); // out_port
    out.put_u32(ANY_GROUP); // out_group
    put_padding(out, 4);
    out.put_u64(filter.cookie.0);
    out.put_u64(filter.cookie_mask);
    oxm::put_match(out, &filter.inside);
}
