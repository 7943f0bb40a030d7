//! The numbers of OpenFlow 1.3. Each module holds those that share a prefix in the specification.

/// `OFPTT_ALL`: every table.
pub(crate) const ALL_TABLES: u8 = 0xff;
/// `OFPG_ANY`: no particular group.
pub(crate) const ANY_GROUP: u32 = u32::MAX;
/// `OFPM_ALL`: every meter.
pub(crate) const ALL_METERS: u32 = u32::MAX;
/// `OFP_NO_BUFFER`: the message refers to no packet that the switch has buffered.
pub(crate) const NO_BUFFER: u32 = u32::MAX;
/// `OFPCML_NO_BUFFER`: as a `max_len`, it asks for the whole packet.
pub(crate) const WHOLE_PACKET: u16 = u16::MAX;
/// The value of a counter that the switch does not keep.
pub(crate) const NOT_COUNTED: u64 = u64::MAX;
/// The cookie of a packet-in that no rule sent.
pub(crate) const NO_COOKIE: u64 = u64::MAX;
/// `OFPR_NO_MATCH`: the reason of a packet-in from a table miss.
pub(crate) const REASON_NO_MATCH: u8 = 0;
/// `OFPMPF_REPLY_MORE`: the flag of a multipart reply that is not the last.
pub(crate) const REPLY_MORE: u16 = 1;
/// The padding before the body of an instruction that holds actions or metadata.
pub(crate) const INSTRUCTION_PADDING: usize = 4;

/// Message types: `OFPT_*`.
pub(crate) mod kind {
    pub const HELLO: u8 = 0;
    pub const ERROR: u8 = 1;
    pub const ECHO_REQUEST: u8 = 2;
    pub const ECHO_REPLY: u8 = 3;
    pub const EXPERIMENTER: u8 = 4;
    pub const FEATURES_REQUEST: u8 = 5;
    pub const FEATURES_REPLY: u8 = 6;
    pub const GET_CONFIG_REQUEST: u8 = 7;
    pub const GET_CONFIG_REPLY: u8 = 8;
    pub const SET_CONFIG: u8 = 9;
    pub const PACKET_IN: u8 = 10;
    pub const PACKET_OUT: u8 = 13;
    pub const FLOW_MOD: u8 = 14;
    pub const MULTIPART_REQUEST: u8 = 18;
    pub const MULTIPART_REPLY: u8 = 19;
    pub const BARRIER_REQUEST: u8 = 20;
    pub const BARRIER_REPLY: u8 = 21;
}

/// Multipart types: `OFPMP_*`.
pub(crate) mod multipart {
    pub const DESC: u16 = 0;
    pub const FLOW: u16 = 1;
    pub const AGGREGATE: u16 = 2;
    pub const TABLE: u16 = 3;
    pub const PORT_STATS: u16 = 4;
    pub const GROUP_DESC: u16 = 7;
    pub const METER: u16 = 9;
    pub const TABLE_FEATURES: u16 = 12;
    pub const PORT_DESC: u16 = 13;
}

/// The commands of a flow-mod: `OFPFC_*`.
pub(crate) mod flow_command {
    pub const ADD: u8 = 0;
    pub const DELETE_STRICT: u8 = 4;
}

/// Instruction types: `OFPIT_*`.
pub(crate) mod instruction {
    pub const GOTO_TABLE: u16 = 1;
    pub const WRITE_METADATA: u16 = 2;
    pub const WRITE_ACTIONS: u16 = 3;
    pub const APPLY_ACTIONS: u16 = 4;
    pub const CLEAR_ACTIONS: u16 = 5;
    /// OpenFlow 1.5 has an action in its place.
    pub const METER: u16 = 6;
}

/// Action types: `OFPAT_*`. The experimenter type is the same in all versions, and is in `nicira`.
pub(crate) mod action {
    pub const OUTPUT: u16 = 0;
    pub const COPY_TTL_OUT: u16 = 11;
    pub const COPY_TTL_IN: u16 = 12;
    pub const SET_MPLS_TTL: u16 = 15;
    pub const DEC_MPLS_TTL: u16 = 16;
    pub const PUSH_VLAN: u16 = 17;
    pub const POP_VLAN: u16 = 18;
    pub const PUSH_MPLS: u16 = 19;
    pub const POP_MPLS: u16 = 20;
    pub const SET_QUEUE: u16 = 21;
    pub const GROUP: u16 = 22;
    pub const SET_NW_TTL: u16 = 23;
    pub const DEC_NW_TTL: u16 = 24;
    pub const SET_FIELD: u16 = 25;
    pub const PUSH_PBB: u16 = 26;
    pub const POP_PBB: u16 = 27;
    /// Since OpenFlow 1.5.
    pub const COPY_FIELD: u16 = 28;
    /// Since OpenFlow 1.5.
    pub const METER: u16 = 29;
}

/// Group types: `OFPGT_*`.
pub(crate) mod group_type {
    pub const ALL: u8 = 0;
    pub const SELECT: u8 = 1;
    pub const INDIRECT: u8 = 2;
    pub const FF: u8 = 3;
}

/// The sizes in bytes of fixed structures and fields.
pub(crate) mod size {
    /// `ofp_action_output`.
    pub const ACTION_OUTPUT: u16 = 16;
    /// `DESC_STR_LEN`.
    pub const DESCRIPTION: usize = 256;
    /// `OFP_MAX_TABLE_NAME_LEN`.
    pub const TABLE_NAME: usize = 32;
    /// `ofp_table_stats`.
    pub const TABLE_STATS: usize = 24;
    /// `ofp_port`.
    pub const PORT: usize = 64;
    /// `OFP_MAX_PORT_NAME_LEN`.
    pub const PORT_NAME: usize = 16;
    /// `ofp_port_stats`.
    pub const PORT_STATS: usize = 112;
    /// `ofp_meter_band_stats`.
    pub const METER_BAND_STATS: usize = 16;
}
