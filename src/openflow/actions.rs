//! Actions and instructions.

use bytes::BufMut;

use super::wire::{Decoded, Reader, put_padded};
use super::{nicira, oxm};
use crate::header::Field;
use crate::model::{Action, Instructions, PortNo, TableId};

const OUTPUT: u16 = 0;
pub(super) const EXPERIMENTER: u16 = 0xffff;
const WRITE_ACTIONS: u16 = 3;
const APPLY_ACTIONS: u16 = 4;
const CLEAR_ACTIONS: u16 = 5;

/// An action that is not understood, kept as its bytes.
pub(super) fn unknown(bytes: &[u8]) -> Action {
    Action::opaque(format!("unknown({})", const_hex::encode(bytes)))
}

pub(super) fn read_action(reader: &mut Reader) -> Decoded<Action> {
    read_nested_action(reader, 0)
}

/// `depth` counts the actions that hold this one.
pub(super) fn read_nested_action(reader: &mut Reader, depth: usize) -> Decoded<Action> {
    let mut body = reader.sized(2)?;
    let whole = body.0;
    let kind = body.u16()?;
    body.skip(2)?;
    Ok(match kind {
        OUTPUT => match PortNo(body.u32()?) {
            PortNo::CONTROLLER => Action::Controller {
                max_len: body.u16()?,
                id: 0,
            },
            port => Action::Output(port),
        },
        11 => Action::opaque("copy_ttl_out"),
        12 => Action::opaque("copy_ttl_in"),
        15 => Action::set(Field::MplsTtl, body.number(1)?),
        16 => Action::DecMplsTtl,
        17 => Action::PushVlan(body.u16()?),
        18 => Action::PopVlan,
        19 => Action::PushMpls(body.u16()?),
        20 => Action::PopMpls(body.u16()?),
        21 => Action::SetQueue(body.u32()?),
        22 => Action::Group(body.u32()?),
        23 => Action::set(Field::IpTtl, body.number(1)?),
        24 => Action::DecTtl,
        25 => read_set_field(&mut body)?.unwrap_or_else(|| unknown(whole)),
        26 => Action::opaque(format!("push_pbb:{:#06x}", body.u16()?)),
        27 => Action::opaque("pop_pbb"),
        // Another vendor's action need not follow any layout, so failing to read it is no error.
        EXPERIMENTER => nicira::read_action(body, depth)
            .ok()
            .flatten()
            .unwrap_or_else(|| unknown(whole)),
        _ => unknown(whole),
    })
}

pub(super) fn read_set_field(body: &mut Reader) -> Decoded<Option<Action>> {
    Ok(match oxm::read_entry(body)? {
        oxm::Entry::Known { field, value, mask } => Some(Action::set_masked(field, value, mask)),
        oxm::Entry::Opaque(named) => named
            .ok()
            .map(|(name, value)| Action::opaque(format!("set_field:{value}->{name}"))),
    })
}

pub(super) fn read_instructions(mut reader: Reader) -> Decoded<Instructions> {
    let mut result = Instructions::default();
    while !reader.0.is_empty() {
        let mut body = reader.sized(2)?;
        let whole = body.0;
        let kind = body.u16()?;
        body.skip(2)?;
        match kind {
            1 => result.goto = Some(TableId(body.u8()?)),
            2 => {
                result.metadata = Some((body.skip(4)?.u64()?, body.u64()?))
                    .map(|(value, mask)| (value & mask, mask))
            }
            WRITE_ACTIONS => result.write.extend(body.skip(4)?.all(read_action)?),
            APPLY_ACTIONS => result.apply.extend(body.skip(4)?.all(read_action)?),
            CLEAR_ACTIONS => result.clear = true,
            6 => result.meter = Some(body.u32()?),
            _ => result.apply.push(unknown(whole)),
        }
    }
    Ok(result)
}

/// Where one of ofprobe's own rules or packet-outs sends a packet. It needs no other action.
pub(super) fn put_output(out: &mut Vec<u8>, port: PortNo) {
    put_padded(out, OUTPUT, true, |out| {
        out.put_u32(port.0);
        out.put_u16(u16::MAX);
    });
}

/// Encodes the instructions that ofprobe's own rules use: outputs, and clearing the action set.
pub(super) fn put_instructions(out: &mut Vec<u8>, instructions: &Instructions) {
    let put_list = |out: &mut Vec<u8>, kind, actions: &[Action]| {
        put_padded(out, kind, true, |out| {
            out.put_u32(0);
            for action in actions {
                match action {
                    Action::Output(port) => put_output(out, *port),
                    Action::Controller { id: 0, .. } => put_output(out, PortNo::CONTROLLER),
                    Action::Controller { id, .. } => nicira::put_controller(out, *id),
                    _ => unreachable!("no rule of ofprobe's has {action:?}"),
                }
            }
        });
    };
    if !instructions.apply.is_empty() {
        put_list(out, APPLY_ACTIONS, &instructions.apply);
    }
    if instructions.clear {
        put_list(out, CLEAR_ACTIONS, &[]);
    }
    if !instructions.write.is_empty() {
        put_list(out, WRITE_ACTIONS, &instructions.write);
    }
}
