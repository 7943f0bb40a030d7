//! Decodes the statistics that differ from those of OpenFlow 1.4.

use std::time::Duration;

use crate::model::{Bucket, Cookie, Group, GroupKind, PortNo, Priority, Rule, RuleKey, TableId};
use crate::openflow::oxm::{self, OxmHeader};
use crate::openflow::reply::{FlowStats, Stats};
use crate::openflow::v13::constants::{ANY_GROUP, NOT_COUNTED, multipart};
use crate::openflow::v13::decode::read_group_kind;
use crate::openflow::v13::read_actions::{read_actions, read_instructions};
use crate::openflow::v14;
use crate::openflow::wire::{Decoded, Reader};

/// `OFPXSC_OPENFLOW_BASIC`: the class of the standard statistics.
const BASIC_STATS: u16 = 0x8002;

/// The standard statistics: `OFPXST_OFB_*`.
mod stat {
    pub const DURATION: u8 = 0;
    pub const FLOW_COUNT: u8 = 3;
    pub const PACKET_COUNT: u8 = 4;
}

/// The properties of a bucket: `OFPGBPT_*`.
mod bucket_property {
    pub const WEIGHT: u16 = 0;
    pub const WATCH_PORT: u16 = 1;
    pub const WATCH_GROUP: u16 = 2;
}

pub(crate) fn read_stats(multipart_type: u16, mut body: Reader) -> Decoded<Option<Stats>> {
    Ok(match multipart_type {
        multipart::FLOW => Some(Stats::Flows(body.all(read_flow)?)),
        // A switch that leaves the count out has not said that it has more rules than it listed.
        multipart::AGGREGATE => Some(Stats::FlowCount(read_counts(&mut body)?.flows.unwrap_or(0))),
        multipart::GROUP_DESC => Some(Stats::Groups(body.all(read_group)?)),
        _ => v14::read_stats(multipart_type, body)?,
    })
}

/// The fields of an `ofp_stats` that ofprobe uses. A switch leaves out what it does not count.
#[derive(Default)]
struct Counts {
    age: Duration,
    flows: Option<u32>,
    packets: Option<u64>,
}

/// Reads an `ofp_stats` and its padding. Its fields have headers like those of a match.
fn read_counts(reader: &mut Reader) -> Decoded<Counts> {
    let mut tlv = reader.tlv()?;
    reader.padding_after(tlv.whole.len())?;
    let mut counts = Counts::default();
    while !tlv.body.is_empty() {
        let header = OxmHeader::read(&mut tlv.body)?;
        let mut value = Reader::new(tlv.body.take(header.payload_length())?);
        match (header.class(), header.number()) {
            (BASIC_STATS, stat::DURATION) => {
                counts.age = Duration::new(value.u32()?.into(), value.u32()?)
            }
            (BASIC_STATS, stat::FLOW_COUNT) => counts.flows = Some(value.u32()?),
            (BASIC_STATS, stat::PACKET_COUNT) => counts.packets = Some(value.u64()?),
            _ => {}
        }
    }
    Ok(counts)
}

/// Reads an `ofp_flow_desc`.
pub(crate) fn read_flow(reader: &mut Reader) -> Decoded<FlowStats> {
    let mut entry = reader.length_prefixed()?;
    entry.padding(2)?;
    let table = TableId(entry.u8()?);
    entry.padding(1)?;
    let priority = Priority(entry.u16()?);
    let idle_timeout = entry.u16()?;
    let hard_timeout = entry.u16()?;
    let flags = entry.u16()?;
    entry.skip::<u16>()?; // importance
    let cookie = Cookie(entry.u64()?);
    let matches = oxm::read_match(&mut entry)?;
    let counts = read_counts(&mut entry)?;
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
    let packets = counts
        .packets
        .filter(|&packets| packets != NOT_COUNTED && rule.counts_packets());
    Ok(FlowStats {
        rule,
        age: counts.age,
        packets,
    })
}

/// Reads an `ofp_group_desc`. The properties after its buckets only tune a select group's choice.
fn read_group(reader: &mut Reader) -> Decoded<(u32, Group)> {
    let mut entry = reader.length_prefixed()?;
    let kind = read_group_kind(&mut entry)?;
    entry.padding(1)?;
    let id = entry.u32()?;
    let buckets_length = entry.u16()?;
    entry.padding(6)?;
    let buckets = Reader::new(entry.take(buckets_length.into())?);
    let buckets = buckets.all(|reader| read_bucket(reader, kind))?;
    Ok((id, Group { kind, buckets }))
}

/// Reads an `ofp_bucket` of a group of this kind.
fn read_bucket(reader: &mut Reader, kind: GroupKind) -> Decoded<Bucket> {
    let mut entry = reader.length_prefixed()?;
    let actions_length = entry.u16()?;
    entry.skip::<u32>()?; // bucket_id
    let is_select = kind == GroupKind::Select;
    let mut bucket = Bucket {
        weight: is_select.into(),
        actions: read_actions(Reader::new(entry.take(actions_length.into())?))?,
        ..Bucket::default()
    };
    while !entry.is_empty() {
        let mut property = entry.tlv()?;
        entry.padding_after(property.whole.len())?;
        match property.kind {
            bucket_property::WEIGHT if is_select => bucket.weight = property.body.u16()?,
            bucket_property::WATCH_PORT => {
                let port = PortNo(property.body.u32()?);
                bucket.watch_port = (port != PortNo::ANY).then_some(port);
            }
            bucket_property::WATCH_GROUP => {
                let group = property.body.u32()?;
                bucket.watch_group = (group != ANY_GROUP).then_some(group);
            }
            _ => {}
        }
    }
    Ok(bucket)
}
