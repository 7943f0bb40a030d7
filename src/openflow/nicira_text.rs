//! Open vSwitch's actions that the model does not run, as text that ovs-ofctl reads back.

use std::net::{Ipv4Addr, Ipv6Addr};

use super::actions::read_nested_action;
use super::nicira::{CLONE, CONTROLLER, LOAD, MOVE, REASON_ACTION};
use super::oxm;
use super::wire::{Decoded, Malformed, Reader};
use crate::formats::ofctl::{Printer, opaque};
use crate::model::{Action, Instructions, PortNo, Slice};

const MAX_NESTING: usize = 16;
const UNKNOWN: Malformed = Malformed("an extension is not known");
const HASHED_FIELDS: [&str; 7] = [
    "eth_src",
    "symmetric_l4",
    "symmetric_l3l4",
    "symmetric_l3l4+udp",
    "nw_src",
    "nw_dst",
    "symmetric_l3",
];
const REASONS: [&str; 6] = [
    "no_match",
    "action",
    "invalid_ttl",
    "action_set",
    "group",
    "packet_out",
];

/// `body` follows the subtype. `None` if the action is not known, or not as expected.
pub(super) fn as_text(subtype: u16, mut body: Reader, depth: usize) -> Option<Action> {
    text(subtype, &mut body, depth).ok().map(Action::opaque)
}

fn text(subtype: u16, body: &mut Reader, depth: usize) -> Decoded<String> {
    Ok(match subtype {
        5 => "pop_queue".into(),
        MOVE => {
            let (bits, from, to) = (body.u16()?, body.u16()?, body.u16()?);
            format!(
                "move:{}->{}",
                slice(body.u32()?, from, bits)?,
                slice(body.u32()?, to, bits)?
            )
        }
        LOAD => format!("load:{1:#x}->{0}", packed_slice(body)?, body.u64()?),
        8 => format!("note:{}", dotted(body.0)),
        10 => {
            let (fields, basis) = (pick(&HASHED_FIELDS, body.u16()?)?, body.u16()?);
            let algorithm = pick(
                &["modulo_n", "hash_threshold", "hrw", "iter_hash"],
                body.skip(2)?.u16()?,
            )?;
            let (links, argument) = (u32::from(body.u16()?) + 1, body.u32()?);
            format!(
                "multipath({fields},{basis},{algorithm},{links},{argument},{})",
                packed_slice(body.skip(2)?)?
            )
        }
        12 | 13 => bundle(body, subtype == 13)?,
        15 => format!("output:{}", packed_slice(body)?),
        16 | 45 => learn(body, subtype == 45)?,
        17 => "exit".into(),
        19 => call(
            "fin_timeout",
            [
                setting("idle_timeout", body.u16()?),
                setting("hard_timeout", body.u16()?),
            ],
        ),
        CONTROLLER => call(
            "controller",
            [
                max_len(body.u16()?),
                setting("id", body.u16()?),
                reason(body.u8()?)?,
            ],
        ),
        27 | 28 => {
            let (start, field) = (body.u16()?, body.u32()?);
            format!(
                "{}:{}",
                if subtype == 27 { "push" } else { "pop" },
                slice(field, start, body.u16()?)?
            )
        }
        29 => {
            let (probability, collectors, domain, point) =
                (body.u16()?, body.u32()?, body.u32()?, body.u32()?);
            format!(
                "sample(probability={probability},collector_set_id={collectors},obs_domain_id={domain},obs_point_id={point})"
            )
        }
        34 => format!(
            "conjunction({2},{0}/{1})",
            u16::from(body.u8()?) + 1,
            body.u8()?,
            body.u32()?
        ),
        35 => conntrack(body, depth)?,
        36 => nat(body)?,
        37 => controller(body)?,
        39 => format!(
            "output(port={},max_len={})",
            PortNo::from_short(body.u16()?),
            body.u32()?
        ),
        CLONE => format!("clone({})", print(nested(body.skip(6)?, depth)?)),
        43 => "ct_clear".into(),
        44 => {
            let port =
                Some(PortNo::from_short(body.u16()?)).filter(|&port| port != PortNo::IN_PORT);
            format!(
                "resubmit({},{},ct)",
                port.map(|port| port.to_string()).unwrap_or_default(),
                body.u8()?
            )
        }
        _ => return Err(UNKNOWN),
    })
}

fn pick(names: &[&'static str], number: u16) -> Decoded<&'static str> {
    names.get(usize::from(number)).copied().ok_or(UNKNOWN)
}

fn call(name: &str, options: impl IntoIterator<Item = Option<String>>) -> String {
    format!(
        "{name}({})",
        options.into_iter().flatten().collect::<Vec<_>>().join(",")
    )
}

/// `name=value`, unless the value is zero.
fn setting(name: &str, value: impl Into<u64>) -> Option<String> {
    Some(value.into())
        .filter(|&value| value != 0)
        .map(|value| format!("{name}={value}"))
}

/// The names of the bits that are set, from the lowest.
fn flags(bits: u16, names: &'static [&str]) -> impl Iterator<Item = Option<String>> {
    names
        .iter()
        .enumerate()
        .map(move |(at, name)| (bits >> at & 1 == 1).then(|| name.to_string()))
}

fn max_len(length: u16) -> Option<String> {
    (length != u16::MAX).then(|| format!("max_len={length}"))
}

fn reason(code: u8) -> Decoded<Option<String>> {
    Ok(Some(format!("reason={}", pick(&REASONS, code.into())?)).filter(|_| code != REASON_ACTION))
}

fn dotted(bytes: &[u8]) -> String {
    bytes
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect::<Vec<_>>()
        .join(".")
}

fn slice(header: u32, start: u16, bits: u16) -> Decoded<String> {
    if let Some(field) = oxm::field_of(header) {
        return Slice::new(field, start.into(), bits.into())
            .map(Printer::slice)
            .ok_or(UNKNOWN);
    }
    let (name, width) =
        opaque::with_code((header >> 16) as u16, (header >> 9) as u8 & 0x7f).ok_or(UNKNOWN)?;
    if (start, bits.into()) == (0, width) {
        return Ok(format!("{name}[]"));
    }
    Ok(format!(
        "{name}[{start}..{}]",
        (u32::from(start) + u32::from(bits)).saturating_sub(1)
    ))
}

/// An offset and a width in 16 bits, and then a field's header.
fn packed_slice(body: &mut Reader) -> Decoded<String> {
    let place = body.u16()?;
    slice(body.u32()?, place >> 6, (place & 63) + 1)
}

fn nested(body: &mut Reader, depth: usize) -> Decoded<Vec<Action>> {
    if depth == MAX_NESTING {
        Err(UNKNOWN)
    } else {
        body.all(|reader| read_nested_action(reader, depth + 1))
    }
}

fn print(actions: Vec<Action>) -> String {
    Printer::default().instructions(&Instructions::applying(actions))
}

fn bundle(body: &mut Reader, loads: bool) -> Decoded<String> {
    let (algorithm, fields) = (
        pick(&["active_backup", "hrw"], body.u16()?)?,
        pick(&HASHED_FIELDS, body.u16()?)?,
    );
    let (basis, count) = (body.u16()?, body.skip(4)?.u16()?);
    let destination = if loads {
        packed_slice(&mut { *body })? + ","
    } else {
        String::new()
    };
    body.skip(10)?;
    let members: Vec<String> = (0..count)
        .map(|_| Ok(PortNo::from_short(body.u16()?).to_string()))
        .collect::<Decoded<_>>()?;
    let name = if loads { "bundle_load" } else { "bundle" };
    Ok(format!(
        "{name}({fields},{basis},{algorithm},ofport,{destination}members:{})",
        members.join(",")
    ))
}

fn controller(body: &mut Reader) -> Decoded<String> {
    let options = body.skip(6)?.all(|reader| {
        let mut property = reader.sized(2)?;
        reader.take(property.0.len().next_multiple_of(8) - property.0.len())?;
        let (kind, value) = (property.u16()?, property.skip(2)?);
        match kind {
            0 => Ok(max_len(value.u16()?)),
            1 => Ok(setting("id", value.u16()?)),
            2 => reason(value.u8()?),
            3 => Ok(Some(format!("userdata={}", dotted(value.0)))),
            4 => Ok(Some("pause".into())),
            5 => Ok(setting("meter_id", value.u32()?)),
            _ => Err(UNKNOWN),
        }
    });
    Ok(call("controller", options?))
}

fn conntrack(body: &mut Reader, depth: usize) -> Decoded<String> {
    let mut options: Vec<_> = flags(body.u16()?, &["commit", "force"]).collect();
    let (zone_field, zone, table, helper) =
        (body.u32()?, body.u16()?, body.u8()?, body.skip(3)?.u16()?);
    options.push((table != u8::MAX).then(|| format!("table={table}")));
    options.push(if zone_field == 0 {
        setting("zone", zone)
    } else {
        Some(format!(
            "zone={}",
            slice(zone_field, zone >> 6, (zone & 63) + 1)?
        ))
    });
    let is_nat =
        |action: &Action| matches!(action, Action::Opaque(opaque) if opaque.name() == "nat");
    let (nat, others): (Vec<Action>, Vec<Action>) =
        nested(body, depth)?.into_iter().partition(is_nat);
    options.push((!nat.is_empty()).then(|| print(nat)));
    options.push((!others.is_empty()).then(|| format!("exec({})", print(others))));
    options.push(match helper {
        0 => None,
        21 => Some("alg=ftp".into()),
        69 => Some("alg=tftp".into()),
        _ => return Err(UNKNOWN),
    });
    Ok(call("ct", options))
}

fn nat(body: &mut Reader) -> Decoded<String> {
    let (modes, present) = (body.skip(2)?.u16()?, body.u16()?);
    let has_ports = present & 0x10 != 0;
    let mut range = String::new();
    for bound in (0..6).filter(|bound| present >> bound & 1 == 1) {
        range += ["", "-", "", "-", ":", "-"][bound];
        range += &match bound {
            0 | 1 => Ipv4Addr::from_bits(body.u32()?).to_string(),
            2 | 3 if has_ports => format!("[{}]", Ipv6Addr::from_bits(body.number(16)?)),
            2 | 3 => Ipv6Addr::from_bits(body.number(16)?).to_string(),
            _ => body.u16()?.to_string(),
        };
    }
    let side = flags(modes, &["src", "dst"]).map(|side| {
        side.map(|side| {
            if range.is_empty() {
                side
            } else {
                format!("{side}={range}")
            }
        })
    });
    Ok(if modes == 0 {
        "nat".into()
    } else {
        call(
            "nat",
            side.chain(flags(modes >> 2, &["persistent", "hash", "random"])),
        )
    })
}

fn learn(body: &mut Reader, has_limit: bool) -> Decoded<String> {
    let (idle, hard, priority, cookie, modes, table) = (
        body.u16()?,
        body.u16()?,
        body.u16()?,
        body.u64()?,
        body.u16()?,
        body.u8()?,
    );
    let mut options = vec![
        Some(format!("table={table}")),
        setting("idle_timeout", idle),
        setting("hard_timeout", hard),
    ];
    options.extend([
        setting("fin_idle_timeout", body.skip(1)?.u16()?),
        setting("fin_hard_timeout", body.u16()?),
    ]);
    options.push((priority != 0x8000).then(|| format!("priority={priority}")));
    options.extend(flags(modes, &["send_flow_rem", "delete_learned"]));
    options.push((cookie != 0).then(|| format!("cookie={cookie:#x}")));
    if has_limit {
        let (limit, result_bit) = (body.u32()?, body.u16()?);
        body.skip(2)?;
        options.push(setting("limit", limit));
        options.push(if modes & 4 == 0 {
            None
        } else {
            Some(format!("result_dst={}", slice(body.u32()?, result_bit, 1)?))
        });
    }
    // What follows the last part is padding.
    while let Some(head) = body.u16().ok().filter(|&head| head != 0) {
        let bits = head & 0x3ff;
        let field = |body: &mut Reader| slice(body.u32()?, body.u16()?, bits);
        let source = if head & 0x2000 == 0 {
            field(body)?
        } else {
            let digits = const_hex::encode(body.take(usize::from(bits).div_ceil(16) * 2)?);
            format!("0x{:0>1}", digits.trim_start_matches('0'))
        };
        options.push(Some(match head >> 11 & 3 {
            0 => field(body).map(|matched| {
                if matched == source {
                    matched
                } else {
                    format!("{matched}={source}")
                }
            })?,
            1 => format!("load:{source}->{}", field(body)?),
            _ => format!("output:{source}"),
        }));
    }
    Ok(call("learn", options))
}
