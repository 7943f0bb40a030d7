//! The ways in which a healthy switch can differ from Open vSwitch, for the lab to imitate.

use serde::{Deserialize, Serialize};

use crate::header::Field;
use crate::model::{Action, Instructions, Slice};

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum, Serialize, Deserialize,
)]
pub(crate) enum Quirk {
    /// Names another maker, and crashes on any extension of Open vSwitch's
    OtherMaker,
    /// Refuses the clone action, as Open vSwitch before 2.7 does
    NoClone,
    /// Gives no cookie in a packet-in
    NoCookies,
    /// Reports the packet-ins from the operator's rules as table misses
    PacketInsAsMisses,
    /// Refuses a packet-out to OFPP_TABLE
    NoTablePort,
    /// Ignores the cookie in a request for flows, and in a delete
    NoCookieFilter,
    /// Marks every part of a reply as the last
    NoMoreFlag,
    /// Sends the packet-ins of large frames 60 ms late, as if they had waited in a queue
    SlowQueue,
    /// Starts a pushed VLAN tag as a copy of the outer one, and a pushed MPLS label with class 0
    OtherPush,
    /// Ignores every set-field action
    NoSetField,
    /// Speaks only OpenFlow 1.0
    #[value(name = "only-1.0")]
    Only10,
    /// Speaks only OpenFlow 1.2
    #[value(name = "only-1.2")]
    Only12,
    /// Speaks only OpenFlow 1.4, and sends no list of versions
    #[value(name = "only-1.4")]
    Only14,
    /// Speaks only OpenFlow 1.5, and sends no list of versions
    #[value(name = "only-1.5")]
    Only15,
}

impl Quirk {
    /// The number of the one version of OpenFlow that this quirk leaves a switch.
    pub(super) fn only_version(self) -> Option<u8> {
        match self {
            Quirk::Only10 => Some(1),
            Quirk::Only12 => Some(3),
            Quirk::Only14 => Some(5),
            Quirk::Only15 => Some(6),
            _ => None,
        }
    }

    /// The instructions that make Open vSwitch do what a switch with this quirk does with
    /// `written`.
    pub(super) fn real_instructions(self, written: &Instructions) -> Instructions {
        let apply = written
            .apply
            .iter()
            .flat_map(|action| self.real_actions(action));
        Instructions {
            apply: apply.collect(),
            ..written.clone()
        }
    }

    fn real_actions(self, action: &Action) -> Vec<Action> {
        match (self, action) {
            (Quirk::NoSetField, Action::SetField { .. }) => Vec::new(),
            (Quirk::OtherPush, Action::PushMpls(_)) => {
                vec![action.clone(), Action::set(Field::MplsTc, 0)]
            }
            (Quirk::OtherPush, Action::PushVlan(_)) => {
                let tag = Slice {
                    field: Field::VlanTci,
                    start: 0,
                    bits: 12,
                };
                let saved = Slice {
                    field: Field::Reg15,
                    ..tag
                };
                vec![
                    Action::Move {
                        from: tag,
                        to: saved,
                    },
                    action.clone(),
                    Action::Move {
                        from: saved,
                        to: tag,
                    },
                ]
            }
            _ => vec![action.clone()],
        }
    }
}
