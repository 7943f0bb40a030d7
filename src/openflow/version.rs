//! The versions of OpenFlow that ofprobe speaks.

use std::fmt;

/// A version of OpenFlow. Its value is its number in the header of a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Version {
    V10 = 1,
    V13 = 4,
    V14 = 5,
    V15 = 6,
}

impl Version {
    /// Every version, the preferred one first. More switches get 1.3 right than any other, and 1.0
    /// shows the least of a switch.
    pub const ALL: [Version; 4] = [Version::V13, Version::V14, Version::V15, Version::V10];

    pub fn from_number(number: u8) -> Option<Version> {
        Version::ALL
            .into_iter()
            .find(|version| version.number() == number)
    }

    pub fn number(self) -> u8 {
        self as u8
    }

    /// Returns the usual name of the version with this number, such as "1.3" for 4.
    pub fn name_of(number: u8) -> String {
        format!("1.{}", number.saturating_sub(1))
    }

    /// Explains why a switch that speaks only the versions with these numbers cannot be used.
    pub fn refusal(numbers: &[u8]) -> String {
        let names: Vec<String> = numbers.iter().copied().map(Version::name_of).collect();
        format!(
            "it speaks OpenFlow {}, and ofprobe needs 1.0, 1.3, 1.4 or 1.5",
            names.join(" and ")
        )
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "OpenFlow {}", Version::name_of(self.number()))
    }
}
