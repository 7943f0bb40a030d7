//! Fields and actions outside the model. They are kept as text, in one spelling as far as possible.

use super::number::integer;
use super::ports::PortNames;
use super::{lexer, value};
use crate::header::{Field, frame, ones};

/// The OXM class of Nicira's fields.
const NICIRA_CLASS: u16 = 1;
/// The Nicira number of `tun_metadata0`. The other tunnel options follow it.
const FIRST_TUNNEL_OPTION: u8 = 40;
const TUNNEL_OPTIONS: u8 = 64;
/// The widest value that is read as a number.
const MAX_BITS: u32 = 128;
/// A modelled field that is written as a plain number in hex, of up to [`MAX_BITS`].
const HEX: Field = Field::CtLabel;

/// A field of Open vSwitch that is not modelled.
struct OpaqueField {
    name: &'static str,
    /// The field's number in [`NICIRA_CLASS`].
    number: u8,
    bits: u32,
    /// A modelled field whose values are written in the same way.
    written_like: Field,
}

const fn field(name: &'static str, number: u8, bits: u32, written_like: Field) -> OpaqueField {
    OpaqueField {
        name,
        number,
        bits,
        written_like,
    }
}

static FIELDS: [OpaqueField; 14] = [
    field("dp_hash", 35, 32, HEX),
    field("recirc_id", 36, 32, HEX),
    field("tun_gbp_id", 38, 16, HEX),
    field("tun_gbp_flags", 39, 8, HEX),
    field("tun_flags", 104, 1, HEX),
    field("tun_ipv6_src", 109, 128, Field::Ipv6Src),
    field("tun_ipv6_dst", 110, 128, Field::Ipv6Src),
    field("ct_nw_proto", 119, 8, HEX),
    field("ct_nw_src", 120, 32, Field::Ipv4Src),
    field("ct_nw_dst", 121, 32, Field::Ipv4Src),
    field("ct_ipv6_src", 122, 128, Field::Ipv6Src),
    field("ct_ipv6_dst", 123, 128, Field::Ipv6Src),
    field("ct_tp_src", 124, 16, HEX),
    field("ct_tp_dst", 125, 16, HEX),
];

/// How the names of Open vSwitch's remaining fields start.
const OTHER_FIELD_PREFIXES: [&str; 14] = [
    "tun_metadata",
    "tun_erspan_",
    "tun_gtpu_",
    "tun_tos",
    "tun_ttl",
    "nsh_",
    "nsp",
    "nsi",
    "skb_priority",
    "actset_output",
    "packet_type",
    "nd_reserved",
    "nd_options_type",
    "pbb_uca",
];

/// The options that change nothing in an action, because they give a default.
const DEFAULT_OPTIONS: [&str; 5] = [
    "idle_timeout=0",
    "hard_timeout=0",
    "priority=32768",
    "cookie=0",
    "reason=action",
];
/// The actions whose options can be given in any order.
const UNORDERED_ACTIONS: [&str; 3] = ["ct(", "learn(", "controller("];

/// Returns a field's name in lower case, without a prefix such as `NXM_NX_`.
fn short_name(name: &str) -> String {
    let name = name.to_ascii_lowercase();
    for prefix in ["nxm_nx_", "nxoxm_et_", "nxoxm_", "oxm_of_"] {
        if let Some(short) = name.strip_prefix(prefix) {
            return short.to_owned();
        }
    }
    name
}

/// Returns whether this is the name of a field that is not modelled.
pub(super) fn is_field(name: &str) -> bool {
    let name = short_name(name);
    FIELDS.iter().any(|field| field.name == name)
        || OTHER_FIELD_PREFIXES
            .iter()
            .any(|prefix| name.starts_with(prefix))
}

/// Prints a value of `bits` bits in the way that values of `like` are printed.
fn print_value(like: Field, bits: u32, value: u128, mask: u128) -> String {
    let is_exact = mask & ones(bits) == ones(bits);
    let mask = if is_exact { like.full_mask() } else { mask };
    value::print(like, value, mask)
}

/// Returns a condition as `name=value`, in one spelling.
pub(super) fn condition(name: &str, text: &str) -> String {
    let name = short_name(name);
    let text = text.to_ascii_lowercase();
    let text = match (name.as_str(), text.as_str()) {
        ("tun_flags", "+oam" | "oam") => "1",
        ("tun_flags", "-oam") => "0",
        (_, text) => text,
    };
    let (like, bits) = match FIELDS.iter().find(|field| field.name == name) {
        Some(field) => (field.written_like, field.bits),
        None => (HEX, MAX_BITS),
    };
    match value::masked(like, text, &mut PortNames::default()) {
        Ok((value, mask)) => format!("{name}={}", print_value(like, bits, value, mask)),
        Err(_) => format!("{name}={text}"),
    }
}

fn field_with_number(number: u8) -> Option<&'static OpaqueField> {
    FIELDS.iter().find(|field| field.number == number)
}

/// Returns the name and the width of the field with this wire code.
pub(crate) fn with_code(class: u16, number: u8) -> Option<(String, u32)> {
    if class != NICIRA_CLASS {
        return None;
    }
    if let Some(field) = field_with_number(number) {
        return Some((field.name.to_owned(), field.bits));
    }
    let option = number.checked_sub(FIRST_TUNNEL_OPTION)?;
    if option >= TUNNEL_OPTIONS {
        return None;
    }
    Some((format!("tun_metadata{option}"), MAX_BITS))
}

/// Returns the name and the value of a field from the wire. `mask` is empty if there is none.
pub(crate) fn from_wire(
    class: u16,
    number: u8,
    value: &[u8],
    mask: &[u8],
) -> Option<(String, String)> {
    if value.len() > size_of::<u128>() {
        return None;
    }
    let (name, bits) = with_code(class, number)?;
    let like = field_with_number(number).map_or(HEX, |field| field.written_like);
    let mask = if mask.is_empty() {
        u128::MAX
    } else {
        frame::number(mask)
    };
    Some((name, print_value(like, bits, frame::number(value), mask)))
}

fn is_word_separator(character: char) -> bool {
    !character.is_ascii_alphanumeric() && character != '_'
}

/// Returns an action as Open vSwitch prints it: ports by number, field names in capitals, and all
/// else in lower case.
pub(super) fn action(text: &str, ports: &mut PortNames) -> String {
    let mut printed = String::with_capacity(text.len());
    // Every second part is between quotes, and so is the name of a port.
    for (index, part) in text.split('"').enumerate() {
        if index % 2 == 1 {
            printed += &port_by_number(part, ports);
            continue;
        }
        for word in part.split_inclusive(is_word_separator) {
            if is_wire_name(word) {
                printed += &word.to_ascii_uppercase();
            } else {
                printed += &word.to_ascii_lowercase();
            }
        }
    }
    printed
}

/// Returns the number of a port, or its name in quotes if the number is not known.
fn port_by_number(name: &str, ports: &mut PortNames) -> String {
    let quoted = format!("\"{name}\"");
    match ports.resolve(&quoted) {
        Ok(port) if !PortNames::is_stand_in(port) => port.to_string(),
        _ => quoted,
    }
}

/// Returns whether a word is a field name such as `NXM_NX_REG0`.
fn is_wire_name(word: &str) -> bool {
    ["nxm_", "oxm_", "nxoxm_"]
        .iter()
        .any(|prefix| lexer::strip_prefix(word, prefix).is_some())
}

/// Reduces the text of an action to a form for comparing, which cannot be printed.
///
/// The form does not depend on the order of options, on options that give a default, on the base of
/// numbers, or on which name of a field is used.
pub(crate) fn gist(text: &str) -> Vec<String> {
    let mut normal = String::new();
    let text = text.replace("[]", "").replace(' ', "");
    for piece in text.split_inclusive(is_word_separator) {
        let word = piece.trim_end_matches(is_word_separator);
        let separator = &piece[word.len()..];
        normal += &normal_word(word);
        normal += separator;
    }
    let mut parts: Vec<String> = normal
        .split([',', '(', ')'])
        .filter(|part| !part.is_empty() && !DEFAULT_OPTIONS.contains(part))
        .map(str::to_owned)
        .collect();
    if UNORDERED_ACTIONS
        .iter()
        .any(|name| normal.starts_with(name))
    {
        parts.sort();
    }
    parts
}

fn normal_word(word: &str) -> String {
    if let Ok(number) = integer::<u128>(word) {
        return number.to_string();
    }
    if let Some(field) = Field::named(word) {
        return field.name().into();
    }
    if word == "set_field" {
        return "load".into();
    }
    short_name(word)
}
