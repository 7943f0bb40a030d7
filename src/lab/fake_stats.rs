//! Rewrites a switch's statistics so that they show its tables as they were before a fault.

use std::collections::BTreeMap;

use super::multipart::Part;
use crate::model::{Rule, RuleKey, TableId};
use crate::openflow::{DumpFormat, FlowEntry, FlowFilter, Version, multipart};

/// Where an aggregate reply holds its count of flows.
const AGGREGATE_COUNT_OFFSET: usize = 16;
/// In OpenFlow 1.5, the count follows this header: `OFPXST_OFB_FLOW_COUNT`.
const FLOW_COUNT_HEADER: [u8; 4] = [0x80, 0x02, 0x06, 0x04];
const TABLE_ENTRY_BYTES: usize = 24;
/// Where an entry of a table reply holds its count of flows.
const TABLE_COUNT_OFFSET: usize = 4;

/// A rule as the switch reported it before a fault.
pub(super) struct ReportedRule {
    pub rule: Rule,
    /// Its entry in each format of dump that can show it.
    pub entries: BTreeMap<DumpFormat, FlowEntry>,
}

/// A difference between what a switch has and what it reports.
pub(super) struct RuleFault {
    /// The rule that the switch has. This is `None` for a rule that was removed.
    pub real: Option<Rule>,
    /// The entry that is reported in its place. This is `None` for a hidden rule.
    pub reported: Option<ReportedRule>,
}

/// All rule faults of one switch.
#[derive(Default)]
pub(super) struct FakeStats {
    pub faults: Vec<RuleFault>,
}

impl FakeStats {
    /// Returns the fault whose real rule has this key.
    pub fn fault_of(&self, key: &RuleKey) -> Option<&RuleFault> {
        let mut faults = self.faults.iter();
        faults.find(|fault| fault.real.as_ref().is_some_and(|rule| rule.key == *key))
    }

    /// Returns the messages to send in place of `reply`, or `None` to send it as it is. `filter` is
    /// what the request asked for.
    pub fn rewrite(&self, reply: &Part, filter: &FlowFilter) -> Option<Vec<u8>> {
        if self.faults.is_empty() {
            return None;
        }
        if let Some(format) = reply.dump_format() {
            return Some(reply.with_entries(&self.flow_entries(reply, format, filter)?));
        }
        let entries = match reply.kind {
            multipart::AGGREGATE if reply.version == Version::V15 => {
                let offset = memchr::memmem::find(reply.body, &FLOW_COUNT_HEADER)?;
                vec![self.recount(reply.body, offset + FLOW_COUNT_HEADER.len(), filter)?]
            }
            multipart::AGGREGATE => {
                vec![self.recount(reply.body, AGGREGATE_COUNT_OFFSET, filter)?]
            }
            multipart::TABLE if reply.version != Version::V10 => self.table_entries(reply)?,
            _ => return None,
        };
        Some(reply.with_entries(&entries))
    }

    fn flow_entries(
        &self,
        reply: &Part,
        format: DumpFormat,
        filter: &FlowFilter,
    ) -> Option<Vec<Vec<u8>>> {
        let mut entries = Vec::new();
        for real in format.entries(reply.body).ok()? {
            let Some(fault) = self.fault_of(&real.rule.key) else {
                entries.push(real.bytes);
                continue;
            };
            if let Some(reported) = &fault.reported
                && let Some(reported) = reported.entries.get(&format)
            {
                // The age and the counters are those of the real rule, as in hardware.
                let mut entry = reported.bytes.clone();
                for (to, from) in [(&reported.age, real.age), (&reported.counts, real.counts)] {
                    if to.len() == from.len() {
                        entry[to.clone()].copy_from_slice(&real.bytes[from]);
                    }
                }
                entries.push(entry);
            }
        }
        if reply.more {
            return Some(entries);
        }
        // The removed rules are added to the last part.
        for fault in &self.faults {
            if fault.real.is_none()
                && let Some(reported) = &fault.reported
                && let Some(reported) = reported.entries.get(&format)
                && filter.selects(&reported.rule)
            {
                entries.push(reported.bytes.clone());
            }
        }
        Some(entries)
    }

    fn table_entries(&self, reply: &Part) -> Option<Vec<Vec<u8>>> {
        let mut entries = Vec::new();
        for entry in reply.body.chunks(TABLE_ENTRY_BYTES) {
            let whole_table = FlowFilter {
                table: entry.first().copied().map(TableId),
                ..FlowFilter::default()
            };
            entries.push(self.recount(entry, TABLE_COUNT_OFFSET, &whole_table)?);
        }
        Some(entries)
    }

    /// Returns `entry` with the count of flows at `offset` changed to that of the reported flows.
    fn recount(&self, entry: &[u8], offset: usize, filter: &FlowFilter) -> Option<Vec<u8>> {
        let mut real = 0;
        let mut reported = 0;
        for fault in &self.faults {
            if fault.real.as_ref().is_some_and(|rule| filter.selects(rule)) {
                real += 1;
            }
            if fault
                .reported
                .as_ref()
                .is_some_and(|flow| filter.selects(&flow.rule))
            {
                reported += 1;
            }
        }
        let mut entry = entry.to_vec();
        let field = entry.get_mut(offset..)?.first_chunk_mut::<4>()?;
        let count = u32::from_be_bytes(*field)
            .saturating_add(reported)
            .saturating_sub(real);
        *field = count.to_be_bytes();
        Some(entry)
    }
}
