//! Actions and instructions.

use bytes::BufMut;

use super::constants::{WHOLE_PACKET, action, instruction};
use crate::header::Field;
use crate::model::{Action, Instructions, PortNo, TableId};
use crate::openflow::nicira::{self, Nesting};
use crate::openflow::oxm;
use crate::openflow::wire::{Decoded, Reader, Tlv, put_padding, put_tlv};

/// The padding before the body of an instruction that holds actions or metadata.
const INSTRUCTION_PADDING: usize = 4;

/// Keeps an action or an instruction that is not understood, as its bytes.
fn unknown(bytes: &[u8]) -> Action {
    Action::opaque(format!("unknown({})", const_hex::encode(bytes)))
}

/// Reads actions until nothing is left.
pub(super) fn read_actions(reader: Reader) -> Decoded<Vec<Action>> {
    reader.all(|reader| read_action(reader, Nesting::outermost(read_action)))
}

fn read_action(reader: &mut Reader, nesting: Nesting) -> Decoded<Action> {
    let Tlv {
        kind,
        mut body,
        whole,
    } = reader.tlv()?;
    Ok(match kind {
        action::OUTPUT => match PortNo(body.u32()?) {
            PortNo::CONTROLLER => Action::Controller {
                max_len: body.u16()?,
                id: 0,
            },
            port => Action::Output(port),
        },
        action::COPY_TTL_OUT => Action::opaque("copy_ttl_out"),
        action::COPY_TTL_IN => Action::opaque("copy_ttl_in"),
        action::SET_MPLS_TTL => Action::set(Field::MplsTtl, body.u8()?.into()),
        action::DEC_MPLS_TTL => Action::DecMplsTtl,
        action::PUSH_VLAN => Action::PushVlan(body.u16()?),
        action::POP_VLAN => Action::PopVlan,
        action::PUSH_MPLS => Action::PushMpls(body.u16()?),
        action::POP_MPLS => Action::PopMpls(body.u16()?),
        action::SET_QUEUE => Action::SetQueue(body.u32()?),
        action::GROUP => Action::Group(body.u32()?),
        action::SET_NW_TTL => Action::set(Field::IpTtl, body.u8()?.into()),
        action::DEC_NW_TTL => Action::DecTtl,
        action::SET_FIELD => oxm::read_set_field(&mut body)?.unwrap_or_else(|| unknown(whole)),
        action::PUSH_PBB => Action::opaque(format!("push_pbb:{:#06x}", body.u16()?)),
        action::POP_PBB => Action::opaque("pop_pbb"),
        nicira::EXPERIMENTER_ACTION => match nicira::read_action(body, nesting) {
            Ok(Some(action)) => action,
            // Another vendor's action need not follow any layout, so failing to read it is no
            // error.
            Ok(None) | Err(_) => unknown(whole),
        },
        _ => unknown(whole),
    })
}

/// Reads instructions until nothing is left.
pub(super) fn read_instructions(mut reader: Reader) -> Decoded<Instructions> {
    let mut instructions = Instructions::default();
    while !reader.is_empty() {
        let Tlv {
            kind,
            mut body,
            whole,
        } = reader.tlv()?;
        match kind {
            instruction::GOTO_TABLE => instructions.goto = Some(TableId(body.u8()?)),
            instruction::WRITE_METADATA => {
                body.padding(INSTRUCTION_PADDING)?;
                let value = body.u64()?;
                let mask = body.u64()?;
                instructions.metadata = Some((value & mask, mask));
            }
            instruction::WRITE_ACTIONS => {
                body.padding(INSTRUCTION_PADDING)?;
                instructions.write.extend(read_actions(body)?);
            }
            instruction::APPLY_ACTIONS => {
                body.padding(INSTRUCTION_PADDING)?;
                instructions.apply.extend(read_actions(body)?);
            }
            instruction::CLEAR_ACTIONS => instructions.clear = true,
            instruction::METER => instructions.meter = Some(body.u32()?),
            _ => instructions.apply.push(unknown(whole)),
        }
    }
    Ok(instructions)
}

/// Writes an output action. An output to the controller carries the whole packet.
pub(super) fn put_output(out: &mut Vec<u8>, port: PortNo) {
    put_tlv(out, action::OUTPUT, |out| {
        out.put_u32(port.0);
        out.put_u16(WHOLE_PACKET);
    });
}

/// Writes an action of one of ofprobe's own rules. These rules only output.
fn put_action(out: &mut Vec<u8>, action: &Action) {
    match action {
        Action::Output(port) => put_output(out, *port),
        Action::Controller { id: 0, .. } => put_output(out, PortNo::CONTROLLER),
        Action::Controller { id, .. } => nicira::put_controller(out, *id),
        Action::Group(_)
        | Action::SetField { .. }
        | Action::Load { .. }
        | Action::Move { .. }
        | Action::PushVlan(_)
        | Action::PopVlan
        | Action::PushMpls(_)
        | Action::PopMpls(_)
        | Action::DecTtl
        | Action::DecMplsTtl
        | Action::SetQueue(_)
        | Action::Resubmit { .. }
        | Action::Opaque(_) => unreachable!("no rule of ofprobe's has {action:?}"),
    }
}

/// Writes an `ofp_instruction_actions`.
fn put_action_list(out: &mut Vec<u8>, kind: u16, actions: &[Action]) {
    put_tlv(out, kind, |out| {
        put_padding(out, INSTRUCTION_PADDING);
        for action in actions {
            put_action(out, action);
        }
    });
}

/// Writes the instructions that ofprobe's own rules use: outputs, and clearing the action set.
pub(super) fn put_instructions(out: &mut Vec<u8>, instructions: &Instructions) {
    if !instructions.apply.is_empty() {
        put_action_list(out, instruction::APPLY_ACTIONS, &instructions.apply);
    }
    if instructions.clear {
        put_action_list(out, instruction::CLEAR_ACTIONS, &[]);
    }
    if !instructions.write.is_empty() {
        put_action_list(out, instruction::WRITE_ACTIONS, &instructions.write);
    }
}
