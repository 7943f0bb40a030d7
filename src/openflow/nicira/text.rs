//! Decodes the extension actions that the model does not run, as text that ovs-ofctl reads back.

use super::bit_range::BitRange;
use super::constants::{REASON_ACTION, SUBTYPE_PADDING, UNKNOWN, WHOLE_PACKET, subtype};
use super::nesting::Nesting;
use super::options::{Options, print_actions};
use super::{conntrack, learn};
use crate::model::PortNo;
use crate::openflow::oxm::OxmHeader;
use crate::openflow::wire::{Decoded, Reader, Tlv};

/// The names of `NX_HASH_FIELDS_*`, by number.
const HASH_FIELDS: [&str; 7] = [
    "eth_src",
    "symmetric_l4",
    "symmetric_l3l4",
    "symmetric_l3l4+udp",
    "nw_src",
    "nw_dst",
    "symmetric_l3",
];
/// The names of `NX_MP_ALG_*`, by number.
const MULTIPATH_ALGORITHMS: [&str; 4] = ["modulo_n", "hash_threshold", "hrw", "iter_hash"];
/// The names of `NX_BD_ALG_*`, by number.
const BUNDLE_ALGORITHMS: [&str; 2] = ["active_backup", "hrw"];
/// The names of the reasons for a packet-in, `OFPR_*`, by number.
const REASONS: [&str; 6] = [
    "no_match",
    "action",
    "invalid_ttl",
    "action_set",
    "group",
    "packet_out",
];

/// The properties of a `CONTROLLER2` action: `NXAC2PT_*`.
mod controller_property {
    pub const MAX_LEN: u16 = 0;
    pub const CONTROLLER_ID: u16 = 1;
    pub const REASON: u16 = 2;
    pub const USERDATA: u16 = 3;
    pub const PAUSE: u16 = 4;
    pub const METER_ID: u16 = 5;
}

/// Reads the body that follows the subtype. Fails if the action is not known, or not as expected.
pub(super) fn read(subtype: u16, mut body: Reader, nesting: Nesting) -> Decoded<String> {
    Ok(match subtype {
        subtype::POP_QUEUE => "pop_queue".into(),
        subtype::EXIT => "exit".into(),
        subtype::CT_CLEAR => "ct_clear".into(),
        subtype::NOTE => format!("note:{}", dotted_hex(body.rest())),
        subtype::REG_MOVE => read_move(body, 0)?,
        subtype::REG_LOAD => {
            let to = BitRange::read_packed(&mut body)?.text()?;
            let value = body.u64()?;
            format!("load:{value:#x}->{to}")
        }
        subtype::OUTPUT_REG => format!("output:{}", BitRange::read_packed(&mut body)?.text()?),
        subtype::OUTPUT_TRUNC => {
            let port = PortNo::from_short(body.u16()?);
            let max_len = body.u32()?;
            format!("output(port={port},max_len={max_len})")
        }
        subtype::CLONE => {
            body.padding(SUBTYPE_PADDING)?;
            format!(
                "clone({})",
                print_actions(nesting.read_inner_actions(body)?)
            )
        }
        subtype::STACK_PUSH => format!("push:{}", read_stack_operand(body)?),
        subtype::STACK_POP => format!("pop:{}", read_stack_operand(body)?),
        subtype::MULTIPATH => read_multipath(body)?,
        subtype::BUNDLE | subtype::BUNDLE_LOAD => read_bundle(subtype, body)?,
        subtype::FIN_TIMEOUT => read_fin_timeout(body)?,
        subtype::CONTROLLER => read_controller(body)?,
        subtype::CONTROLLER2 => read_controller_with_properties(body)?,
        subtype::SAMPLE => read_sample(body)?,
        subtype::CONJUNCTION => read_conjunction(body)?,
        subtype::RESUBMIT_TABLE_CT => read_resubmit_with_conntrack(body)?,
        subtype::LEARN | subtype::LEARN2 => learn::read(subtype, body)?,
        subtype::CT => conntrack::read_ct(body, nesting)?,
        subtype::NAT => conntrack::read_nat(body)?,
        _ => return Err(UNKNOWN),
    })
}

/// Looks a number up in a list of names.
fn name_of(number: u16, names: &[&'static str]) -> Decoded<&'static str> {
    names.get(usize::from(number)).copied().ok_or(UNKNOWN)
}

/// Writes bytes in the form `01.02.ff`.
fn dotted_hex(bytes: &[u8]) -> String {
    let digits: Vec<String> = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
    digits.join(".")
}

/// Reads an `nx_action_stack`.
fn read_stack_operand(mut body: Reader) -> Decoded<String> {
    let start = body.u16()?;
    let field = OxmHeader::read(&mut body)?;
    let bits = body.u16()?;
    BitRange { field, start, bits }.text()
}

/// Reads an `nx_action_multipath`.
fn read_multipath(mut body: Reader) -> Decoded<String> {
    let fields = name_of(body.u16()?, &HASH_FIELDS)?;
    let basis = body.u16()?;
    body.padding(2)?;
    let algorithm = name_of(body.u16()?, &MULTIPATH_ALGORITHMS)?;
    let highest_link = body.u16()?;
    let argument = body.u32()?;
    body.padding(2)?;
    let destination = BitRange::read_packed(&mut body)?.text()?;
    let links = u32::from(highest_link) + 1;
    Ok(format!(
        "multipath({fields},{basis},{algorithm},{links},{argument},{destination})"
    ))
}

/// Reads an `nx_action_bundle`. Only `bundle_load` uses the destination in it.
fn read_bundle(subtype: u16, mut body: Reader) -> Decoded<String> {
    let algorithm = name_of(body.u16()?, &BUNDLE_ALGORITHMS)?;
    let fields = name_of(body.u16()?, &HASH_FIELDS)?;
    let basis = body.u16()?;
    body.skip::<u32>()?; // member_type
    let member_count = body.u16()?;
    let destination = BitRange::read_packed(&mut body)?;
    body.padding(4)?;
    let mut members = Vec::new();
    for _ in 0..member_count {
        members.push(PortNo::from_short(body.u16()?).to_string());
    }
    let members = members.join(",");
    let selection = format!("{fields},{basis},{algorithm},ofport");
    if subtype == subtype::BUNDLE_LOAD {
        let destination = destination.text()?;
        Ok(format!(
            "bundle_load({selection},{destination},members:{members})"
        ))
    } else {
        Ok(format!("bundle({selection},members:{members})"))
    }
}

/// Reads an `nx_action_fin_timeout`.
fn read_fin_timeout(mut body: Reader) -> Decoded<String> {
    let mut options = Options::default();
    options.push_nonzero("idle_timeout", body.u16()?);
    options.push_nonzero("hard_timeout", body.u16()?);
    Ok(options.into_action("fin_timeout"))
}

/// Reads an `nx_action_controller`.
fn read_controller(mut body: Reader) -> Decoded<String> {
    let mut options = Options::default();
    push_max_len(&mut options, body.u16()?);
    options.push_nonzero("id", body.u16()?);
    push_reason(&mut options, body.u8()?)?;
    Ok(options.into_action("controller"))
}

/// Reads a `CONTROLLER2` action, whose body is a list of properties.
fn read_controller_with_properties(mut body: Reader) -> Decoded<String> {
    body.padding(SUBTYPE_PADDING)?;
    let mut options = Options::default();
    while !body.is_empty() {
        let Tlv {
            kind,
            body: mut value,
            whole,
        } = body.tlv()?;
        body.padding_after(whole.len())?;
        match kind {
            controller_property::MAX_LEN => push_max_len(&mut options, value.u16()?),
            controller_property::CONTROLLER_ID => options.push_nonzero("id", value.u16()?),
            controller_property::REASON => push_reason(&mut options, value.u8()?)?,
            controller_property::USERDATA => {
                options.push(format!("userdata={}", dotted_hex(value.rest())))
            }
            controller_property::PAUSE => options.push("pause"),
            controller_property::METER_ID => options.push_nonzero("meter_id", value.u32()?),
            _ => return Err(UNKNOWN),
        }
    }
    Ok(options.into_action("controller"))
}

/// Adds the `max_len` option of a controller action, unless it has its default value.
fn push_max_len(options: &mut Options, max_len: u16) {
    if max_len != WHOLE_PACKET {
        options.push(format!("max_len={max_len}"));
    }
}

/// Reads a `move`, with `padding` bytes before its two fields.
pub(super) fn read_move(body: Reader, padding: usize) -> Decoded<String> {
    let (from, to) = BitRange::read_source_and_destination(body, padding)?;
    Ok(format!("move:{}->{}", from.text()?, to.text()?))
}

/// Adds the `reason` option of a controller action, unless it has its default value.
fn push_reason(options: &mut Options, reason: u8) -> Decoded<()> {
    if reason != REASON_ACTION {
        options.push(format!("reason={}", name_of(reason.into(), &REASONS)?));
    }
    Ok(())
}

/// Reads an `nx_action_sample`.
fn read_sample(mut body: Reader) -> Decoded<String> {
    let mut options = Options::default();
    options.push(format!("probability={}", body.u16()?));
    options.push(format!("collector_set_id={}", body.u32()?));
    options.push(format!("obs_domain_id={}", body.u32()?));
    options.push(format!("obs_point_id={}", body.u32()?));
    Ok(options.into_action("sample"))
}

/// Reads an `nx_action_conjunction`. The wire counts clauses from 0, and the text from 1.
fn read_conjunction(mut body: Reader) -> Decoded<String> {
    let clause = u16::from(body.u8()?) + 1;
    let clause_count = body.u8()?;
    let id = body.u32()?;
    Ok(format!("conjunction({id},{clause}/{clause_count})"))
}

/// Reads an `nx_action_resubmit` that looks up the original direction of the connection.
fn read_resubmit_with_conntrack(mut body: Reader) -> Decoded<String> {
    let port = PortNo::from_short(body.u16()?);
    let table = body.u8()?;
    if port == PortNo::IN_PORT {
        Ok(format!("resubmit(,{table},ct)"))
    } else {
        Ok(format!("resubmit({port},{table},ct)"))
    }
}
