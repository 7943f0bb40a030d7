//! Decides whether two lists of instructions are spellings of the same thing, without running them.

use crate::formats::ofctl::opaque;
use crate::forward::in_action_set_order;
use crate::header::{Cube, Field};
use crate::model::{Action, Bucket, Group, Instructions, PortNo};

/// Whether two rules, groups or lists of actions do the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Similarity {
    Same,
    /// They differ only in something unmodelled, so they may still do the same.
    Unsure,
    Different,
}

impl Similarity {
    /// Combines the similarities of two parts into that of the whole.
    pub fn and(self, other: Similarity) -> Similarity {
        match (self, other) {
            (Similarity::Different, _) | (_, Similarity::Different) => Similarity::Different,
            (Similarity::Unsure, _) | (_, Similarity::Unsure) => Similarity::Unsure,
            (Similarity::Same, Similarity::Same) => Similarity::Same,
        }
    }
}

/// One action in a form that all its spellings share. Adjacent writes are joined into one, and so
/// are adjacent outputs, because their order does not matter.
#[derive(PartialEq)]
enum Canonical {
    Writes(Cube),
    /// Sorted ports, each with its controller id.
    Outputs(Vec<(PortNo, u16)>),
    Opaque {
        name: String,
        gist: Vec<String>,
    },
    Other(Action),
}

impl Canonical {
    /// Returns `None` for an action that has no effect.
    fn of(action: &Action) -> Option<Canonical> {
        let canonical = match action {
            Action::SetField { .. } | Action::Load { .. } => {
                Canonical::Writes(written_bits(action))
            }
            Action::Output(port) => Canonical::Outputs(vec![(*port, 0)]),
            // The length is left out, because Ryu's JSON does not give it.
            Action::Controller { id, .. } => Canonical::Outputs(vec![(PortNo::CONTROLLER, *id)]),
            Action::Opaque(opaque) if opaque.name() == "note" => return None,
            Action::Opaque(opaque) => Canonical::Opaque {
                name: opaque.name().replace("set_field", "load"),
                gist: opaque::gist(&opaque.0),
            },
            Action::Group(_)
            | Action::Move { .. }
            | Action::PushVlan(_)
            | Action::PopVlan
            | Action::PushMpls(_)
            | Action::PopMpls(_)
            | Action::DecTtl
            | Action::DecMplsTtl
            | Action::SetQueue(_)
            | Action::Resubmit { .. } => Canonical::Other(action.clone()),
        };
        Some(canonical)
    }

    /// Whether the action is known only as its bytes.
    fn is_undecoded(&self) -> bool {
        matches!(self, Canonical::Opaque { name, .. } if name == "unknown")
    }

    fn compare(&self, other: &Canonical) -> Similarity {
        if self == other {
            return Similarity::Same;
        }
        match (self, other) {
            (Canonical::Opaque { name: a, .. }, Canonical::Opaque { name: b, .. }) if a == b => {
                Similarity::Unsure
            }
            _ => Similarity::Different,
        }
    }
}

fn written_bits(action: &Action) -> Cube {
    let mut bits = Cube::default();
    if let Some((field, value, mask)) = action.write() {
        bits.set(field, value, mask);
    }
    // A write of a VLAN id keeps the tag, whether or not its spelling says so.
    if bits.exact(Field::VlanPresent) == Some(1) && bits.exact(Field::VlanVid).is_some() {
        bits.clear(Field::VlanPresent);
    }
    bits
}

fn canonical_list<'a>(actions: impl IntoIterator<Item = &'a Action>) -> Vec<Canonical> {
    let mut list = Vec::new();
    for next in actions.into_iter().filter_map(Canonical::of) {
        match (list.last_mut(), next) {
            (Some(Canonical::Writes(earlier)), Canonical::Writes(bits)) => {
                *earlier = earlier.overwritten_by(&bits);
            }
            (Some(Canonical::Outputs(earlier)), Canonical::Outputs(ports)) => {
                earlier.extend(ports);
                earlier.sort();
            }
            (_, next) => list.push(next),
        }
    }
    list
}

/// Returns the applied actions, followed by `write_metadata` and `goto_table` as the Nicira actions
/// that an OpenFlow 1.0 dump shows for them.
fn canonical_applied(instructions: &Instructions) -> Vec<Canonical> {
    let metadata = instructions
        .metadata
        .map(|(value, mask)| Action::set_masked(Field::Metadata, value.into(), mask.into()));
    let goto = instructions.goto.map(|table| Action::Resubmit {
        port: None,
        table: Some(table),
    });
    canonical_list(instructions.apply.iter().chain(&metadata).chain(&goto))
}

fn canonical_set(set: &[Action]) -> Vec<Canonical> {
    let written: Vec<&Action> = set.iter().collect();
    canonical_list(in_action_set_order(&written))
}

fn of_lists(a: &[Canonical], b: &[Canonical]) -> Similarity {
    let similarity = if a.len() == b.len() {
        a.iter()
            .zip(b)
            .map(|(a, b)| a.compare(b))
            .fold(Similarity::Same, Similarity::and)
    } else {
        Similarity::Different
    };
    // An undecoded action may stand for any other actions.
    if similarity == Similarity::Different && a.iter().chain(b).any(Canonical::is_undecoded) {
        return Similarity::Unsure;
    }
    similarity
}

/// Compares the instructions of two rules.
pub(super) fn of_instructions(a: &Instructions, b: &Instructions) -> Similarity {
    if a == b {
        return Similarity::Same;
    }
    if a.meter != b.meter || a.clear != b.clear {
        return Similarity::Different;
    }
    let applied = of_lists(&canonical_applied(a), &canonical_applied(b));
    applied.and(of_sets(&a.write, &b.write))
}

/// Compares two action sets.
pub(super) fn of_sets(a: &[Action], b: &[Action]) -> Similarity {
    of_lists(&canonical_set(a), &canonical_set(b))
}

/// Compares two groups, bucket by bucket.
pub(super) fn of_groups(a: &Group, b: &Group) -> Similarity {
    if a.kind != b.kind || a.buckets.len() != b.buckets.len() {
        return Similarity::Different;
    }
    let pairs = a.buckets.iter().zip(&b.buckets);
    pairs
        .map(|(a, b)| of_buckets(a, b))
        .fold(Similarity::Same, Similarity::and)
}

fn of_buckets(a: &Bucket, b: &Bucket) -> Similarity {
    if a.weight != b.weight || a.watch_port != b.watch_port || a.watch_group != b.watch_group {
        return Similarity::Different;
    }
    of_sets(&a.actions, &b.actions)
}
