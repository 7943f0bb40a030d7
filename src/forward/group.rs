//! Decides which buckets of a group run.

use super::Unmodelled;
use super::trace::unmodelled;
use crate::model::{Bucket, Group, GroupKind, Port, PortNo, Switch};

/// How many buckets are visited to decide whether one is live. Groups can watch each other in a
/// ring, so the search needs a limit.
const MAX_WATCHED_BUCKETS: usize = 64;

/// The buckets that one trace takes at select groups. Running a packet once for each combination
/// gives all its alternative traces.
#[derive(Default)]
pub(super) struct BucketChoices {
    /// One choice for each select group, in the order in which the packet meets them.
    choices: Vec<Choice>,
    /// How many select groups the current trace has met.
    met: usize,
}

struct Choice {
    taken: usize,
    options: usize,
}

impl BucketChoices {
    /// Returns the index of the bucket to take at the next select group.
    fn choose(&mut self, options: usize) -> usize {
        if self.met == self.choices.len() {
            self.choices.push(Choice { taken: 0, options });
        }
        self.met += 1;
        self.choices[self.met - 1].taken
    }

    /// Moves on to the next combination, for a new trace. Returns false if there is none.
    pub fn advance(&mut self) -> bool {
        self.met = 0;
        while let Some(last) = self.choices.last_mut() {
            last.taken += 1;
            if last.taken < last.options {
                return true;
            }
            self.choices.pop();
        }
        false
    }
}

/// Returns the buckets that run when a packet is sent to the group with this id.
pub(super) fn buckets_to_run<'a>(
    switch: &Switch,
    id: u32,
    group: &'a Group,
    choices: &mut BucketChoices,
) -> Result<Vec<&'a Bucket>, Unmodelled> {
    // Switches differ on whether a blocked port is live, unless they say that it is not.
    if group
        .buckets
        .iter()
        .any(|bucket| may_watch_blocked_port(switch, bucket))
    {
        return unmodelled(format!("group {id}, which may watch a blocked port"));
    }
    let live = group.buckets.iter().filter(|bucket| {
        let mut visits_left = MAX_WATCHED_BUCKETS;
        is_live(switch, bucket, &mut visits_left)
    });
    match group.kind {
        GroupKind::All | GroupKind::Indirect => Ok(group.buckets.iter().collect()),
        GroupKind::FastFailover => Ok(live.take(1).collect()),
        GroupKind::Select => {
            let mut live: Vec<&Bucket> = live.collect();
            if live.iter().any(|bucket| bucket.weight > 0) {
                live.retain(|bucket| bucket.weight > 0);
            }
            match live.get(choices.choose(live.len())) {
                None => Ok(Vec::new()),
                // Switches differ on what such a group does with its packets.
                Some(bucket) if bucket.weight == 0 => {
                    unmodelled(format!("group {id}, whose live buckets have no weight"))
                }
                Some(&bucket) => Ok(vec![bucket]),
            }
        }
    }
}

fn may_watch_blocked_port(switch: &Switch, bucket: &Bucket) -> bool {
    let is_in_doubt = |port: &Port| port.is_blocked && port.is_live != Some(false);
    let watched = bucket.watch_port.and_then(|port| switch.ports.get(&port));
    watched.is_some_and(is_in_doubt)
        || (bucket.watch_group.is_some() && switch.ports.values().any(is_in_doubt))
}

/// Whether a bucket watches nothing, or watches a live port or a group with a live bucket.
fn is_live(switch: &Switch, bucket: &Bucket, visits_left: &mut usize) -> bool {
    if *visits_left == 0 {
        return false;
    }
    *visits_left -= 1;
    if bucket.watch_port.is_none() && bucket.watch_group.is_none() {
        return true;
    }
    if bucket
        .watch_port
        .is_some_and(|port| port == PortNo::CONTROLLER || switch.is_live(port))
    {
        return true;
    }
    let Some(watched) = bucket.watch_group.and_then(|id| switch.groups.get(&id)) else {
        return false;
    };
    watched
        .buckets
        .iter()
        .any(|bucket| is_live(switch, bucket, visits_left))
}
