//! The printer, and how it prints ports and values. Its other methods are in `print_match` and
//! `print_rule`.

use super::ports::PortNames;
use super::value;
use crate::header::Field;
use crate::model::{PortNo, Switch};

/// Prints rules and their parts as text that `ovs-ofctl` loads.
#[derive(Clone, Copy, Default)]
pub(crate) struct Printer<'a> {
    /// The switch in which the names of ports are looked up.
    switch: Option<&'a Switch>,
}

impl<'a> Printer<'a> {
    pub fn of(switch: &'a Switch) -> Printer<'a> {
        Printer {
            switch: Some(switch),
        }
    }

    /// Prints a port by its number, or by its name if the number is not known.
    pub fn port(self, number: PortNo) -> String {
        if PortNames::is_stand_in(number)
            && let Some(switch) = self.switch
            && let Some(port) = switch.ports.get(&number)
        {
            return format!("\"{}\"", port.name);
        }
        number.to_string()
    }

    pub(super) fn value(self, field: Field, value: u128, mask: u128) -> String {
        let mut text = String::new();
        self.write_value(&mut text, field, value, mask);
        text
    }

    pub(super) fn write_value(self, out: &mut String, field: Field, value: u128, mask: u128) {
        let port = PortNo(value as u32);
        if field == Field::InPort && mask == field.full_mask() && PortNames::is_stand_in(port) {
            out.push_str(&self.port(port));
        } else {
            value::write(out, field, value, mask);
        }
    }
}
