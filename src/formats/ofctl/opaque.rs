//! Fields and actions outside the model. They are kept as text, in one spelling as far as possible.

use super::{PortNames, integer, lexer, value};
use crate::header::{Field, frame, ones};

const NICIRA: u16 = 1;
const FIRST_TUNNEL_OPTION: u8 = 40;

/// Name, Nicira number, bits, and a modelled field whose values are written the same way.
const FIELDS: [(&str, u8, u32, Field); 14] = [
    ("dp_hash", 35, 32, Field::CtLabel),
    ("recirc_id", 36, 32, Field::CtLabel),
    ("tun_gbp_id", 38, 16, Field::CtLabel),
    ("tun_gbp_flags", 39, 8, Field::CtLabel),
    ("tun_flags", 104, 1, Field::CtLabel),
    ("tun_ipv6_src", 109, 128, Field::Ipv6Src),
    ("tun_ipv6_dst", 110, 128, Field::Ipv6Src),
    ("ct_nw_proto", 119, 8, Field::CtLabel),
    ("ct_nw_src", 120, 32, Field::Ipv4Src),
    ("ct_nw_dst", 121, 32, Field::Ipv4Src),
    ("ct_ipv6_src", 122, 128, Field::Ipv6Src),
    ("ct_ipv6_dst", 123, 128, Field::Ipv6Src),
    ("ct_tp_src", 124, 16, Field::CtLabel),
    ("ct_tp_dst", 125, 16, Field::CtLabel),
];

/// How the names of Open vSwitch's remaining fields start.
const OTHER_FIELDS: [&str; 14] = [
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

fn bare(name: &str) -> String {
    let name = name.to_ascii_lowercase();
    ["nxm_nx_", "nxoxm_et_", "nxoxm_", "oxm_of_"]
        .iter()
        .find_map(|class| name.strip_prefix(class))
        .unwrap_or(&name)
        .to_owned()
}

pub(super) fn is_field(name: &str) -> bool {
    let name = bare(name);
    FIELDS.iter().any(|field| field.0 == name)
        || OTHER_FIELDS.iter().any(|start| name.starts_with(start))
}

fn print(like: Field, bits: u32, value: u128, mask: u128) -> String {
    let is_exact = mask & ones(bits) == ones(bits);
    value::print(like, value, if is_exact { like.full_mask() } else { mask })
}

/// A condition as `name=value`.
pub(super) fn condition(name: &str, text: &str) -> String {
    let (name, text) = (bare(name), text.to_ascii_lowercase());
    let text = match (&*name, &*text) {
        ("tun_flags", "+oam" | "oam") => "1",
        ("tun_flags", "-oam") => "0",
        (_, text) => text,
    };
    let known = FIELDS
        .iter()
        .find(|field| field.0 == name)
        .map(|&(_, _, bits, like)| (like, bits));
    let (like, bits) = known.unwrap_or((Field::CtLabel, 128));
    let read = value::masked(like, text, &mut PortNames::default());
    format!(
        "{name}={}",
        read.map_or_else(
            |_| text.to_owned(),
            |(value, mask)| print(like, bits, value, mask)
        )
    )
}

/// The name and width of the field with this wire code.
pub(crate) fn with_code(class: u16, number: u8) -> Option<(String, u32)> {
    let option = number
        .checked_sub(FIRST_TUNNEL_OPTION)
        .filter(|&option| option < 64);
    let listed = FIELDS
        .iter()
        .find(|field| field.1 == number)
        .map(|field| (field.0.to_owned(), field.2));
    listed
        .or(option.map(|option| (format!("tun_metadata{option}"), 128)))
        .filter(|_| class == NICIRA)
}

/// A field from the wire, as its name and its value. `mask` is empty if there is none.
pub(crate) fn from_wire(
    class: u16,
    number: u8,
    value: &[u8],
    mask: &[u8],
) -> Option<(String, String)> {
    let (name, bits) = with_code(class, number).filter(|_| value.len() <= 16)?;
    let like = FIELDS
        .iter()
        .find(|field| field.1 == number)
        .map_or(Field::CtLabel, |field| field.3);
    Some((
        name,
        print(
            like,
            bits,
            frame::number(value),
            if mask.is_empty() {
                u128::MAX
            } else {
                frame::number(mask)
            },
        ),
    ))
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split_inclusive(|character: char| !character.is_ascii_alphanumeric() && character != '_')
}

/// An action as Open vSwitch prints it: ports by number, field names in capitals, and all else
/// in lower case.
pub(super) fn action(text: &str, ports: &mut PortNames) -> String {
    let is_field = |word: &str| {
        ["nxm_", "oxm_", "nxoxm_"]
            .iter()
            .any(|class| lexer::strip_prefix(word, class).is_some())
    };
    let spell = |word: &str| {
        if is_field(word) {
            word.to_ascii_uppercase()
        } else {
            word.to_ascii_lowercase()
        }
    };
    let mut port = |quoted: String| {
        ports
            .resolve(&quoted)
            .ok()
            .filter(|&port| !PortNames::is_stand_in(port))
            .map_or(quoted, |port| port.to_string())
    };
    let parts = text.split('"').zip([false, true].into_iter().cycle());
    parts
        .map(|(part, is_quoted)| {
            if is_quoted {
                port(format!("\"{part}\""))
            } else {
                words(part).map(spell).collect()
            }
        })
        .collect()
}

/// What an action's text comes to, once the order of its options, their defaults, the base of
/// numbers and the names of fields are set aside. For comparing, not for printing.
pub(crate) fn gist(text: &str) -> Vec<String> {
    const DEFAULTS: [&str; 6] = [
        "",
        "idle_timeout=0",
        "hard_timeout=0",
        "priority=32768",
        "cookie=0",
        "reason=action",
    ];
    let word = |piece: &str| {
        let (word, separator) = piece.split_at(
            piece
                .trim_end_matches(|last: char| !last.is_ascii_alphanumeric() && last != '_')
                .len(),
        );
        let plain = match (integer::<u128>(word), Field::named(word)) {
            (Ok(number), _) => number.to_string(),
            (_, Some(field)) => field.name().into(),
            _ if word == "set_field" => "load".into(),
            _ => bare(word),
        };
        plain + separator
    };
    let plain: String = words(&text.replace("[]", "").replace(' ', ""))
        .map(word)
        .collect();
    let mut parts: Vec<String> = plain
        .split([',', '(', ')'])
        .filter(|part| !DEFAULTS.contains(part))
        .map(str::to_owned)
        .collect();
    if ["ct(", "learn(", "controller("]
        .iter()
        .any(|name| plain.starts_with(name))
    {
        parts.sort();
    }
    parts
}
