//! Reads the Nicira actions that are modelled. A function returns `None` for what it cannot read,
//! and the action is then kept as opaque text.

use serde_json::Value;

use super::values::field_named;
use crate::model::{Action, Slice};

/// Nicira's experimenter id.
const NICIRA: u16 = 0x2320;

// The subtypes of actions, which Open vSwitch calls `NXAST_*`.
const RESUBMIT: u16 = 1;
const REG_MOVE: u16 = 6;
const REG_LOAD: u16 = 7;
const RESUBMIT_TABLE: u16 = 14;

/// The table number that means the table in which the action is.
const SAME_TABLE: u8 = u8::MAX;
/// The low bits of `ofs_nbits` hold the width less one, and the others hold the offset.
const WIDTH_BITS: u16 = 6;
const WIDTH_MASK: u16 = (1 << WIDTH_BITS) - 1;

/// Parses `port: PORT, table: TABLE`.
pub(super) fn parse_resubmit(argument: &str) -> Option<Action> {
    let (port, table) = argument.split_once(',')?;
    let table = number_after_label(table)?.try_into().ok()?;
    Some(Action::resubmit(number_after_label(port)?, table))
}

/// Parses `SLICE: HEX`.
pub(super) fn parse_load(argument: &str) -> Option<Action> {
    let (destination, value) = argument.split_once(':')?;
    let value = u128::from_str_radix(value.trim(), 16).ok()?;
    Action::load(parse_slice(destination)?, value)
}

/// Parses `DESTINATION: SOURCE`.
pub(super) fn parse_move(argument: &str) -> Option<Action> {
    let (destination, source) = argument.split_once(':')?;
    Action::copy(parse_slice(source)?, parse_slice(destination)?)
}

fn number_after_label(text: &str) -> Option<u16> {
    let (_label, number) = text.split_once(':')?;
    number.trim().parse().ok()
}

/// Parses `FIELD[START..END]`. Unlike in ovs-ofctl, the bit at `END` is not included.
fn parse_slice(text: &str) -> Option<Slice> {
    let (name, range) = text.trim().strip_suffix(']')?.split_once('[')?;
    let (start, end) = range.split_once("..")?;
    let start: u32 = start.parse().ok()?;
    let end: u32 = end.parse().ok()?;
    Slice::new(field_named(name)?, start, end.checked_sub(start)?)
}

/// Parses an object of the type `EXPERIMENTER`.
pub(super) fn parse_object(item: &Value) -> Option<Action> {
    if number_at(item, "experimenter")? != NICIRA {
        return None;
    }
    match number_at(item, "subtype")? {
        RESUBMIT => Some(Action::resubmit(number_at(item, "in_port")?, SAME_TABLE)),
        RESUBMIT_TABLE => {
            let table = number_at(item, "table_id")?.try_into().ok()?;
            Some(Action::resubmit(number_at(item, "in_port")?, table))
        }
        REG_MOVE => {
            let bits = number_at(item, "n_bits")?;
            let source = slice_of(&item["src_field"], number_at(item, "src_ofs")?, bits)?;
            let destination = slice_of(&item["dst_field"], number_at(item, "dst_ofs")?, bits)?;
            Action::copy(source, destination)
        }
        REG_LOAD => {
            let range = number_at(item, "ofs_nbits")?;
            let destination =
                slice_of(&item["dst"], range >> WIDTH_BITS, (range & WIDTH_MASK) + 1)?;
            Action::load(destination, item["value"].as_u64()?.into())
        }
        _ => None,
    }
}

fn number_at(item: &Value, key: &str) -> Option<u16> {
    item[key].as_u64()?.try_into().ok()
}

fn slice_of(field: &Value, start: u16, bits: u16) -> Option<Slice> {
    Slice::new(field_named(field.as_str()?)?, start.into(), bits.into())
}
