//! Decodes the connection-tracking actions `ct` and `nat` as text.

use std::net::{Ipv4Addr, Ipv6Addr};

use super::bit_range::BitRange;
use super::constants::{NO_TABLE, UNKNOWN};
use super::nesting::Nesting;
use super::options::{Options, print_actions};
use crate::model::Action;
use crate::openflow::oxm::OxmHeader;
use crate::openflow::wire::{Decoded, Reader};

/// `NX_CT_F_*`, with their names.
const CT_FLAGS: [(u16, &str); 2] = [(1 << 0, "commit"), (1 << 1, "force")];
/// The `NX_NAT_F_*` that say which address is translated, with their names.
const NAT_DIRECTIONS: [(u16, &str); 2] = [(1 << 0, "src"), (1 << 1, "dst")];
/// The other `NX_NAT_F_*`, with their names.
const NAT_FLAGS: [(u16, &str); 3] = [(1 << 2, "persistent"), (1 << 3, "hash"), (1 << 4, "random")];

/// Application-level gateways. Each is known by the port number of its protocol.
mod alg {
    pub const NONE: u16 = 0;
    pub const FTP: u16 = 21;
    pub const TFTP: u16 = 69;
}

/// The bounds that a `nat` action can have, in their order on the wire: `NX_NAT_RANGE_*`.
mod nat_range {
    pub const IPV4_MIN: u16 = 1 << 0;
    pub const IPV4_MAX: u16 = 1 << 1;
    pub const IPV6_MIN: u16 = 1 << 2;
    pub const IPV6_MAX: u16 = 1 << 3;
    pub const PROTO_MIN: u16 = 1 << 4;
    pub const PROTO_MAX: u16 = 1 << 5;
}

/// Reads an `nx_action_conntrack`, and the actions inside it.
pub(super) fn read_ct(mut body: Reader, nesting: Nesting) -> Decoded<String> {
    let flags = body.u16()?;
    let zone_field = OxmHeader::read(&mut body)?;
    // This is the zone itself, or if there is a zone field, the range of bits to take from it.
    let zone = body.u16()?;
    let table = body.u8()?;
    body.padding(3)?;
    let gateway = body.u16()?;
    let (nat, others): (Vec<Action>, Vec<Action>) = nesting
        .read_inner_actions(body)?
        .into_iter()
        .partition(is_nat);

    let mut options = Options::default();
    options.push_flags(flags, &CT_FLAGS);
    if table != NO_TABLE {
        options.push(format!("table={table}"));
    }
    if zone_field.0 == 0 {
        options.push_nonzero("zone", zone);
    } else {
        options.push(format!(
            "zone={}",
            BitRange::unpack(zone_field, zone).text()?
        ));
    }
    if !nat.is_empty() {
        options.push(print_actions(nat));
    }
    if !others.is_empty() {
        options.push(format!("exec({})", print_actions(others)));
    }
    match gateway {
        alg::NONE => {}
        alg::FTP => options.push("alg=ftp"),
        alg::TFTP => options.push("alg=tftp"),
        _ => return Err(UNKNOWN),
    }
    Ok(options.into_action("ct"))
}

fn is_nat(action: &Action) -> bool {
    matches!(action, Action::Opaque(opaque) if opaque.name() == "nat")
}

/// Reads an `nx_action_nat`.
pub(super) fn read_nat(mut body: Reader) -> Decoded<String> {
    body.padding(2)?;
    let flags = body.u16()?;
    let range = read_nat_range(body)?;
    if flags == 0 {
        return Ok("nat".into());
    }
    let mut options = Options::default();
    for (flag, direction) in NAT_DIRECTIONS {
        if flags & flag == 0 {
            continue;
        }
        if range.is_empty() {
            options.push(direction);
        } else {
            options.push(format!("{direction}={range}"));
        }
    }
    options.push_flags(flags, &NAT_FLAGS);
    Ok(options.into_action("nat"))
}

/// Reads the addresses and ports of a `nat` action, as in `10.0.0.1-10.0.0.9:1000-2000`.
fn read_nat_range(mut body: Reader) -> Decoded<String> {
    let present = body.u16()?;
    let mut range = String::new();
    for (bound, separator) in [(nat_range::IPV4_MIN, ""), (nat_range::IPV4_MAX, "-")] {
        if present & bound != 0 {
            range += &format!("{separator}{}", Ipv4Addr::from_bits(body.u32()?));
        }
    }
    for (bound, separator) in [(nat_range::IPV6_MIN, ""), (nat_range::IPV6_MAX, "-")] {
        if present & bound == 0 {
            continue;
        }
        let address = Ipv6Addr::from_bits(body.number(size_of::<u128>())?);
        // Brackets keep the colons of the address apart from the one before the port.
        if present & nat_range::PROTO_MIN != 0 {
            range += &format!("{separator}[{address}]");
        } else {
            range += &format!("{separator}{address}");
        }
    }
    for (bound, separator) in [(nat_range::PROTO_MIN, ":"), (nat_range::PROTO_MAX, "-")] {
        if present & bound != 0 {
            range += &format!("{separator}{}", body.u16()?);
        }
    }
    Ok(range)
}
