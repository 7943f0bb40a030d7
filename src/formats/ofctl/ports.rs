//! Gives numbers to the ports that a dump names.

use std::collections::BTreeMap;

use super::number::integer;
use crate::model::{PortNo, Switch};

/// The first stand-in number, which is far above any that a switch assigns.
const FIRST_STAND_IN: u32 = 0x7f00_0000;
/// The bits in which stand-in numbers differ.
const STAND_IN_MASK: u32 = 0xff_ffff;

/// Turns port names into numbers.
///
/// A name that is not known takes the number that Mininet's convention gives it: `s1-eth2` is 2.
/// Any other takes a stand-in number. That depends on the name alone, so that two dumps of one
/// switch agree.
#[derive(Debug, Default)]
pub(crate) struct PortNames {
    numbers: BTreeMap<String, PortNo>,
}

impl PortNames {
    pub fn of(switch: &Switch) -> PortNames {
        let ports = switch.ports.iter();
        PortNames {
            numbers: ports
                .map(|(&number, port)| (port.name.clone(), number))
                .collect(),
        }
    }

    /// Returns whether this number only stands in for a port whose real number is not known.
    pub fn is_stand_in(port: PortNo) -> bool {
        port.0 & !STAND_IN_MASK == FIRST_STAND_IN
    }

    pub fn name(&self, port: PortNo) -> Option<&str> {
        let (name, _) = self.numbers.iter().find(|&(_, &number)| number == port)?;
        Some(name)
    }

    /// Parses a port number, a reserved port such as `LOCAL`, or a name with or without quotes.
    pub(super) fn resolve(&mut self, text: &str) -> Result<PortNo, String> {
        if let Some(after_quote) = text.strip_prefix('"')
            && let Some(name) = after_quote.strip_suffix('"')
        {
            return self.number_of(name);
        }
        if let Some(port) = PortNo::parse(text).or_else(|| integer(text).ok().map(PortNo)) {
            // A number that fits in 16 bits may be a reserved port of OpenFlow 1.0.
            return Ok(u16::try_from(port.0).map_or(port, PortNo::from_short));
        }
        if !is_plain_name(text) {
            return Err(format!("`{text}` is not a port number or name"));
        }
        self.number_of(text)
    }

    /// Returns the number of a name, and assigns one if the name is new.
    fn number_of(&mut self, name: &str) -> Result<PortNo, String> {
        if let Some(&port) = self.numbers.get(name) {
            return Ok(port);
        }
        let port = mininet_number(name)
            .into_iter()
            .chain(stand_ins(name))
            .find(|&port| port.is_physical() && self.name(port).is_none())
            .ok_or("too many port names")?;
        self.numbers.insert(name.to_owned(), port);
        Ok(port)
    }
}

/// Returns whether a port's name can be written without quotes.
fn is_plain_name(text: &str) -> bool {
    text.starts_with(|first: char| first.is_ascii_alphabetic())
        && text
            .chars()
            .all(|character| character.is_ascii_alphanumeric() || "-_.".contains(character))
}

fn mininet_number(name: &str) -> Option<PortNo> {
    let (_, number) = name.rsplit_once("-eth")?;
    number.parse().ok().map(PortNo)
}

/// Returns all stand-in numbers, starting at one that is a hash of `name`.
fn stand_ins(name: &str) -> impl Iterator<Item = PortNo> {
    let mut hash = 0u32;
    for byte in name.bytes() {
        hash = hash.wrapping_mul(131).wrapping_add(byte.into());
    }
    (0..=STAND_IN_MASK)
        .map(move |step| PortNo(FIRST_STAND_IN | (hash.wrapping_add(step) & STAND_IN_MASK)))
}
