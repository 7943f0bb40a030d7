//! Whether two lists of instructions are spellings of the same thing.

use crate::formats::ofctl::opaque;
use crate::forward::in_action_set_order;
use crate::header::{Cube, Field};
use crate::model::{Action, Bucket, Group, Instructions, PortNo};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Similarity {
    Same,
    /// They differ only within an action that is not modelled, so perhaps only in spelling.
    Unsure,
    Different,
}

/// A step of a list, with neighbours whose order does not matter run together.
#[derive(PartialEq)]
enum Stretch {
    Writes(Cube),
    Outputs(Vec<(PortNo, u16)>),
    Opaque { name: String, gist: Vec<String> },
    Other(Action),
}

fn stretches<'a>(actions: impl IntoIterator<Item = &'a Action>) -> Vec<Stretch> {
    let mut list = Vec::new();
    for action in actions {
        let next = match *action {
            Action::SetField { .. } | Action::Load { .. } => {
                let mut bits = Cube::default();
                action
                    .write()
                    .inspect(|&(field, value, mask)| bits.set(field, value, mask));
                // Writing an id keeps the tag, whether or not the spelling says so.
                if bits.exact(Field::VlanPresent) == Some(1) && bits.exact(Field::VlanVid).is_some()
                {
                    bits.clear(Field::VlanPresent);
                }
                Stretch::Writes(bits)
            }
            Action::Output(port) => Stretch::Outputs(vec![(port, 0)]),
            // Ryu's JSON does not say how much of the packet goes.
            Action::Controller { id, .. } => Stretch::Outputs(vec![(PortNo::CONTROLLER, id)]),
            Action::Opaque(ref opaque) if opaque.name() == "note" => continue,
            Action::Opaque(ref opaque) => Stretch::Opaque {
                name: opaque.name().replace("set_field", "load"),
                gist: opaque::gist(&opaque.0),
            },
            _ => Stretch::Other(action.clone()),
        };
        match (list.last_mut(), next) {
            (Some(Stretch::Writes(earlier)), Stretch::Writes(bits)) => {
                *earlier = earlier.overwritten_by(&bits)
            }
            (Some(Stretch::Outputs(earlier)), Stretch::Outputs(ports)) => {
                earlier.extend(ports);
                earlier.sort();
            }
            (_, next) => list.push(next),
        }
    }
    list
}

fn of_lists(a: &[Stretch], b: &[Stretch]) -> Similarity {
    let is_unread =
        |stretch: &Stretch| matches!(stretch, Stretch::Opaque { name, .. } if name == "unknown");
    let of_pair = |pair: (&Stretch, &Stretch)| match pair {
        (a, b) if a == b => Similarity::Same,
        (Stretch::Opaque { name, .. }, Stretch::Opaque { name: other, .. }) if name == other => {
            Similarity::Unsure
        }
        _ => Similarity::Different,
    };
    let paired = if a.len() == b.len() {
        a.iter()
            .zip(b)
            .map(of_pair)
            .max()
            .unwrap_or(Similarity::Same)
    } else {
        Similarity::Different
    };
    if a.iter().chain(b).any(is_unread) {
        paired.min(Similarity::Unsure)
    } else {
        paired
    }
}

pub(super) fn of_instructions(a: &Instructions, b: &Instructions) -> Similarity {
    // An OpenFlow 1.0 dump spells these two instructions as Nicira actions.
    let applied = |instructions: &Instructions| {
        let metadata = instructions
            .metadata
            .map(|(value, mask)| Action::set_masked(Field::Metadata, value.into(), mask.into()));
        let goto = instructions.goto.map(|table| Action::Resubmit {
            port: None,
            table: Some(table),
        });
        stretches(instructions.apply.iter().chain(&metadata).chain(&goto))
    };
    match (a.meter, a.clear) == (b.meter, b.clear) {
        _ if a == b => Similarity::Same,
        true => of_lists(&applied(a), &applied(b)).max(of_sets(&a.write, &b.write)),
        false => Similarity::Different,
    }
}

pub(super) fn of_sets(a: &[Action], b: &[Action]) -> Similarity {
    let ordered = |set: &[Action]| stretches(in_action_set_order(&set.iter().collect::<Vec<_>>()));
    of_lists(&ordered(a), &ordered(b))
}

pub(super) fn of_groups(a: &Group, b: &Group) -> Similarity {
    let settings = |bucket: &Bucket| (bucket.weight, bucket.watch_port, bucket.watch_group);
    if a.kind != b.kind
        || !a
            .buckets
            .iter()
            .map(settings)
            .eq(b.buckets.iter().map(settings))
    {
        return Similarity::Different;
    }
    a.buckets
        .iter()
        .zip(&b.buckets)
        .map(|(a, b)| of_sets(&a.actions, &b.actions))
        .max()
        .unwrap_or(Similarity::Same)
}
