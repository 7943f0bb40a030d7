//! Decodes actions and instructions.

use super::constants::{INSTRUCTION_PADDING, action, instruction};
use crate::header::Field;
use crate::model::{Action, Instructions, PortNo, TableId};
use crate::openflow::nicira::{self, Nesting};
use crate::openflow::oxm;
use crate::openflow::wire::{Decoded, Reader, Tlv};

/// Keeps an action or an instruction that is not understood, as its bytes.
pub(crate) fn unknown(bytes: &[u8]) -> Action {
    Action::opaque(format!("unknown({})", const_hex::encode(bytes)))
}

/// Reads actions until nothing is left.
pub(crate) fn read_actions(reader: Reader) -> Decoded<Vec<Action>> {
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
        action::COPY_FIELD => nicira::read_copy_field(body).unwrap_or_else(|| unknown(whole)),
        nicira::EXPERIMENTER_ACTION => {
            nicira::read_action(body, nesting).unwrap_or_else(|| unknown(whole))
        }
        _ => unknown(whole),
    })
}

/// Reads instructions until nothing is left.
pub(crate) fn read_instructions(mut reader: Reader) -> Decoded<Instructions> {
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
                instructions.meter = take_meter_action(&mut body)?.or(instructions.meter);
                instructions.apply.extend(read_actions(body)?);
            }
            instruction::CLEAR_ACTIONS => instructions.clear = true,
            instruction::METER => instructions.meter = Some(body.u32()?),
            _ => instructions.apply.push(unknown(whole)),
        }
    }
    Ok(instructions)
}

/// Takes OpenFlow 1.5's meter action, if the actions start with one. There it does just what the
/// meter instruction of earlier versions does.
fn take_meter_action(actions: &mut Reader) -> Decoded<Option<u32>> {
    let mut ahead = *actions;
    match ahead.tlv() {
        Ok(mut first) if first.kind == action::METER => {
            *actions = ahead;
            first.body.u32().map(Some)
        }
        _ => Ok(None),
    }
}
