//! Decodes the `learn` action as text.

use super::bit_range::BitRange;
use super::constants::subtype;
use super::options::Options;
use crate::model::Priority;
use crate::openflow::oxm::OxmHeader;
use crate::openflow::wire::{Decoded, Reader};

/// The `NX_LEARN_F_*` that are written as words, with those words.
const FLAGS: [(u16, &str); 2] = [(1 << 0, "send_flow_rem"), (1 << 1, "delete_learned")];
/// `NX_LEARN_F_WRITE_RESULT`: the action names a bit that records whether it succeeded.
const WRITE_RESULT: u16 = 1 << 2;

/// The parts of the header of a `flow_mod_spec`: `NX_LEARN_*`. Each such spec gives the learned
/// rule one condition or one action.
mod spec {
    /// A header of zero ends the list, and only padding follows.
    pub const END: u16 = 0;
    pub const N_BITS_MASK: u16 = 0x3ff;
    pub const SRC_IMMEDIATE: u16 = 1 << 13;
    pub const DST_MASK: u16 = 3 << 11;
    pub const DST_MATCH: u16 = 0;
    pub const DST_LOAD: u16 = 1 << 11;
}

/// Reads an `nx_action_learn`, or an `nx_action_learn2`, which adds a limit.
pub(super) fn read(subtype: u16, mut body: Reader) -> Decoded<String> {
    let idle_timeout = body.u16()?;
    let hard_timeout = body.u16()?;
    let priority = Priority(body.u16()?);
    let cookie = body.u64()?;
    let flags = body.u16()?;
    let table = body.u8()?;
    body.padding(1)?;
    let fin_idle_timeout = body.u16()?;
    let fin_hard_timeout = body.u16()?;

    let mut options = Options::default();
    options.push(format!("table={table}"));
    options.push_nonzero("idle_timeout", idle_timeout);
    options.push_nonzero("hard_timeout", hard_timeout);
    options.push_nonzero("fin_idle_timeout", fin_idle_timeout);
    options.push_nonzero("fin_hard_timeout", fin_hard_timeout);
    if priority != Priority::DEFAULT {
        options.push(format!("priority={priority}"));
    }
    options.push_flags(flags, &FLAGS);
    if cookie != 0 {
        options.push(format!("cookie={cookie:#x}"));
    }
    if subtype == subtype::LEARN2 {
        options.push_nonzero("limit", body.u32()?);
        let start = body.u16()?;
        body.padding(2)?;
        if flags & WRITE_RESULT != 0 {
            let field = OxmHeader::read(&mut body)?;
            let result = BitRange {
                field,
                start,
                bits: 1,
            };
            options.push(format!("result_dst={}", result.text()?));
        }
    }
    while let Ok(header) = body.u16()
        && header != spec::END
    {
        options.push(read_spec(header, &mut body)?);
    }
    Ok(options.into_action("learn"))
}

/// Reads the rest of the `flow_mod_spec` that has this header.
fn read_spec(header: u16, body: &mut Reader) -> Decoded<String> {
    let bits = header & spec::N_BITS_MASK;
    let source = if header & spec::SRC_IMMEDIATE == 0 {
        read_field(body, bits)?
    } else {
        read_immediate(body, bits)?
    };
    Ok(match header & spec::DST_MASK {
        spec::DST_MATCH => {
            let matched = read_field(body, bits)?;
            if matched == source {
                matched
            } else {
                format!("{matched}={source}")
            }
        }
        spec::DST_LOAD => format!("load:{source}->{}", read_field(body, bits)?),
        _ => format!("output:{source}"),
    })
}

/// Reads a field, and where a range of this many bits starts in it.
fn read_field(body: &mut Reader, bits: u16) -> Decoded<String> {
    let field = OxmHeader::read(body)?;
    let start = body.u16()?;
    BitRange { field, start, bits }.text()
}

/// Reads a constant of this many bits. On the wire it fills a whole number of 16-bit words.
fn read_immediate(body: &mut Reader, bits: u16) -> Decoded<String> {
    let words = usize::from(bits).div_ceil(16);
    let digits = const_hex::encode(body.take(words * size_of::<u16>())?);
    Ok(format!("0x{:0>1}", digits.trim_start_matches('0')))
}
