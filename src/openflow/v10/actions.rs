//! The actions of OpenFlow 1.0.

use bytes::BufMut;

use super::constants::action;
use super::matches::{DESTINATION_PORTS, SOURCE_PORTS};
use crate::header::{Cube, Field, Layer, VLAN_PRESENT, eth};
use crate::model::{Action, Instructions, PortNo};
use crate::openflow::nicira::{self, Nesting};
use crate::openflow::v13::constants::WHOLE_PACKET;
use crate::openflow::v13::read_actions::unknown;
use crate::openflow::wire::{Decoded, Encoded, Inexpressible, Reader, Tlv, put_tlv};

const PUSH_TAG: Action = Action::PushVlan(eth::VLAN as u16);

/// Reads the actions of a rule with this match, until nothing is left.
pub(super) fn read_actions(mut reader: Reader, cube: &Cube) -> Decoded<Vec<Action>> {
    let mut actions = Vec::new();
    let mut is_tagged = cube.has(Layer::Tagged);
    while !reader.is_empty() {
        let Tlv { kind, mut body, .. } = reader.clone().tlv()?;
        let mut action = read_action(&mut reader, Nesting::outermost(read_action))?;
        match kind {
            // These add a tag if there is none.
            action::SET_VLAN_VID | action::SET_VLAN_PCP if !is_tagged => {
                actions.push(PUSH_TAG);
                is_tagged = true;
            }
            action::STRIP_VLAN => is_tagged = false,
            action::SET_TP_SRC => {
                action = set_port(SOURCE_PORTS, cube, body.u16()?).unwrap_or(action)
            }
            action::SET_TP_DST => {
                action = set_port(DESTINATION_PORTS, cube, body.u16()?).unwrap_or(action)
            }
            action::ENQUEUE => {
                let (port, queue) = read_enqueue(body)?;
                actions.extend([Action::SetQueue(queue), Action::output(port)]);
                action = Action::opaque("pop_queue");
            }
            _ => {}
        }
        actions.push(action);
    }
    Ok(actions)
}

/// Sets whichever of these fields the match's protocol has. `None` if the match names none.
fn set_port(fields: [Field; 3], cube: &Cube, port: u16) -> Option<Action> {
    let field = fields.into_iter().find(|field| cube.has(field.layer()))?;
    Some(Action::set(field, port.into()))
}

fn read_enqueue(mut body: Reader) -> Decoded<(PortNo, u32)> {
    let port = PortNo::from_short(body.u16()?);
    body.padding(6)?;
    Ok((port, body.u32()?))
}

/// Reads one action without regard to its rule.
fn read_action(reader: &mut Reader, nesting: Nesting) -> Decoded<Action> {
    let Tlv {
        kind,
        mut body,
        whole,
    } = reader.tlv()?;
    Ok(match kind {
        action::OUTPUT => match PortNo::from_short(body.u16()?) {
            PortNo::CONTROLLER => Action::Controller {
                max_len: body.u16()?,
                id: 0,
            },
            port => Action::Output(port),
        },
        action::SET_VLAN_VID => Action::set(Field::VlanVid, body.number(2)?),
        action::SET_VLAN_PCP => Action::set(Field::VlanPcp, body.number(1)?),
        action::STRIP_VLAN => Action::PopVlan,
        action::SET_DL_SRC => Action::set(Field::EthSrc, body.number(6)?),
        action::SET_DL_DST => Action::set(Field::EthDst, body.number(6)?),
        action::SET_NW_SRC => Action::set(Field::Ipv4Src, body.number(4)?),
        action::SET_NW_DST => Action::set(Field::Ipv4Dst, body.number(4)?),
        action::SET_NW_TOS => Action::set(Field::IpTos, body.number(1)?),
        action::SET_TP_SRC => Action::opaque(format!("mod_tp_src:{}", body.u16()?)),
        action::SET_TP_DST => Action::opaque(format!("mod_tp_dst:{}", body.u16()?)),
        action::ENQUEUE => {
            let (port, queue) = read_enqueue(body)?;
            Action::opaque(format!("enqueue:{port}:{queue}"))
        }
        nicira::EXPERIMENTER_ACTION => {
            nicira::read_action(body, nesting).unwrap_or_else(|| unknown(whole))
        }
        _ => unknown(whole),
    })
}

/// Writes an output action. An output to the controller carries the whole packet.
pub(super) fn put_output(out: &mut Vec<u8>, port: PortNo) -> Encoded {
    put_output_of_length(out, port, WHOLE_PACKET)
}

fn put_output_of_length(out: &mut Vec<u8>, port: PortNo, max_len: u16) -> Encoded {
    let port = port.to_short().ok_or(Inexpressible)?;
    put_tlv(out, action::OUTPUT, |out| {
        out.put_u16(port);
        out.put_u16(max_len);
    });
    Ok(())
}

/// Writes the actions of a rule. Fails if it has any other instruction.
pub(super) fn put_actions(out: &mut Vec<u8>, instructions: &Instructions) -> Encoded {
    if *instructions != Instructions::applying(instructions.apply.clone()) {
        return Err(Inexpressible);
    }
    let mut rest = instructions.apply.as_slice();
    loop {
        rest = match rest {
            [] => return Ok(()),
            // Setting a field of the tag adds the tag too.
            [
                push,
                Action::SetField {
                    field: Field::VlanVid | Field::VlanPcp,
                    ..
                },
                ..,
            ] if *push == PUSH_TAG => &rest[1..],
            [
                Action::SetQueue(queue),
                Action::Output(port),
                Action::Opaque(last),
                later @ ..,
            ] if last.name() == "pop_queue" => {
                put_enqueue(out, *port, *queue)?;
                later
            }
            [action, later @ ..] => {
                put_action(out, action)?;
                later
            }
        };
    }
}

fn put_enqueue(out: &mut Vec<u8>, port: PortNo, queue: u32) -> Encoded {
    let port = port.to_short().ok_or(Inexpressible)?;
    put_tlv(out, action::ENQUEUE, |out| {
        out.put_u16(port);
        out.put_bytes(0, 6);
        out.put_u32(queue);
    });
    Ok(())
}

fn put_action(out: &mut Vec<u8>, action: &Action) -> Encoded {
    match *action {
        Action::Output(port) => return put_output(out, port),
        Action::Controller { max_len, id: 0 } => {
            return put_output_of_length(out, PortNo::CONTROLLER, max_len);
        }
        Action::PopVlan => put_tlv(out, action::STRIP_VLAN, |_| {}),
        Action::SetField { field, value, mask } if mask == field.full_mask() => {
            let Some((kind, value)) = standard_setter(field, value) else {
                return nicira::put_action(out, action);
            };
            put_tlv(out, kind, |out| {
                out.put_uint(value as u64, field.wire_bytes())
            });
        }
        _ => return nicira::put_action(out, action),
    }
    Ok(())
}

/// The type and the argument of the action that sets a field, if OpenFlow 1.0 has one.
fn standard_setter(field: Field, value: u128) -> Option<(u16, u128)> {
    Some(match field {
        Field::VlanVid => (action::SET_VLAN_VID, value & !VLAN_PRESENT),
        Field::VlanPcp => (action::SET_VLAN_PCP, value),
        Field::EthSrc => (action::SET_DL_SRC, value),
        Field::EthDst => (action::SET_DL_DST, value),
        Field::Ipv4Src => (action::SET_NW_SRC, value),
        Field::Ipv4Dst => (action::SET_NW_DST, value),
        Field::IpDscp => (action::SET_NW_TOS, value << 2),
        _ if SOURCE_PORTS.contains(&field) => (action::SET_TP_SRC, value),
        _ if DESTINATION_PORTS.contains(&field) => (action::SET_TP_DST, value),
        _ => return None,
    })
}
