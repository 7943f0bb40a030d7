//! What ofprobe sends to a switch.

use bytes::BufMut;

use super::wire::{Malformed, Reader};
use super::{VERSION, actions, kind, multipart, oxm};
use crate::header::Cube;
use crate::model::{Cookie, PortNo, Priority, Rule, TableId};

const ALL_TABLES: u8 = 0xff;
const NO_BUFFER: u32 = u32::MAX;
const ANY_GROUP: u32 = u32::MAX;

/// Selects rules: those of a table, with a cookie, that lie inside a box.
#[derive(Clone, Debug, Default)]
pub(crate) struct FlowFilter {
    pub table: Option<TableId>,
    pub cookie: Cookie,
    pub cookie_mask: u64,
    pub inside: Cube,
}

impl FlowFilter {
    /// Every rule that any run of ofprobe installed.
    pub fn own() -> FlowFilter {
        FlowFilter {
            cookie: Cookie::OWN_PREFIX,
            cookie_mask: Cookie::PREFIX_MASK,
            ..FlowFilter::default()
        }
    }

    pub fn selects(&self, rule: &Rule) -> bool {
        self.table.is_none_or(|table| table == rule.key.table)
            && (rule.cookie.0 ^ self.cookie.0) & self.cookie_mask == 0
            && self.inside.covers(rule.cube())
    }

    /// Reads the body of a flow or aggregate request.
    pub fn decode(body: &[u8]) -> Result<FlowFilter, Malformed> {
        let mut body = Reader(body);
        let table = Some(body.u8()?).filter(|&table| table != ALL_TABLES);
        let (cookie, cookie_mask) = (Cookie(body.skip(15)?.u64()?), body.u64()?);
        Ok(FlowFilter {
            table: table.map(TableId),
            cookie,
            cookie_mask,
            inside: oxm::read_match(&mut body)?.cube,
        })
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Query {
    Flows(FlowFilter),
    PortCounters,
    Groups,
    MeterCounters,
    Ports,
}

/// No request can name a rule that is not ofprobe's own: that is the first line of "do no harm".
#[derive(Clone, Debug)]
pub(crate) enum Request {
    /// Adds a rule, or renews it.
    Add(Rule),
    /// Deletes ofprobe's rules whose cookie matches under the mask.
    Delete {
        cookie: Cookie,
        mask: u64,
    },
    PacketOut {
        in_port: PortNo,
        output: PortNo,
        frame: Vec<u8>,
    },
    Query(Query),
    Barrier,
}

impl Request {
    pub fn encode(&self, xid: u32, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend([VERSION, 0, 0, 0]);
        out.put_u32(xid);
        out[start + 1] = match self {
            Request::Add(rule) => {
                put_flow_mod(out, 0, rule, 0);
                kind::FLOW_MOD
            }
            Request::Delete { cookie, mask } => {
                let cookie = Cookie(Cookie::OWN_PREFIX.0 | cookie.0 & !Cookie::PREFIX_MASK);
                let everywhere = Rule {
                    cookie,
                    ..Rule::new(
                        TableId(ALL_TABLES),
                        Priority::LOWEST,
                        Cube::default(),
                        Default::default(),
                    )
                };
                put_flow_mod(out, 3, &everywhere, mask | Cookie::PREFIX_MASK);
                kind::FLOW_MOD
            }
            Request::PacketOut {
                in_port,
                output,
                frame,
            } => {
                out.put_u32(NO_BUFFER);
                out.put_u32(in_port.0);
                out.put_u16(16);
                out.put_bytes(0, 6);
                actions::put_output(out, *output);
                out.extend(frame);
                kind::PACKET_OUT
            }
            Request::Query(query) => {
                put_query(out, query);
                kind::MULTIPART_REQUEST
            }
            Request::Barrier => kind::BARRIER_REQUEST,
        };
        let length = (out.len() - start) as u16;
        out[start + 2..start + 4].copy_from_slice(&length.to_be_bytes());
    }
}

fn put_flow_mod(out: &mut Vec<u8>, command: u8, rule: &Rule, cookie_mask: u64) {
    out.put_u64(rule.cookie.0);
    out.put_u64(cookie_mask);
    out.extend([rule.key.table.0, command]);
    out.put_u16(rule.idle_timeout);
    out.put_u16(rule.hard_timeout);
    out.put_u16(rule.key.priority.0);
    out.put_u32(NO_BUFFER);
    out.put_u32(PortNo::ANY.0);
    out.put_u32(ANY_GROUP);
    out.put_u16(rule.flags);
    out.put_u16(0);
    oxm::put_match(out, rule.cube());
    actions::put_instructions(out, &rule.instructions);
}

fn put_query(out: &mut Vec<u8>, query: &Query) {
    out.put_u16(match query {
        Query::Flows(_) => multipart::FLOW,
        Query::PortCounters => multipart::PORT_STATS,
        Query::Groups => multipart::GROUP_DESC,
        Query::MeterCounters => multipart::METER,
        Query::Ports => multipart::PORT_DESC,
    });
    out.put_bytes(0, 6);
    match query {
        Query::Flows(filter) => {
            out.extend([filter.table.map_or(ALL_TABLES, |table| table.0), 0, 0, 0]);
            out.put_u32(PortNo::ANY.0);
            out.put_u32(ANY_GROUP);
            out.put_u32(0);
            out.put_u64(filter.cookie.0);
            out.put_u64(filter.cookie_mask);
            oxm::put_match(out, &filter.inside);
        }
        // All ones stand for every port, and for every meter.
        Query::PortCounters | Query::MeterCounters => {
            out.put_u32(PortNo::ANY.0);
            out.put_u32(0);
        }
        Query::Groups | Query::Ports => {}
    }
}
