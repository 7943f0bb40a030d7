//! Encodes actions and instructions.
//!
//! An extension is written only for an action that is one. Such an action gets into a rule of
//! ofprobe's only as a copy of one that the switch has already.

use bytes::BufMut;

use super::constants::{INSTRUCTION_PADDING, WHOLE_PACKET, action, instruction};
use crate::header::Field;
use crate::model::{Action, Instructions, PortNo};
use crate::openflow::version::Version;
use crate::openflow::wire::{Encoded, Inexpressible, put_padding, put_tlv};
use crate::openflow::{nicira, oxm};

/// Writes an output action. An output to the controller carries the whole packet.
pub(crate) fn put_output(out: &mut Vec<u8>, port: PortNo) {
    put_output_of_length(out, port, WHOLE_PACKET);
}

fn put_output_of_length(out: &mut Vec<u8>, port: PortNo, max_len: u16) {
    put_tlv(out, action::OUTPUT, |out| {
        out.put_u32(port.0);
        out.put_u16(max_len);
    });
}

fn put_action(out: &mut Vec<u8>, version: Version, action: &Action) -> Encoded {
    match *action {
        Action::Output(port) => put_output(out, port),
        Action::Controller { max_len, id: 0 } => {
            put_output_of_length(out, PortNo::CONTROLLER, max_len)
        }
        Action::Group(id) => put_tlv(out, action::GROUP, |out| out.put_u32(id)),
        Action::SetField { field, value, mask }
            if mask == field.full_mask() || version == Version::V15 =>
        {
            put_set_field(out, field, value, mask)?
        }
        // OpenFlow 1.5 has standard actions for `load` and `move`. In that version, Open vSwitch
        // refuses its own extensions for them.
        Action::Load { .. } if version == Version::V15 => {
            let (field, value, mask) = action.write().ok_or(Inexpressible)?;
            put_set_field(out, field, value, mask)?
        }
        Action::Move { from, to } if version == Version::V15 => {
            put_tlv(out, action::COPY_FIELD, |out| {
                nicira::put_copy_field(out, from, to)
            })?
        }
        Action::PushVlan(tpid) => put_tlv(out, action::PUSH_VLAN, |out| out.put_u16(tpid)),
        Action::PopVlan => put_tlv(out, action::POP_VLAN, |_| {}),
        Action::PushMpls(ethertype) => {
            put_tlv(out, action::PUSH_MPLS, |out| out.put_u16(ethertype))
        }
        Action::PopMpls(ethertype) => put_tlv(out, action::POP_MPLS, |out| out.put_u16(ethertype)),
        Action::DecTtl => put_tlv(out, action::DEC_NW_TTL, |_| {}),
        Action::DecMplsTtl => put_tlv(out, action::DEC_MPLS_TTL, |_| {}),
        Action::SetQueue(queue) => put_tlv(out, action::SET_QUEUE, |out| out.put_u32(queue)),
        Action::Controller { .. }
        | Action::SetField { .. }
        | Action::Load { .. }
        | Action::Move { .. }
        | Action::Resubmit { .. }
        | Action::Opaque(_) => return nicira::put_action(out, action),
    }
    Ok(())
}

fn put_set_field(out: &mut Vec<u8>, field: Field, value: u128, mask: u128) -> Encoded {
    let is_whole = mask == field.full_mask();
    match field {
        // OpenFlow does not allow a set-field on `in_port`. Open vSwitch accepts one on its older,
        // 16-bit field for the same port.
        Field::InPort if is_whole => {
            let port = PortNo(value as u32).to_short().ok_or(Inexpressible)?;
            let short = Field::InPort16;
            put_set_field(out, short, port.into(), short.full_mask())?
        }
        // OpenFlow has a separate action to set each TTL. These actions take no mask.
        Field::IpTtl if is_whole => put_tlv(out, action::SET_NW_TTL, |out| out.put_u8(value as u8)),
        Field::MplsTtl if is_whole => {
            put_tlv(out, action::SET_MPLS_TTL, |out| out.put_u8(value as u8))
        }
        _ => put_tlv(out, action::SET_FIELD, |out| {
            oxm::put_field(out, field, value, mask)
        }),
    }
    Ok(())
}

/// Writes an `ofp_instruction_actions`, unless it would be empty. `meter` is written first, as
/// OpenFlow 1.5's action.
fn put_action_list(
    out: &mut Vec<u8>,
    version: Version,
    kind: u16,
    meter: Option<u32>,
    actions: &[Action],
) -> Encoded {
    if meter.is_none() && actions.is_empty() {
        return Ok(());
    }
    put_tlv(out, kind, |out| {
        put_padding(out, INSTRUCTION_PADDING);
        if let Some(meter) = meter {
            put_tlv(out, action::METER, |out| out.put_u32(meter));
        }
        actions
            .iter()
            .try_for_each(|action| put_action(out, version, action))
    })
}

pub(super) fn put_instructions(
    out: &mut Vec<u8>,
    version: Version,
    instructions: &Instructions,
) -> Encoded {
    let mut meter = instructions.meter;
    if version < Version::V15
        && let Some(meter) = meter.take()
    {
        put_tlv(out, instruction::METER, |out| out.put_u32(meter));
    }
    put_action_list(
        out,
        version,
        instruction::APPLY_ACTIONS,
        meter,
        &instructions.apply,
    )?;
    if instructions.clear {
        put_tlv(out, instruction::CLEAR_ACTIONS, |_| {});
    }
    put_action_list(
        out,
        version,
        instruction::WRITE_ACTIONS,
        None,
        &instructions.write,
    )?;
    if let Some((value, mask)) = instructions.metadata {
        put_tlv(out, instruction::WRITE_METADATA, |out| {
            put_padding(out, INSTRUCTION_PADDING);
            out.put_u64(value);
            out.put_u64(mask);
        });
    }
    if let Some(table) = instructions.goto {
        put_tlv(out, instruction::GOTO_TABLE, |out| out.put_u8(table.0));
    }
    Ok(())
}
