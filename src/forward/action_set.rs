//! The action set: at most one action of each type, run in a fixed order when the pipeline ends.

use std::mem::discriminant;

use crate::model::Action;

// The places in the order of an action set at which the packet leaves it.
const GROUP: u8 = 8;
const OUTPUT: u8 = 9;
const RESUBMIT: u8 = 10;

/// Returns the actions that run, given all that were written to the set, oldest first.
pub(crate) fn in_action_set_order<'a>(written: &[&'a Action]) -> Vec<&'a Action> {
    let mut set = Vec::new();
    for (index, &action) in written.iter().enumerate() {
        if !written[index + 1..]
            .iter()
            .any(|later| replaces(later, action))
        {
            set.push(action);
        }
    }
    set.sort_by_key(|action| place_in_order(action));
    // Only the first of group, output and resubmit runs.
    let first_exit = set
        .iter()
        .position(|action| matches!(place_in_order(action), GROUP | OUTPUT | RESUBMIT));
    if let Some(index) = first_exit {
        set.truncate(index + 1);
    }
    set
}

fn place_in_order(action: &Action) -> u8 {
    match action {
        Action::Opaque(_) => 0,
        Action::PopVlan => 1,
        Action::PopMpls(_) => 2,
        Action::PushMpls(_) => 3,
        Action::PushVlan(_) => 4,
        Action::DecTtl | Action::DecMplsTtl => 5,
        Action::SetField { .. } | Action::Load { .. } | Action::Move { .. } => 6,
        Action::SetQueue(_) => 7,
        Action::Group(_) => GROUP,
        Action::Output(_) | Action::Controller { .. } => OUTPUT,
        Action::Resubmit { .. } => RESUBMIT,
    }
}

/// Whether writing `later` to the set removes `earlier` from it.
fn replaces(later: &Action, earlier: &Action) -> bool {
    match earlier {
        // Writes to fields accumulate. The later wins only where they touch the same bits.
        Action::SetField { .. } | Action::Load { .. } | Action::Move { .. } => false,
        Action::Opaque(_) => false,
        Action::Output(_) | Action::Controller { .. } => place_in_order(later) == OUTPUT,
        Action::PopVlan
        | Action::PopMpls(_)
        | Action::PushMpls(_)
        | Action::PushVlan(_)
        | Action::DecTtl
        | Action::DecMplsTtl
        | Action::SetQueue(_)
        | Action::Group(_)
        | Action::Resubmit { .. } => discriminant(later) == discriminant(earlier),
    }
}
