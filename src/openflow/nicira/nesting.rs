//! Reads the actions inside an action, such as `clone` or `ct`.

use super::constants::UNKNOWN;
use crate::model::Action;
use crate::openflow::wire::{Decoded, Reader};

/// Actions that are nested more deeply are kept as bytes, so that no input can exhaust the stack.
const MAX_DEPTH: usize = 16;

/// Reads one action in the format of some version of OpenFlow.
type ReadAction = fn(&mut Reader, Nesting) -> Decoded<Action>;

/// How to read the actions inside an action. They have the format of the message's version.
#[derive(Clone, Copy)]
pub(crate) struct Nesting {
    read_action: ReadAction,
    /// The number of actions around the one that is being read.
    depth: usize,
}

impl Nesting {
    /// The nesting of an action that is inside no other.
    pub fn outermost(read_action: ReadAction) -> Nesting {
        Nesting {
            read_action,
            depth: 0,
        }
    }

    /// Reads the rest of an action's body as a list of actions.
    pub(super) fn read_inner_actions(self, body: Reader) -> Decoded<Vec<Action>> {
        if self.depth == MAX_DEPTH {
            return Err(UNKNOWN);
        }
        let inner = Nesting {
            depth: self.depth + 1,
            ..self
        };
        body.all(|reader| (self.read_action)(reader, inner))
    }
}
