//! The value of one field, to and from text.

use std::net::{Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, ipv4_mask_to_prefix, ipv6_mask_to_prefix};

use super::{PortNames, lexer};
use crate::header::{Field, Format, frame};
use crate::model::PortNo;

const TCP_FLAGS: &[&str] = &["fin", "syn", "rst", "psh", "ack", "urg", "ece", "cwr", "ns"];
const CT_STATES: &[&str] = &["new", "est", "rel", "rpl", "inv", "trk", "snat", "dnat"];
/// Name, value and mask. Bit 0 is "a fragment", and bit 1 "not the first".
const FRAGMENTS: [(&str, u128, u128); 5] = [
    ("no", 0, 1),
    ("yes", 1, 1),
    ("first", 1, 3),
    ("later", 3, 3),
    ("not_later", 0, 2),
];

/// Reads a number that fits `T`. As in ovs-ofctl, `0x` starts hex, and `0` octal.
pub(crate) fn integer<T: TryFrom<u128>>(text: &str) -> Result<T, String> {
    let plain = || u128::from_str_radix(text, if text.starts_with('0') { 8 } else { 10 });
    let number =
        lexer::strip_prefix(text, "0x").map_or_else(plain, |hex| u128::from_str_radix(hex, 16));
    let number = number.map_err(|_| format!("`{text}` is not a number"))?;
    T::try_from(number).map_err(|_| format!("{text} does not fit in {} bits", size_of::<T>() * 8))
}

/// Reads `value` or `value/mask`.
pub(crate) fn masked(
    field: Field,
    text: &str,
    ports: &mut PortNames,
) -> Result<(u128, u128), String> {
    let full = field.full_mask();
    let numeric = text.starts_with(|first: char| first.is_ascii_digit());
    let (value, mask) = match field.format() {
        _ if text == "*" => (0, 0),
        Format::Port => (ports.resolve(text)?.into(), full),
        Format::TcpFlags if !numeric => flags(text, TCP_FLAGS, full)?,
        Format::CtState if !numeric => flags(text, CT_STATES, full)?,
        Format::Fragment if !numeric => {
            let known = FRAGMENTS
                .iter()
                .find(|(name, ..)| name.eq_ignore_ascii_case(text));
            known
                .map(|&(_, value, mask)| (value, mask))
                .ok_or("expected no, yes, first, later or not_later")?
        }
        Format::Ipv4 | Format::Ipv6
            if text
                .split_once('/')
                .is_some_and(|(_, mask)| !mask.contains(['.', ':'])) =>
        {
            match (text.parse(), field.format()) {
                (Ok(IpNet::V4(net)), Format::Ipv4) => {
                    (net.addr().to_bits().into(), net.netmask().to_bits().into())
                }
                (Ok(IpNet::V6(net)), Format::Ipv6) => {
                    (net.addr().to_bits(), net.netmask().to_bits())
                }
                _ => {
                    return Err(format!(
                        "`{text}` is not an address with a prefix of up to {} bits",
                        field.bits()
                    ));
                }
            }
        }
        _ => match text.split_once('/') {
            Some((value, mask)) => (plain(field, value)?, plain(field, mask)? & full),
            None => (plain(field, text)?, full),
        },
    };
    if value > full {
        return Err(format!("{text} does not fit in {} bits", field.bits()));
    }
    // A packet that is no fragment is not a later one either: one set, so one form.
    let mask = if field.format() == Format::Fragment && (value, mask) == (0, 3) {
        1
    } else {
        mask
    };
    Ok((value & mask, mask))
}

fn plain(field: Field, text: &str) -> Result<u128, String> {
    let not = |what| format!("`{text}` is not {what}");
    match field.format() {
        Format::Ipv4 => text
            .parse()
            .map(|address: Ipv4Addr| address.to_bits().into())
            .map_err(|_| not("an IPv4 address")),
        Format::Ipv6 => text
            .parse()
            .map(Ipv6Addr::to_bits)
            .map_err(|_| not("an IPv6 address")),
        Format::Mac => {
            let bytes: Result<Vec<u8>, _> = text
                .split(':')
                .map(|byte| u8::from_str_radix(byte, 16))
                .collect();
            bytes
                .ok()
                .filter(|bytes| bytes.len() == 6)
                .map(|bytes| frame::number(&bytes))
                .ok_or_else(|| not("a MAC address"))
        }
        _ => integer(text),
    }
}

/// Reads `+syn-ack`, which leaves other flags free, or `syn|ack`, which clears them.
fn flags(text: &str, names: &[&str], full: u128) -> Result<(u128, u128), String> {
    let bit = |name: &str| {
        let known = names
            .iter()
            .position(|known| known.eq_ignore_ascii_case(name))
            .map(|at| 1u128 << at);
        let numbered = || u128::from_str_radix(name.strip_prefix('[')?.strip_suffix(']')?, 16).ok();
        known
            .or_else(numbered)
            .ok_or_else(|| format!("unknown flag `{name}`; expected {}", names.join(", ")))
    };
    if !text.starts_with(['+', '-']) {
        return text.split('|').try_fold((0, full), |(value, mask), name| {
            Ok((value | bit(name)?, mask))
        });
    }
    let mut signed = text.matches(['+', '-']).zip(text[1..].split(['+', '-']));
    signed.try_fold((0, 0), |(value, mask), (sign, name)| {
        let bit = bit(name)?;
        Ok((if sign == "+" { value | bit } else { value }, mask | bit))
    })
}

pub(super) fn print(field: Field, value: u128, mask: u128) -> String {
    let mut text = String::new();
    write(&mut text, field, value, mask);
    text
}

/// A plan prints millions of values, so the common forms do without `format!`.
pub(super) fn write(out: &mut String, field: Field, value: u128, mask: u128) {
    let exact = mask == field.full_mask();
    let named = match field.format() {
        Format::Fragment => FRAGMENTS
            .iter()
            .find(|known| (known.1, known.2) == (value, mask))
            .map(|known| known.0.into()),
        Format::TcpFlags => signed_flags(TCP_FLAGS, value, mask),
        Format::CtState => signed_flags(CT_STATES, value, mask),
        _ => None,
    };
    if let Some(name) = named {
        return out.push_str(&name);
    }
    write_plain(out, field, value, exact);
    if !exact {
        out.push('/');
        let prefix = match field.format() {
            Format::Ipv4 => ipv4_mask_to_prefix(Ipv4Addr::from_bits(mask as u32)).ok(),
            Format::Ipv6 => ipv6_mask_to_prefix(Ipv6Addr::from_bits(mask)).ok(),
            _ => None,
        };
        match prefix {
            Some(length) => out.push_str(itoa::Buffer::new().format(length)),
            None => write_plain(out, field, mask, exact),
        }
    }
}

fn write_plain(out: &mut String, field: Field, value: u128, is_exact: bool) {
    let mut number = itoa::Buffer::new();
    match field.format() {
        Format::Ipv4 => {
            for byte in (value as u32).to_be_bytes() {
                out.push_str(number.format(byte));
                out.push('.');
            }
            out.pop();
        }
        Format::Mac => {
            for &byte in &value.to_be_bytes()[10..] {
                out.extend(
                    [byte >> 4, byte & 15]
                        .map(|digit| char::from(b"0123456789abcdef"[usize::from(digit)])),
                );
                out.push(':');
            }
            out.pop();
        }
        Format::Ipv6 => *out += &Ipv6Addr::from_bits(value).to_string(),
        Format::Port if is_exact && !PortNo(value as u32).is_physical() => {
            *out += &PortNo(value as u32).to_string()
        }
        Format::Decimal | Format::Port if is_exact => out.push_str(number.format(value as u64)),
        _ if field == Field::EthType || field == Field::VlanTci => *out += &format!("{value:#06x}"),
        _ if value == 0 => out.push('0'),
        _ => *out += &format!("{value:#x}"),
    }
}

fn signed_flags(names: &[&str], value: u128, mask: u128) -> Option<String> {
    let fixed = names
        .iter()
        .enumerate()
        .filter(|(at, _)| mask >> at & 1 == 1);
    let signed =
        fixed.map(|(at, name)| format!("{}{name}", if value >> at & 1 == 1 { '+' } else { '-' }));
    (mask >> names.len() == 0).then(|| signed.collect())
}
