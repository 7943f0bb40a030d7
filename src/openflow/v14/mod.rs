//! What OpenFlow 1.4 changes: the descriptions and the counters of ports vary in length.

use super::reply::{Counter, Stats};
use super::v13::constants::multipart;
use super::v13::decode::{self, read_port_fields, read_transmitted};
use super::wire::{Decoded, Reader};
use crate::model::{Port, PortNo};

pub(super) fn read_stats(multipart_type: u16, body: Reader) -> Decoded<Option<Stats>> {
    Ok(Some(match multipart_type {
        multipart::PORT_STATS => Stats::PortCounters(body.all(read_port_counter)?),
        multipart::PORT_DESC => Stats::Ports(body.all(read_port)?),
        _ => return decode::read_stats(multipart_type, body),
    }))
}

/// Reads an `ofp_port`, in which the length follows the port's number.
fn read_port(reader: &mut Reader) -> Decoded<(PortNo, Port)> {
    read_port_fields(reader.sized(size_of::<u32>())?)
}

/// Reads the transmit counters of an `ofp_port_stats`.
fn read_port_counter(reader: &mut Reader) -> Decoded<(PortNo, Option<Counter>)> {
    let mut entry = reader.length_prefixed()?;
    entry.padding(2)?;
    let port = PortNo(entry.u32()?);
    entry.skip::<u32>()?; // duration_sec
    entry.skip::<u32>()?; // duration_nsec
    Ok((port, read_transmitted(entry)?))
}
