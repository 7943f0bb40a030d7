//! Encodes the requests that differ from those of OpenFlow 1.3.

use bytes::BufMut;

use crate::header::{Cube, Field};
use crate::model::PortNo;
use crate::openflow::oxm;
use crate::openflow::request::{Query, Request};
use crate::openflow::v13::constants::{NO_BUFFER, kind, size};
use crate::openflow::v13::encode::{self, put_query};
use crate::openflow::v13::write_actions::put_output;
use crate::openflow::version::Version;
use crate::openflow::wire::{Encoded, put_message, put_padding};

/// `OFPG_ALL`: every group.
const ALL_GROUPS: u32 = 0xffff_fffc;

pub(crate) fn put_request(out: &mut Vec<u8>, xid: u32, request: &Request) -> Encoded {
    match request {
        Request::PacketOut {
            in_port,
            output,
            frame,
        } => {
            put_message(out, Version::V15, kind::PACKET_OUT, xid, |out| {
                put_packet_out_start(out, *in_port, size::ACTION_OUTPUT);
                put_output(out, *output);
                out.extend(frame);
            });
            Ok(())
        }
        Request::Query(query @ Query::Ports) => put_query_for(out, xid, query, PortNo::ANY.0),
        Request::Query(query @ Query::Groups) => put_query_for(out, xid, query, ALL_GROUPS),
        _ => encode::put_request(out, Version::V15, xid, request),
    }
}

/// Writes the fields of an `ofp_packet_out` that come before its actions and its frame.
pub(crate) fn put_packet_out_start(out: &mut Vec<u8>, in_port: PortNo, actions_length: u16) {
    out.put_u32(NO_BUFFER);
    out.put_u16(actions_length);
    put_padding(out, 2);
    oxm::put_match(out, &Cube::default().with(Field::InPort, in_port.into()));
}

/// Writes a query that has to name the port or the group that it asks about.
fn put_query_for(out: &mut Vec<u8>, xid: u32, query: &Query, subject: u32) -> Encoded {
    put_message(out, Version::V15, kind::MULTIPART_REQUEST, xid, |out| {
        put_query(out, query)?;
        out.put_u32(subject);
        put_padding(out, 4);
        Ok(())
    })
}
