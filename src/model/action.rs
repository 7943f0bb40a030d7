//! What a rule does.

use super::{PortNo, TableId};
use crate::header::{Field, VLAN_PRESENT, ones};

/// A run of bits within a field.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Slice {
    pub field: Field,
    pub start: u32,
    pub bits: u32,
}

impl Slice {
    /// All bits of a field. As in Open vSwitch, a VLAN id has 12 bits, without the presence bit.
    pub fn whole(field: Field) -> Slice {
        let bits = if field == Field::VlanVid {
            12
        } else {
            field.bits()
        };
        Slice {
            field,
            start: 0,
            bits,
        }
    }

    /// `None` unless the bits lie within the field.
    pub fn new(field: Field, start: u32, bits: u32) -> Option<Slice> {
        (bits > 0 && start.checked_add(bits)? <= field.bits()).then_some(Slice {
            field,
            start,
            bits,
        })
    }
}

/// An action that is kept and printed, but whose effect is not modelled.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Opaque(pub String);

impl Opaque {
    /// The action's name, without its arguments.
    pub fn name(&self) -> &str {
        self.0.split(['(', ':']).next().unwrap_or_default()
    }

    /// Whether the action can send a packet on to a table, or set what a table matches.
    pub fn can_steer(&self) -> bool {
        !matches!(
            self.name(),
            "note"
                | "pop_queue"
                | "fin_timeout"
                | "sample"
                | "ct_clear"
                | "learn"
                | "exit"
                | "output"
        )
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Action {
    /// Outputs to any port but `CONTROLLER`.
    Output(PortNo),
    /// Sends the first `max_len` bytes to the controller connections with this id.
    Controller {
        max_len: u16,
        id: u16,
    },
    Group(u32),
    SetField {
        field: Field,
        value: u128,
        mask: u128,
    },
    /// Nicira's form of `set_field`. It is kept apart so that a rule prints as it was written.
    Load {
        to: Slice,
        value: u128,
    },
    Move {
        from: Slice,
        to: Slice,
    },
    PushVlan(u16),
    PopVlan,
    PushMpls(u16),
    PopMpls(u16),
    DecTtl,
    DecMplsTtl,
    SetQueue(u32),
    Resubmit {
        port: Option<PortNo>,
        table: Option<TableId>,
    },
    Opaque(Opaque),
}

impl Action {
    /// Sends the whole packet to every controller.
    pub const TO_CONTROLLER: Action = Action::Controller {
        max_len: u16::MAX,
        id: 0,
    };

    pub fn output(port: PortNo) -> Action {
        if port == PortNo::CONTROLLER {
            Action::TO_CONTROLLER
        } else {
            Action::Output(port)
        }
    }

    pub fn set(field: Field, value: u128) -> Action {
        Action::set_masked(field, value, field.full_mask())
    }

    /// Makes a `set_field` in canonical form, so that two ways of writing one compare equal.
    pub fn set_masked(field: Field, value: u128, mask: u128) -> Action {
        let whole = mask == field.full_mask();
        match field {
            Field::InPort16 if whole => {
                Action::set(Field::InPort, PortNo::from_short(value as u16).into())
            }
            Field::IpTos if whole => Action::set(Field::IpDscp, value >> 2),
            Field::VlanVid if whole => Action::SetField {
                field,
                value: value | VLAN_PRESENT,
                mask,
            },
            _ => Action::SetField {
                field,
                value: value & mask,
                mask,
            },
        }
    }

    /// `None` if the value does not fit the slice.
    pub fn load(to: Slice, value: u128) -> Option<Action> {
        (value <= ones(to.bits)).then_some(Action::Load { to, value })
    }

    /// The field, value and mask, if the action writes a constant to a field.
    pub fn write(&self) -> Option<(Field, u128, u128)> {
        match *self {
            Action::SetField { field, value, mask } => Some((field, value, mask)),
            Action::Load { to, value } if to == Slice::whole(to.field) => {
                Action::set(to.field, value).write()
            }
            Action::Load { to, value } => {
                Some((to.field, value << to.start, ones(to.bits) << to.start))
            }
            Action::Output(_)
            | Action::Controller { .. }
            | Action::Group(_)
            | Action::Move { .. }
            | Action::PushVlan(_)
            | Action::PopVlan
            | Action::PushMpls(_)
            | Action::PopMpls(_)
            | Action::DecTtl
            | Action::DecMplsTtl
            | Action::SetQueue(_)
            | Action::Resubmit { .. }
            | Action::Opaque(_) => None,
        }
    }

    /// The port, if this is an output to any port but `CONTROLLER`.
    pub fn output_port(&self) -> Option<PortNo> {
        if let Action::Output(port) = *self {
            Some(port)
        } else {
            None
        }
    }

    /// `None` unless the slices are equally wide.
    pub fn copy(from: Slice, to: Slice) -> Option<Action> {
        (from.bits == to.bits).then_some(Action::Move { from, to })
    }

    /// Makes a `resubmit` from its wire form, in which `IN_PORT` and table 255 mean "unchanged".
    pub fn resubmit(port: u16, table: u8) -> Action {
        let port = Some(PortNo::from_short(port)).filter(|&port| port != PortNo::IN_PORT);
        Action::Resubmit {
            port,
            table: (table != u8::MAX).then_some(TableId(table)),
        }
    }

    pub fn opaque(text: impl Into<String>) -> Action {
        Action::Opaque(Opaque(text.into()))
    }
}

/// A rule's instructions, in the order a switch runs them. The default drops.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Instructions {
    pub meter: Option<u32>,
    pub apply: Vec<Action>,
    pub clear: bool,
    pub write: Vec<Action>,
    /// Value and mask.
    pub metadata: Option<(u64, u64)>,
    pub goto: Option<TableId>,
}

impl Instructions {
    pub fn applying(apply: Vec<Action>) -> Instructions {
        Instructions {
            apply,
            ..Instructions::default()
        }
    }

    pub fn actions(&self) -> impl Iterator<Item = &Action> + Clone {
        self.apply.iter().chain(&self.write)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum GroupKind {
    All,
    Select,
    Indirect,
    FastFailover,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Bucket {
    /// Zero outside select groups.
    pub weight: u16,
    pub watch_port: Option<PortNo>,
    pub watch_group: Option<u32>,
    pub actions: Vec<Action>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Group {
    pub kind: GroupKind,
    pub buckets: Vec<Bucket>,
}

impl Group {
    /// The actions of all buckets.
    pub fn actions(&self) -> impl Iterator<Item = &Action> {
        self.buckets.iter().flat_map(|bucket| &bucket.actions)
    }
}
