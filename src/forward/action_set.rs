//! The action set: at most one action of a kind, run in a fixed order when the pipeline ends.

use std::mem::discriminant;

use crate::model::Action;

/// The actions to run, given all that were written, oldest first.
pub(crate) fn in_action_set_order<'a>(written: &[&'a Action]) -> Vec<&'a Action> {
    let stage = |action: &Action| match action {
        Action::Opaque(_) => 0,
        Action::PopVlan => 1,
        Action::PopMpls(_) => 2,
        Action::PushMpls(_) => 3,
        Action::PushVlan(_) => 4,
        Action::DecTtl | Action::DecMplsTtl => 5,
        Action::SetField { .. } | Action::Load { .. } | Action::Move { .. } => 6,
        Action::SetQueue(_) => 7,
        Action::Group(_) => 8,
        Action::Output(_) | Action::Controller { .. } => 9,
        Action::Resubmit { .. } => 10,
    };
    let is_replaced = |at: usize| match written[at] {
        // Writes to fields accumulate: the later wins only where they touch the same bits.
        Action::SetField { .. } | Action::Load { .. } | Action::Move { .. } | Action::Opaque(_) => {
            false
        }
        action if stage(action) == 9 => written[at + 1..].iter().any(|later| stage(later) == 9),
        action => written[at + 1..]
            .iter()
            .any(|later| discriminant(*later) == discriminant(action)),
    };
    let mut set: Vec<&Action> = (0..written.len())
        .filter(|&at| !is_replaced(at))
        .map(|at| written[at])
        .collect();
    set.sort_by_key(|action| stage(action));
    // Only the first of group, output and resubmit runs.
    if let Some(exit) = set.iter().position(|action| stage(action) >= 8) {
        set.truncate(exit + 1);
    }
    set
}
