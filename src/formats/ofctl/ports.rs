//! Ports that a dump gives by name.

use std::collections::BTreeMap;

use crate::model::{PortNo, Switch};

/// Stand-in numbers start here, far above any that a switch assigns.
const STAND_INS: u32 = 0x7f00_0000;

/// Turns port names into numbers.
///
/// A name that is not known takes the number that Mininet's convention gives it (`s1-eth2` is 2),
/// or else a stand-in that depends on the name alone, so that two dumps of one switch agree.
#[derive(Debug, Default)]
pub(crate) struct PortNames(BTreeMap<String, PortNo>);

impl PortNames {
    pub fn of(switch: &Switch) -> PortNames {
        PortNames(
            switch
                .ports
                .iter()
                .map(|(&number, port)| (port.name.clone(), number))
                .collect(),
        )
    }

    pub fn is_stand_in(port: PortNo) -> bool {
        port.0 >> 24 == STAND_INS >> 24
    }

    pub fn name(&self, port: PortNo) -> Option<&str> {
        self.0
            .iter()
            .find(|&(_, &number)| number == port)
            .map(|(name, _)| name.as_str())
    }

    pub(super) fn resolve(&mut self, text: &str) -> Result<PortNo, String> {
        let quoted = text
            .strip_prefix('"')
            .and_then(|inner| inner.strip_suffix('"'));
        if quoted.is_none() {
            if let Some(port) =
                PortNo::parse(text).or_else(|| super::integer(text).ok().map(PortNo))
            {
                return Ok(u16::try_from(port.0).map_or(port, PortNo::from_short));
            }
            let is_word = text
                .chars()
                .all(|character| character.is_ascii_alphanumeric() || "-_.".contains(character));
            if !is_word || !text.starts_with(|first: char| first.is_ascii_alphabetic()) {
                return Err(format!("`{text}` is not a port number or name"));
            }
        }
        let name = quoted.unwrap_or(text);
        if let Some(&port) = self.0.get(name) {
            return Ok(port);
        }
        let conventional = name
            .rsplit_once("-eth")
            .and_then(|(_, number)| number.parse().ok())
            .map(PortNo);
        let free = |port: &PortNo| port.is_physical() && self.name(*port).is_none();
        let hash = name.bytes().fold(0u32, |hash, byte| {
            hash.wrapping_mul(131).wrapping_add(byte.into())
        });
        let stand_ins =
            (0..1 << 24).map(|step| PortNo(STAND_INS | hash.wrapping_add(step) & 0xff_ffff));
        let port = conventional
            .into_iter()
            .chain(stand_ins)
            .find(free)
            .ok_or("too many port names")?;
        self.0.insert(name.to_owned(), port);
        Ok(port)
    }
}
