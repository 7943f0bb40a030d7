//! What each temporary rule is for. The last byte of the rule's cookie says so.

use crate::model::Cookie;

/// Other runs read these bytes, and may be of another release. So they never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Role {
    /// Catches the probes of a neighbouring switch.
    Catch = 0,
    /// Returns sentinels.
    Sentinel = 1,
    /// Stands beside a suspect rule for the length of one test.
    Test = 2,
    /// Catches path probes for the length of one round.
    Path = 3,
    /// Takes probes out of loops.
    Drain = 4,
    /// Drops the probes that miss table 0.
    MissGuard = 5,
    /// Matches no packet, but changes how Open vSwitch caches flows.
    CacheSplit = 6,
    /// Returns link probes. This rule's byte counts up from 0x80 to 0xff, again and again, which
    /// shows other runs that this run is alive.
    LinkProbe = 0x80,
}

impl Role {
    /// The role of the rule with this cookie. `None` if the rule is not one of ofprobe's.
    pub fn of(cookie: Cookie) -> Option<Role> {
        let byte = cookie.role()?;
        if byte >= Role::LinkProbe as u8 {
            return Some(Role::LinkProbe);
        }
        let others = [
            Role::Catch,
            Role::Sentinel,
            Role::Test,
            Role::Path,
            Role::Drain,
            Role::MissGuard,
            Role::CacheSplit,
        ];
        others.into_iter().find(|&role| role as u8 == byte)
    }

    /// What a message calls a rule of this role.
    pub fn noun(self) -> &'static str {
        match self {
            Role::Test | Role::MissGuard | Role::CacheSplit => "a test rule",
            Role::Catch | Role::Sentinel | Role::Path | Role::Drain | Role::LinkProbe => {
                "a catch rule"
            }
        }
    }

    pub fn cookie(self, run_id: u32) -> Cookie {
        Cookie::own(run_id, self as u8)
    }

    /// Whether a rule of this role matches a marker, and so could match real traffic too.
    pub fn matches_a_marker(self) -> bool {
        match self {
            Role::Catch | Role::Path | Role::Drain => true,
            Role::Sentinel | Role::Test | Role::MissGuard | Role::CacheSplit | Role::LinkProbe => {
                false
            }
        }
    }
}
