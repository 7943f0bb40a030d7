//! Encodes requests.

use bytes::BufMut;

use super::actions::{put_instructions, put_output};
use super::constants::{
    ALL_METERS, ALL_TABLES, ANY_GROUP, NO_BUFFER, VERSION, flow_command, kind, multipart, size,
};
use crate::header::Cube;
use crate::model::{Cookie, Instructions, PortNo, Priority, Rule, TableId};
use crate::openflow::oxm;
use crate::openflow::request::{FlowFilter, Query, Request};
use crate::openflow::wire::{put_message, put_padding};

impl Request {
    /// Appends the message to `out`, with this transaction id.
    pub fn encode(&self, xid: u32, out: &mut Vec<u8>) {
        put_message(out, VERSION, self.message_type(), xid, |out| {
            self.put_body(out)
        });
    }

    fn message_type(&self) -> u8 {
        match self {
            Request::Add(_) | Request::Delete { .. } => kind::FLOW_MOD,
            Request::PacketOut { .. } => kind::PACKET_OUT,
            Request::Query(_) => kind::MULTIPART_REQUEST,
            Request::Barrier => kind::BARRIER_REQUEST,
        }
    }

    fn put_body(&self, out: &mut Vec<u8>) {
        match self {
            Request::Add(rule) => put_flow_mod(out, flow_command::ADD, rule, 0),
            Request::Delete { cookie, mask } => put_delete(out, *cookie, *mask),
            Request::PacketOut {
                in_port,
                output,
                frame,
            } => {
                put_packet_out_start(out, *in_port, size::ACTION_OUTPUT);
                put_output(out, *output);
                out.extend(frame);
            }
            Request::Query(query) => put_query(out, query),
            Request::Barrier => {}
        }
    }
}

/// Writes the fields of an `ofp_packet_out` that come before its actions and its frame.
pub(super) fn put_packet_out_start(out: &mut Vec<u8>, in_port: PortNo, actions_length: u16) {
    out.put_u32(NO_BUFFER);
    out.put_u32(in_port.0);
    out.put_u16(actions_length);
    put_padding(out, 6);
}

/// Writes a flow-mod that deletes by cookie from all tables. Whatever the caller gives, the
/// cookie and its mask get ofprobe's prefix, so that no other rule can be deleted.
fn put_delete(out: &mut Vec<u8>, cookie: Cookie, mask: u64) {
    let mut pattern = Rule::new(
        TableId(ALL_TABLES),
        Priority::LOWEST,
        Cube::default(),
        Instructions::default(),
    );
    pattern.cookie = Cookie(Cookie::OWN_PREFIX.0 | (cookie.0 & !Cookie::PREFIX_MASK));
    put_flow_mod(
        out,
        flow_command::DELETE,
        &pattern,
        mask | Cookie::PREFIX_MASK,
    );
}

/// Writes the body of an `ofp_flow_mod`.
fn put_flow_mod(out: &mut Vec<u8>, command: u8, rule: &Rule, cookie_mask: u64) {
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
    put_padding(out, 2);
    oxm::put_match(out, rule.cube());
    put_instructions(out, &rule.instructions);
}

/// Writes the body of an `ofp_multipart_request`.
fn put_query(out: &mut Vec<u8>, query: &Query) {
    out.put_u16(match query {
        Query::Flows(_) => multipart::FLOW,
        Query::PortCounters => multipart::PORT_STATS,
        Query::Groups => multipart::GROUP_DESC,
        Query::MeterCounters => multipart::METER,
        Query::Ports => multipart::PORT_DESC,
    });
    out.put_u16(0); // flags
    put_padding(out, 4);
    match query {
        Query::Flows(filter) => put_flow_filter(out, filter),
        Query::PortCounters => {
            out.put_u32(PortNo::ANY.0);
            put_padding(out, 4);
        }
        Query::MeterCounters => {
            out.put_u32(ALL_METERS);
            put_padding(out, 4);
        }
        Query::Groups | Query::Ports => {}
    }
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
