//! The numbers that identify switches, ports, tables and rules, each with a type of its own.

use std::fmt;

use crate::error::Error;

/// A datapath id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Dpid(pub u64);

impl Dpid {
    /// Reads 16 hex digits, `0x` hex, or decimal.
    pub fn parse(text: &str) -> Option<Dpid> {
        let number = match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
            Some(digits) => u64::from_str_radix(digits, 16),
            None if text.len() == 16 => u64::from_str_radix(text, 16),
            None => text.parse(),
        };
        number.ok().map(Dpid)
    }

    /// An error that concerns only this switch, so that a sweep may go on without the switch.
    pub fn error(self, message: String) -> Error {
        Error::Switch {
            dpid: self.0,
            message,
        }
    }
}

impl fmt::Display for Dpid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// An OpenFlow port number, physical or reserved.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct PortNo(pub u32);

impl PortNo {
    pub const IN_PORT: PortNo = PortNo(0xffff_fff8);
    pub const TABLE: PortNo = PortNo(0xffff_fff9);
    pub const NORMAL: PortNo = PortNo(0xffff_fffa);
    pub const FLOOD: PortNo = PortNo(0xffff_fffb);
    pub const ALL: PortNo = PortNo(0xffff_fffc);
    pub const CONTROLLER: PortNo = PortNo(0xffff_fffd);
    pub const LOCAL: PortNo = PortNo(0xffff_fffe);
    pub const ANY: PortNo = PortNo(0xffff_ffff);

    const RESERVED: [(PortNo, &'static str); 9] = [
        (PortNo::IN_PORT, "IN_PORT"),
        (PortNo::TABLE, "TABLE"),
        (PortNo::NORMAL, "NORMAL"),
        (PortNo::FLOOD, "FLOOD"),
        (PortNo::ALL, "ALL"),
        (PortNo::CONTROLLER, "CONTROLLER"),
        (PortNo::LOCAL, "LOCAL"),
        (PortNo::ANY, "ANY"),
        (PortNo::ANY, "NONE"),
    ];

    /// Reads a number or a reserved port's name.
    pub fn parse(text: &str) -> Option<PortNo> {
        let reserved = PortNo::RESERVED
            .iter()
            .find(|(_, name)| name.eq_ignore_ascii_case(text));
        reserved
            .map(|&(port, _)| port)
            .or_else(|| text.parse().ok().map(PortNo))
    }

    /// Widens the 16-bit numbers of OpenFlow 1.0, which Nicira actions still use.
    pub fn from_short(port: u16) -> PortNo {
        const FIRST_RESERVED: u16 = 0xff00;
        if port >= FIRST_RESERVED {
            PortNo(0xffff_0000 | u32::from(port))
        } else {
            PortNo(port.into())
        }
    }

    /// The 16-bit number of this port, if it has one.
    pub fn to_short(self) -> Option<u16> {
        let short = self.0 as u16;
        (PortNo::from_short(short) == self).then_some(short)
    }

    pub fn is_physical(self) -> bool {
        (1..=0xffff_ff00).contains(&self.0)
    }
}

impl From<PortNo> for u128 {
    fn from(port: PortNo) -> u128 {
        port.0.into()
    }
}

impl fmt::Display for PortNo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match PortNo::RESERVED.iter().find(|(port, _)| port == self) {
            Some((_, name)) => f.write_str(name),
            None => write!(f, "{}", self.0),
        }
    }
}

/// One port of one switch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Endpoint {
    pub dpid: Dpid,
    pub port: PortNo,
}

/// A rule's cookie. ofprobe's own are a 32-bit prefix, a 24-bit run id and an 8-bit role.
///
/// The prefix is this long because some controllers draw their cookies at random.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Cookie(pub u64);

impl Cookie {
    /// The relay application holds the same value.
    pub const OWN_PREFIX: Cookie = Cookie(0x0f9b_0be5 << 32);
    pub const PREFIX_MASK: u64 = !0xffff_ffff;
    pub const RUN_MASK: u64 = !0xff;
    pub const MAX_RUN: u32 = 0xff_ffff;

    pub fn own(run: u32, role: u8) -> Cookie {
        Cookie(Cookie::OWN_PREFIX.0 | u64::from(run & Cookie::MAX_RUN) << 8 | u64::from(role))
    }

    /// The run that installed a rule with this cookie, if ofprobe did.
    pub fn run(self) -> Option<u32> {
        (self.0 & Cookie::PREFIX_MASK == Cookie::OWN_PREFIX.0).then_some(self.0 as u32 >> 8)
    }

    /// What the rule is for, if ofprobe installed it.
    pub fn role(self) -> Option<u8> {
        self.run().map(|_| self.0 as u8)
    }
}

impl fmt::Display for Cookie {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#x}", self.0)
    }
}

/// The number of a flow table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct TableId(pub u8);

impl TableId {
    /// The table in which every packet starts.
    pub const FIRST: TableId = TableId(0);
}

impl fmt::Display for TableId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A rule's priority. Of the rules that match a packet, the one with the highest priority wins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Priority(pub u16);

impl Priority {
    pub const LOWEST: Priority = Priority(0);
    /// The priority of a rule that states none.
    pub const DEFAULT: Priority = Priority(0x8000);
    /// The priority of ofprobe's catch rules.
    pub const HIGHEST: Priority = Priority(u16::MAX);

    /// The next higher priority, if there is one.
    pub fn above(self) -> Option<Priority> {
        self.0.checked_add(1).map(Priority)
    }

    /// The next lower priority, if there is one.
    pub fn below(self) -> Option<Priority> {
        self.0.checked_sub(1).map(Priority)
    }
}

impl fmt::Display for Priority {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A rule's position among its switch's rules, which are sorted by table and then by falling
/// priority. So within a table, a smaller id never has a lower priority.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct RuleId(pub usize);

impl RuleId {
    pub const FIRST: RuleId = RuleId(0);

    /// The position, for indexing a list that has one entry for each rule.
    pub fn index(self) -> usize {
        self.0
    }

    /// The id of the rule after this one.
    pub fn next(self) -> RuleId {
        RuleId(self.0 + 1)
    }
}
