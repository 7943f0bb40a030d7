//! The numbers that Open vSwitch's extensions share.

use crate::openflow::wire::Malformed;

/// `OFPAT_EXPERIMENTER`: the type of every vendor's actions, in all versions of OpenFlow.
pub(crate) const EXPERIMENTER_ACTION: u16 = 0xffff;
/// `NX_VENDOR_ID`.
pub(crate) const VENDOR: u32 = 0x2320;
/// `NXT_SET_CONTROLLER_ID`, the subtype of a message.
pub(super) const SET_CONTROLLER_ID: u32 = 20;
/// `OFPR_ACTION`: the reason of a packet-in that an ordinary output causes.
pub(super) const REASON_ACTION: u8 = 1;
/// As a `max_len`, this asks for the whole packet.
pub(super) const WHOLE_PACKET: u16 = u16::MAX;
/// The table number that names no table: `resubmit` stays in its table, and `ct` goes to none.
pub(super) const NO_TABLE: u8 = u8::MAX;
/// The padding between an action's subtype and a body that is aligned to 8 bytes.
pub(super) const SUBTYPE_PADDING: usize = 6;

/// The error for an action that has an option or a value that ofprobe does not know.
pub(super) const UNKNOWN: Malformed = Malformed("an extension is not known");

/// The subtypes of actions: `NXAST_*`.
pub(super) mod subtype {
    pub const RESUBMIT: u16 = 1;
    pub const SET_TUNNEL: u16 = 2;
    pub const SET_QUEUE: u16 = 4;
    pub const POP_QUEUE: u16 = 5;
    pub const REG_MOVE: u16 = 6;
    pub const REG_LOAD: u16 = 7;
    pub const NOTE: u16 = 8;
    pub const SET_TUNNEL64: u16 = 9;
    pub const MULTIPATH: u16 = 10;
    pub const BUNDLE: u16 = 12;
    pub const BUNDLE_LOAD: u16 = 13;
    pub const RESUBMIT_TABLE: u16 = 14;
    pub const OUTPUT_REG: u16 = 15;
    pub const LEARN: u16 = 16;
    pub const EXIT: u16 = 17;
    pub const DEC_TTL: u16 = 18;
    pub const FIN_TIMEOUT: u16 = 19;
    pub const CONTROLLER: u16 = 20;
    pub const DEC_TTL_CNT_IDS: u16 = 21;
    pub const WRITE_METADATA: u16 = 22;
    pub const PUSH_MPLS: u16 = 23;
    pub const POP_MPLS: u16 = 24;
    pub const SET_MPLS_TTL: u16 = 25;
    pub const DEC_MPLS_TTL: u16 = 26;
    pub const STACK_PUSH: u16 = 27;
    pub const STACK_POP: u16 = 28;
    pub const SAMPLE: u16 = 29;
    pub const SET_MPLS_LABEL: u16 = 30;
    pub const SET_MPLS_TC: u16 = 31;
    pub const REG_LOAD2: u16 = 33;
    pub const CONJUNCTION: u16 = 34;
    pub const CT: u16 = 35;
    pub const NAT: u16 = 36;
    pub const CONTROLLER2: u16 = 37;
    pub const OUTPUT_TRUNC: u16 = 39;
    pub const CLONE: u16 = 42;
    pub const CT_CLEAR: u16 = 43;
    pub const RESUBMIT_TABLE_CT: u16 = 44;
    pub const LEARN2: u16 = 45;
}
