//! A packet inside a pipeline, and the actions that edit it.

use super::trace::unmodelled;
use super::{Rewrite, Unmodelled};
use crate::header::{Field, Header, Layer, VLAN_PRESENT, eth, ones};
use crate::model::Slice;

// The labels that RFC 3032 reserves as "explicit null".
const IPV4_EXPLICIT_NULL: u128 = 0;
const IPV6_EXPLICIT_NULL: u128 = 2;
/// The TTL of a new MPLS label, if there is no IP TTL to copy.
const DEFAULT_MPLS_TTL: u128 = 64;
/// The bits of the DSCP that a new MPLS label takes as its traffic class.
const DSCP_CLASS_BITS: Slice = Slice {
    field: Field::IpDscp,
    start: 0,
    bits: 3,
};

/// A header, and the record of how the pipeline has changed it.
#[derive(Clone)]
pub(super) struct Packet {
    pub header: Header,
    pub rewrite: Rewrite,
}

impl Packet {
    /// Writes a field, without the checks that an action needs.
    pub fn put(&mut self, field: Field, value: u128) {
        self.put_masked(field, value, field.full_mask());
    }

    fn put_masked(&mut self, field: Field, value: u128, mask: u128) {
        self.header.set_masked(field, value, mask);
        self.rewrite.set(field, value, mask);
    }

    fn copy_bits(&mut self, from: Slice, to: Slice) {
        let value = self.header.get(from.field) >> from.start;
        self.header
            .set_masked(to.field, value << to.start, ones(to.bits) << to.start);
        self.rewrite.copy(from, to);
    }

    fn copy_field(&mut self, from: Field, to: Field) {
        self.copy_bits(Slice::whole(from), Slice::whole(to));
    }

    /// Runs `set_field` or `load`. A write to a layer that the packet lacks does nothing.
    pub fn set(&mut self, field: Field, value: u128, mask: u128) -> Result<(), Unmodelled> {
        if self.header.has(field.layer()) {
            self.checked_write(field, |packet| packet.put_masked(field, value, mask))?;
        }
        Ok(())
    }

    /// Runs `move`. It does nothing unless the packet has the layers of both fields.
    pub fn copy(&mut self, from: Slice, to: Slice) -> Result<(), Unmodelled> {
        if self.header.has(from.field.layer()) && self.header.has(to.field.layer()) {
            self.checked_write(to.field, |packet| packet.copy_bits(from, to))?;
        }
        Ok(())
    }

    /// Fails for RARP and for IP of protocol 0, in which Open vSwitch rewrites nothing.
    fn require_writable(&self, field: Field) -> Result<(), Unmodelled> {
        match field.layer() {
            Layer::Arp if self.header.get(Field::EthType) == eth::RARP => {
                unmodelled("a write to RARP")
            }
            Layer::Ip | Layer::Ipv4 | Layer::Ipv6 if self.header.get(Field::IpProto) == 0 => {
                unmodelled("a write to IP of protocol 0")
            }
            _ => Ok(()),
        }
    }

    /// Makes a write to `field`, and fails if switches may not all make it in the same way.
    fn checked_write(
        &mut self,
        field: Field,
        write: impl FnOnce(&mut Packet),
    ) -> Result<(), Unmodelled> {
        if matches!(
            field,
            Field::EthType | Field::IpProto | Field::IpFrag | Field::MplsBos
        ) {
            return unmodelled(format!("a write to {}", field.name()));
        }
        self.require_writable(field)?;
        let was_tagged = self.header.has(Layer::Tagged);
        let old_ecn = self.header.get(Field::IpEcn);
        write(self);
        // Open vSwitch keeps the old ECN bits, and only the low byte of an ARP code.
        if (field == Field::IpTos && self.header.get(Field::IpEcn) != old_ecn)
            || (field == Field::ArpOp && self.header.get(field) > 0xff)
        {
            let name = field.name();
            return unmodelled(format!(
                "a write to more bits of {name} than a switch may take"
            ));
        }
        // A write to the TCI may add or remove the VLAN tag.
        let is_tagged = self.header.has(Layer::Tagged);
        if is_tagged && !was_tagged {
            self.put(Field::VlanTpid, eth::VLAN);
        } else if was_tagged && !is_tagged && self.header.get(Field::InnerTci) != 0 {
            return unmodelled("clearing the outer of two VLAN tags");
        }
        Ok(())
    }

    /// Adds a VLAN tag. Open vSwitch gives it id zero, and other switches copy the outer tag.
    pub fn push_vlan(&mut self, tpid: u16, copies_outer_tag: bool) -> Result<(), Unmodelled> {
        if self.header.get(Field::InnerTci) != 0 {
            return unmodelled("a third VLAN tag");
        }
        self.copy_field(Field::VlanTci, Field::InnerTci);
        self.copy_field(Field::VlanTpid, Field::InnerTpid);
        if !copies_outer_tag || !self.header.has(Layer::Tagged) {
            self.put(Field::VlanTci, VLAN_PRESENT);
        }
        self.put(Field::VlanTpid, tpid.into());
        Ok(())
    }

    pub fn pop_vlan(&mut self) {
        self.copy_field(Field::InnerTci, Field::VlanTci);
        self.copy_field(Field::InnerTpid, Field::VlanTpid);
        self.put(Field::InnerTci, 0);
        self.put(Field::InnerTpid, 0);
    }

    pub fn push_mpls(&mut self, ethertype: u16, starts_from_zero: bool) -> Result<(), Unmodelled> {
        if !self.header.has(Layer::Mpls) {
            let is_ip = self.header.has(Layer::Ip);
            self.push_first_label();
            if starts_from_zero {
                self.put(Field::MplsLabel, 0);
                self.put(Field::MplsTc, 0);
                if !is_ip {
                    self.put(Field::MplsTtl, 0);
                }
            }
        } else if self.header.get(Field::MplsBos) == 1 {
            self.copy_field(Field::MplsEntry, Field::InnerMplsEntry);
            self.put(Field::MplsBos, 0);
        } else {
            return unmodelled("a third MPLS label");
        }
        self.put(Field::EthType, ethertype.into());
        Ok(())
    }

    /// Pushes the explicit-null label, with the class and the TTL of the IP packet under it.
    fn push_first_label(&mut self) {
        let is_ip = self.header.has(Layer::Ip);
        let is_ipv6 = self.header.has(Layer::Ipv6);
        let ip_ttl = self.header.get(Field::IpTtl);
        self.put(
            Field::MplsLabel,
            if is_ipv6 {
                IPV6_EXPLICIT_NULL
            } else {
                IPV4_EXPLICIT_NULL
            },
        );
        self.put(
            Field::MplsTtl,
            if is_ip && ip_ttl != 0 {
                ip_ttl
            } else {
                DEFAULT_MPLS_TTL
            },
        );
        self.put(Field::MplsBos, 1);
        self.put(Field::MplsTc, 0);
        if is_ip {
            self.copy_bits(DSCP_CLASS_BITS, Slice::whole(Field::MplsTc));
        }
        self.copy_field(Field::EthType, Field::MplsPayload);
    }

    pub fn pop_mpls(&mut self, ethertype: u16) -> Result<(), Unmodelled> {
        if !self.header.has(Layer::Mpls) {
            return Ok(());
        }
        let was_last_label = self.header.get(Field::MplsBos) == 1;
        self.copy_field(Field::InnerMplsEntry, Field::MplsEntry);
        self.put(Field::MplsBos, 1);
        self.put(Field::EthType, ethertype.into());
        let ethertype_fits = if was_last_label {
            self.header.get(Field::MplsPayload) == ethertype.into()
        } else {
            self.header.has(Layer::Mpls)
        };
        if !ethertype_fits {
            return unmodelled("pop_mpls to another protocol than the one beneath");
        }
        Ok(())
    }

    /// Lowers a TTL. An expiring TTL is unmodelled, because switches differ on which actions still
    /// run then, and some tell the controller.
    pub fn decrement(&mut self, field: Field) -> Result<(), Unmodelled> {
        if !self.header.has(field.layer()) {
            return Ok(());
        }
        let ttl = self.header.get(field);
        if ttl <= 1 {
            return unmodelled("an expiring TTL");
        }
        self.require_writable(field)?;
        self.put(field, ttl - 1);
        Ok(())
    }
}
