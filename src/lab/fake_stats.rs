//! Rewrites a switch's statistics so that they show its tables as they were before a fault.

use std::ops::Range;

use crate::model::{Rule, RuleKey, TableId};
use crate::openflow::{self, FlowFilter, multipart};

const PART_HEAD: usize = 16;
/// Where a flow entry keeps its age, and its packet and byte counts.
const LIVE_FIELDS: [Range<usize>; 2] = [4..12, 32..48];
const AGGREGATE_FLOW_COUNT: usize = 16;
const TABLE_ENTRY: usize = 24;
const TABLE_ACTIVE_COUNT: usize = 4;

/// One part of a multipart request or reply.
pub(super) struct Part<'a> {
    head: &'a [u8; PART_HEAD],
    pub kind: u16,
    pub more: bool,
    pub body: &'a [u8],
}

impl<'a> Part<'a> {
    pub fn of(message: &'a [u8]) -> Option<Part<'a>> {
        let (head, body) = message.split_first_chunk::<PART_HEAD>()?;
        Some(Part {
            head,
            kind: u16::from_be_bytes([head[8], head[9]]),
            more: head[11] & 1 == 1,
            body,
        })
    }

    /// Messages that carry these entries in place of this part's.
    fn carrying(&self, entries: &[Vec<u8>]) -> Vec<u8> {
        let mut bodies = vec![Vec::new()];
        for entry in entries {
            match bodies
                .last_mut()
                .filter(|body| PART_HEAD + body.len() + entry.len() <= usize::from(u16::MAX))
            {
                Some(body) => body.extend(entry),
                None => bodies.push(entry.clone()),
            }
        }
        let mut out = Vec::new();
        for (at, body) in bodies.iter().enumerate() {
            let mut head = *self.head;
            head[2..4].copy_from_slice(&((PART_HEAD + body.len()) as u16).to_be_bytes());
            head[11] |= u8::from(at + 1 < bodies.len());
            out.extend(head.iter().chain(body));
        }
        out
    }
}

/// A rule that the switch has, and the rule that it reports in its place. Either may be none.
#[derive(Clone)]
pub(super) struct Lie {
    pub real: Option<Rule>,
    /// With its entry as it stood in a dump.
    pub reported: Option<(Rule, Vec<u8>)>,
}

#[derive(Default)]
pub(super) struct Lies(pub Vec<Lie>);

impl Lies {
    pub fn about(&self, real: &RuleKey) -> Option<&Lie> {
        self.0
            .iter()
            .find(|lie| lie.real.as_ref().is_some_and(|rule| rule.key == *real))
    }

    /// The reply to send in place of this one, if it must differ.
    pub fn tell(&self, reply: &Part, filter: &FlowFilter) -> Option<Vec<u8>> {
        let entries = match reply.kind {
            _ if self.0.is_empty() => return None,
            multipart::FLOW => self.flows(reply, filter)?,
            multipart::AGGREGATE => vec![self.recount(reply.body, AGGREGATE_FLOW_COUNT, filter)?],
            multipart::TABLE => {
                let of_table = |entry: &[u8]| FlowFilter {
                    table: entry.first().copied().map(TableId),
                    ..FlowFilter::default()
                };
                reply
                    .body
                    .chunks(TABLE_ENTRY)
                    .map(|entry| self.recount(entry, TABLE_ACTIVE_COUNT, &of_table(entry)))
                    .collect::<Option<_>>()?
            }
            _ => return None,
        };
        Some(reply.carrying(&entries))
    }

    fn flows(&self, reply: &Part, filter: &FlowFilter) -> Option<Vec<Vec<u8>>> {
        let (mut rest, mut told) = (reply.body, Vec::new());
        while !rest.is_empty() {
            let (rule, entry) = openflow::flow_entry(&mut rest).ok()?;
            match self.about(&rule.key).map(|lie| &lie.reported) {
                None => told.push(entry.to_vec()),
                Some(None) => {}
                // Counters belong to the real rule, as they would in hardware.
                Some(Some((_, original))) => {
                    let mut disguised = original.clone();
                    LIVE_FIELDS.iter().for_each(|field| {
                        disguised[field.clone()].copy_from_slice(&entry[field.clone()])
                    });
                    told.push(disguised);
                }
            }
        }
        let ghosts = self
            .0
            .iter()
            .filter(|lie| lie.real.is_none() && !reply.more)
            .filter_map(|lie| lie.reported.as_ref());
        told.extend(
            ghosts
                .filter(|(rule, _)| filter.selects(rule))
                .map(|(_, entry)| entry.clone()),
        );
        Some(told)
    }

    /// Corrects the count of flows at `offset`.
    fn recount(&self, entry: &[u8], offset: usize, filter: &FlowFilter) -> Option<Vec<u8>> {
        let real = self
            .0
            .iter()
            .filter_map(|lie| lie.real.as_ref())
            .filter(|rule| filter.selects(rule))
            .count();
        let reported = self
            .0
            .iter()
            .filter_map(|lie| lie.reported.as_ref())
            .filter(|(rule, _)| filter.selects(rule))
            .count();
        let mut entry = entry.to_vec();
        let count = entry.get_mut(offset..)?.first_chunk_mut::<4>()?;
        *count = u32::from_be_bytes(*count)
            .saturating_add(reported as u32)
            .saturating_sub(real as u32)
            .to_be_bytes();
        Some(entry)
    }
}
