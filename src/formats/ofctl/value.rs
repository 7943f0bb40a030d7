//! Parses and prints the value of one field.

use std::net::{Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, ipv4_mask_to_prefix, ipv6_mask_to_prefix};

use super::number::integer;
use super::ports::PortNames;
use crate::header::{Field, Format};
use crate::model::PortNo;

// The names of flags, from the lowest bit up.
const TCP_FLAGS: &[&str] = &["fin", "syn", "rst", "psh", "ack", "urg", "ece", "cwr", "ns"];
const CT_STATES: &[&str] = &["new", "est", "rel", "rpl", "inv", "trk", "snat", "dnat"];

/// The bit of `nw_frag` that is set in every fragment.
const FRAGMENT: u128 = 1;
/// The bit of `nw_frag` that is set in every fragment but the first.
const LATER: u128 = 2;
/// The names that `nw_frag` takes.
const FRAGMENT_NAMES: [(&str, ValueAndMask); 5] = [
    ("no", (0, FRAGMENT)),
    ("yes", (FRAGMENT, FRAGMENT)),
    ("first", (FRAGMENT, FRAGMENT | LATER)),
    ("later", (FRAGMENT | LATER, FRAGMENT | LATER)),
    ("not_later", (0, LATER)),
];

const MAC_BYTES: usize = 6;
const HEX_DIGITS: &[u8; 16] = b"0123456789abcdef";

type ValueAndMask = (u128, u128);

/// Parses `VALUE` or `VALUE/MASK`, or a form of the field's own such as `+syn` or `10.0.0.0/8`.
pub(crate) fn masked(
    field: Field,
    text: &str,
    ports: &mut PortNames,
) -> Result<ValueAndMask, String> {
    if text == "*" {
        return Ok((0, 0));
    }
    let full_mask = field.full_mask();
    let is_numeric = text.starts_with(|first: char| first.is_ascii_digit());
    let (value, mut mask) = match field.format() {
        Format::Port => (ports.resolve(text)?.into(), full_mask),
        Format::TcpFlags if !is_numeric => parse_flags(text, TCP_FLAGS, full_mask)?,
        Format::CtState if !is_numeric => parse_flags(text, CT_STATES, full_mask)?,
        Format::Fragment if !is_numeric => parse_fragment(text)?,
        Format::Ipv4 | Format::Ipv6 if has_prefix_length(text) => parse_prefix(field, text)?,
        _ => match text.split_once('/') {
            Some((value, mask)) => (
                parse_plain(field, value)?,
                parse_plain(field, mask)? & full_mask,
            ),
            None => (parse_plain(field, text)?, full_mask),
        },
    };
    if value > full_mask {
        return Err(format!("{text} does not fit in {} bits", field.bits()));
    }
    // A packet that is not a fragment is not a later fragment either. Both masks select the same
    // packets, so they are stored in the same way.
    if field.format() == Format::Fragment && value == 0 && mask == FRAGMENT | LATER {
        mask = FRAGMENT;
    }
    Ok((value & mask, mask))
}

fn parse_fragment(text: &str) -> Result<ValueAndMask, String> {
    for (name, bits) in FRAGMENT_NAMES {
        if name.eq_ignore_ascii_case(text) {
            return Ok(bits);
        }
    }
    Err("expected no, yes, first, later or not_later".into())
}

/// Returns whether an address is followed by a prefix length, and not by a mask.
fn has_prefix_length(text: &str) -> bool {
    text.split_once('/')
        .is_some_and(|(_, suffix)| !suffix.contains(['.', ':']))
}

fn parse_prefix(field: Field, text: &str) -> Result<ValueAndMask, String> {
    match (text.parse(), field.format()) {
        (Ok(IpNet::V4(net)), Format::Ipv4) => {
            Ok((net.addr().to_bits().into(), net.netmask().to_bits().into()))
        }
        (Ok(IpNet::V6(net)), Format::Ipv6) => Ok((net.addr().to_bits(), net.netmask().to_bits())),
        _ => Err(format!(
            "`{text}` is not an address with a prefix of up to {} bits",
            field.bits()
        )),
    }
}

/// Parses a value or a mask by itself.
fn parse_plain(field: Field, text: &str) -> Result<u128, String> {
    match field.format() {
        Format::Ipv4 => match text.parse::<Ipv4Addr>() {
            Ok(address) => Ok(address.to_bits().into()),
            Err(_) => Err(format!("`{text}` is not an IPv4 address")),
        },
        Format::Ipv6 => match text.parse::<Ipv6Addr>() {
            Ok(address) => Ok(address.to_bits()),
            Err(_) => Err(format!("`{text}` is not an IPv6 address")),
        },
        Format::Mac => parse_mac(text).ok_or_else(|| format!("`{text}` is not a MAC address")),
        _ => integer(text),
    }
}

fn parse_mac(text: &str) -> Option<u128> {
    let mut parts = text.split(':');
    let mut address = 0;
    for _ in 0..MAC_BYTES {
        let byte = u8::from_str_radix(parts.next()?, 16).ok()?;
        address = address << 8 | u128::from(byte);
    }
    parts.next().is_none().then_some(address)
}

/// Parses `+syn-ack`, which leaves the other flags free, or `syn|ack`, which requires them clear.
fn parse_flags(text: &str, names: &[&str], full_mask: u128) -> Result<ValueAndMask, String> {
    let mut value = 0;
    let Some(after_sign) = text.strip_prefix(['+', '-']) else {
        for name in text.split('|') {
            value |= parse_flag(name, names)?;
        }
        return Ok((value, full_mask));
    };
    let mut mask = 0;
    for (sign, name) in text.matches(['+', '-']).zip(after_sign.split(['+', '-'])) {
        let bit = parse_flag(name, names)?;
        mask |= bit;
        if sign == "+" {
            value |= bit;
        }
    }
    Ok((value, mask))
}

/// Returns the bit of a flag. One that has no name is written in hex and in brackets, as `[200]`.
fn parse_flag(text: &str, names: &[&str]) -> Result<u128, String> {
    if let Some(position) = names
        .iter()
        .position(|name| name.eq_ignore_ascii_case(text))
    {
        return Ok(1 << position);
    }
    if let Some(after_bracket) = text.strip_prefix('[')
        && let Some(digits) = after_bracket.strip_suffix(']')
        && let Ok(bit) = u128::from_str_radix(digits, 16)
    {
        return Ok(bit);
    }
    Err(format!(
        "unknown flag `{text}`; expected {}",
        names.join(", ")
    ))
}

pub(super) fn print(field: Field, value: u128, mask: u128) -> String {
    let mut text = String::new();
    write(&mut text, field, value, mask);
    text
}

/// Appends a value and its mask to `out`. A plan prints millions of values, so the common forms do
/// not use `format!`.
pub(super) fn write(out: &mut String, field: Field, value: u128, mask: u128) {
    if let Some(name) = symbolic_form(field, value, mask) {
        out.push_str(&name);
        return;
    }
    let is_exact = mask == field.full_mask();
    write_plain(out, field, value, is_exact);
    if is_exact {
        return;
    }
    out.push('/');
    match prefix_length(field, mask) {
        Some(length) => out.push_str(itoa::Buffer::new().format(length)),
        None => write_plain(out, field, mask, is_exact),
    }
}

/// Returns a value in names, such as `first` or `+syn-ack`, if it can be written so.
fn symbolic_form(field: Field, value: u128, mask: u128) -> Option<String> {
    match field.format() {
        Format::Fragment => {
            let mut names = FRAGMENT_NAMES.iter();
            let (name, _) = names.find(|(_, bits)| *bits == (value, mask))?;
            Some((*name).to_owned())
        }
        Format::TcpFlags => print_flags(TCP_FLAGS, value, mask),
        Format::CtState => print_flags(CT_STATES, value, mask),
        _ => None,
    }
}

/// Returns `None` if the mask has a bit that has no name.
fn print_flags(names: &[&str], value: u128, mask: u128) -> Option<String> {
    if mask >> names.len() != 0 {
        return None;
    }
    let mut text = String::new();
    for (position, name) in names.iter().enumerate() {
        let bit = 1 << position;
        if mask & bit != 0 {
            text.push(if value & bit != 0 { '+' } else { '-' });
            text.push_str(name);
        }
    }
    Some(text)
}

fn prefix_length(field: Field, mask: u128) -> Option<u8> {
    match field.format() {
        Format::Ipv4 => ipv4_mask_to_prefix(Ipv4Addr::from_bits(mask as u32)).ok(),
        Format::Ipv6 => ipv6_mask_to_prefix(Ipv6Addr::from_bits(mask)).ok(),
        _ => None,
    }
}

/// Appends a value or a mask by itself. Numbers are in decimal only if they have no mask.
fn write_plain(out: &mut String, field: Field, value: u128, is_exact: bool) {
    let port = PortNo(value as u32);
    match field.format() {
        Format::Ipv4 => write_ipv4(out, value as u32),
        Format::Mac => write_mac(out, value),
        Format::Ipv6 => *out += &Ipv6Addr::from_bits(value).to_string(),
        Format::Port if is_exact && !port.is_physical() => *out += &port.to_string(),
        Format::Decimal | Format::Port if is_exact => {
            out.push_str(itoa::Buffer::new().format(value as u64))
        }
        _ if field == Field::EthType || field == Field::VlanTci => *out += &format!("{value:#06x}"),
        _ if value == 0 => out.push('0'),
        _ => *out += &format!("{value:#x}"),
    }
}

fn write_ipv4(out: &mut String, address: u32) {
    let mut decimal = itoa::Buffer::new();
    for byte in address.to_be_bytes() {
        out.push_str(decimal.format(byte));
        out.push('.');
    }
    out.pop();
}

fn write_mac(out: &mut String, address: u128) {
    let bytes = address.to_be_bytes();
    for &byte in &bytes[bytes.len() - MAC_BYTES..] {
        out.push(HEX_DIGITS[usize::from(byte >> 4)].into());
        out.push(HEX_DIGITS[usize::from(byte & 0xf)].into());
        out.push(':');
    }
    out.pop();
}
