//! The numbers of OpenFlow 1.0 that differ from those of 1.3.

/// Message types: `OFPT_*`. Those up to the packet-in and the flow-mod are as in 1.3.
pub(crate) mod kind {
    pub const STATS_REQUEST: u8 = 16;
    pub const STATS_REPLY: u8 = 17;
    pub const BARRIER_REQUEST: u8 = 18;
    pub const BARRIER_REPLY: u8 = 19;
}

/// `OFPST_VENDOR`: the type of a vendor's statistics. The standard types are as in 1.3.
pub(crate) const VENDOR_STATS: u16 = 0xffff;
/// `NXST_FLOW`: the subtype of Open vSwitch's own flow dump.
pub(super) const NICIRA_FLOW_STATS: u32 = 0;
/// `OFPP_NONE`.
pub(super) const NO_PORT: u16 = 0xffff;

/// Action types: `OFPAT_*`.
pub(super) mod action {
    pub const OUTPUT: u16 = 0;
    pub const SET_VLAN_VID: u16 = 1;
    pub const SET_VLAN_PCP: u16 = 2;
    pub const STRIP_VLAN: u16 = 3;
    pub const SET_DL_SRC: u16 = 4;
    pub const SET_DL_DST: u16 = 5;
    pub const SET_NW_SRC: u16 = 6;
    pub const SET_NW_DST: u16 = 7;
    pub const SET_NW_TOS: u16 = 8;
    pub const SET_TP_SRC: u16 = 9;
    pub const SET_TP_DST: u16 = 10;
    pub const ENQUEUE: u16 = 11;
}

/// The sizes in bytes of fixed structures.
pub(crate) mod size {
    /// `ofp_action_output`.
    pub const ACTION_OUTPUT: u16 = 8;
    /// The fields of an `ofp_switch_features` that come before its ports.
    pub const FEATURES: usize = 24;
    /// `ofp_phy_port`.
    pub const PORT: usize = 48;
    /// `ofp_port_stats`.
    pub const PORT_STATS: usize = 104;
    /// `ofp_table_stats`.
    pub const TABLE_STATS: usize = 64;
}
