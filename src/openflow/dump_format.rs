//! The formats of a flow dump, for the lab, which edits dumps without encoding them anew.

use std::ops::Range;

use super::version::Version;
use super::wire::{Malformed, Reader};
use super::{v10, v13, v15};
use crate::model::Rule;

/// Where the match starts in a flow entry of OpenFlow 1.5.
const V15_MATCH_OFFSET: usize = 24;

/// The layout of the entries of a flow dump.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum DumpFormat {
    Standard(Version),
    /// Open vSwitch's own, over OpenFlow 1.0.
    Nicira,
}

/// One rule of a flow dump, with the bytes that the switch sent for it.
#[derive(Clone)]
pub(crate) struct FlowEntry {
    pub rule: Rule,
    pub bytes: Vec<u8>,
    /// Where the bytes hold the rule's age.
    pub age: Range<usize>,
    /// Where the bytes hold the rule's counters.
    pub counts: Range<usize>,
}

impl DumpFormat {
    /// Decodes the body of one part of a dump.
    pub fn entries(self, body: &[u8]) -> Result<Vec<FlowEntry>, Malformed> {
        Reader::new(body).all(|reader| self.read_entry(reader))
    }

    fn read_entry(self, reader: &mut Reader) -> Result<FlowEntry, Malformed> {
        let bytes = reader.clone().sized(0)?.rest();
        let (flow, age, counts) = match self {
            DumpFormat::Nicira => (v10::decode::read_nicira_flow(reader)?, 4..12, 32..48),
            DumpFormat::Standard(Version::V10) => (v10::decode::read_flow(reader)?, 44..52, 72..88),
            DumpFormat::Standard(Version::V13 | Version::V14) => {
                (v13::decode::read_flow(reader)?, 4..12, 32..48)
            }
            DumpFormat::Standard(Version::V15) => {
                // The age and the counters are in one list, which follows the match.
                let stats = v15_stats(bytes)?;
                (v15::decode::read_flow(reader)?, stats.clone(), stats)
            }
        };
        Ok(FlowEntry {
            rule: flow.rule,
            bytes: bytes.to_vec(),
            age,
            counts,
        })
    }
}

fn v15_stats(entry: &[u8]) -> Result<Range<usize>, Malformed> {
    let mut reader = Reader::new(entry);
    reader.take(V15_MATCH_OFFSET)?;
    let match_length = reader.tlv()?.whole.len();
    reader.padding_after(match_length)?;
    let start = entry.len() - reader.rest().len();
    Ok(start..start + reader.tlv()?.whole.len())
}
