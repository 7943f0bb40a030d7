//! A packet inside a pipeline, and the actions that edit it.

use super::{Rewrite, Unmodelled};
use crate::header::{Field, Header, Layer, VLAN_PRESENT, eth, ones};
use crate::model::Slice;

#[derive(Clone)]
pub(super) struct Packet {
    pub header: Header,
    pub rewrite: Rewrite,
}

fn unmodelled(what: &str) -> Result<(), Unmodelled> {
    Err(Unmodelled::OpaqueAction(what.into()))
}

impl Packet {
    pub fn put(&mut self, field: Field, value: u128) {
        self.put_masked(field, value, field.full_mask());
    }

    fn put_masked(&mut self, field: Field, value: u128, mask: u128) {
        self.header.set_masked(field, value, mask);
        self.rewrite.set(field, value, mask);
    }

    fn transfer(&mut self, from: Slice, to: Slice) {
        let value = self.header.get(from.field) >> from.start;
        self.header
            .set_masked(to.field, value << to.start, ones(to.bits) << to.start);
        self.rewrite.copy(from, to);
    }

    fn transfer_field(&mut self, from: Field, to: Field) {
        self.transfer(Slice::whole(from), Slice::whole(to));
    }

    /// A write to a layer that the packet lacks does nothing.
    pub fn set(&mut self, field: Field, value: u128, mask: u128) -> Result<(), Unmodelled> {
        if self.header.has(field.layer()) {
            self.write(field, |packet| packet.put_masked(field, value, mask))?;
        }
        Ok(())
    }

    pub fn copy(&mut self, from: Slice, to: Slice) -> Result<(), Unmodelled> {
        if self.header.has(from.field.layer()) && self.header.has(to.field.layer()) {
            self.write(to.field, |packet| packet.transfer(from, to))?;
        }
        Ok(())
    }

    /// Open vSwitch rewrites nothing in RARP, nor in IP of protocol 0.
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

    /// Makes a write, and keeps the VLAN tag in step: a write may add or remove it.
    fn write(&mut self, field: Field, write: impl FnOnce(&mut Packet)) -> Result<(), Unmodelled> {
        if matches!(
            field,
            Field::EthType | Field::IpProto | Field::IpFrag | Field::MplsBos
        ) {
            return unmodelled(&format!("a write to {}", field.name()));
        }
        self.require_writable(field)?;
        let (was_tagged, congestion) = (
            self.header.has(Layer::Tagged),
            self.header.get(Field::IpEcn),
        );
        write(self);
        // Open vSwitch keeps the old ECN bits, and only the low byte of an ARP code.
        if field == Field::IpTos && self.header.get(Field::IpEcn) != congestion
            || field == Field::ArpOp && self.header.get(field) > 0xff
        {
            return unmodelled(&format!(
                "a write to more bits of {} than a switch may take",
                field.name()
            ));
        }
        match (was_tagged, self.header.has(Layer::Tagged)) {
            (false, true) => self.put(Field::VlanTpid, eth::VLAN),
            (true, false) if self.header.get(Field::InnerTci) != 0 => {
                return unmodelled("clearing the outer of two VLAN tags");
            }
            _ => {}
        }
        Ok(())
    }

    /// Whether the new tag copies the old differs between switches, so it starts at zero, as on
    /// Open vSwitch. Rules set the id straight after.
    pub fn push_vlan(&mut self, tpid: u16) -> Result<(), Unmodelled> {
        if self.header.get(Field::InnerTci) != 0 {
            return unmodelled("a third VLAN tag");
        }
        self.transfer_field(Field::VlanTci, Field::InnerTci);
        self.transfer_field(Field::VlanTpid, Field::InnerTpid);
        self.put(Field::VlanTci, VLAN_PRESENT);
        self.put(Field::VlanTpid, tpid.into());
        Ok(())
    }

    pub fn pop_vlan(&mut self) {
        self.transfer_field(Field::InnerTci, Field::VlanTci);
        self.transfer_field(Field::InnerTpid, Field::VlanTpid);
        self.put(Field::InnerTci, 0);
        self.put(Field::InnerTpid, 0);
    }

    pub fn push_mpls(&mut self, ethertype: u16) -> Result<(), Unmodelled> {
        if self.header.has(Layer::Mpls) {
            if self.header.get(Field::MplsBos) == 0 {
                return unmodelled("a third MPLS label");
            }
            self.transfer_field(Field::MplsEntry, Field::InnerMplsEntry);
            self.put(Field::MplsBos, 0);
        } else {
            // The explicit-null label, with the class and TTL of the packet beneath.
            let is_ip = self.header.has(Layer::Ip);
            let ttl = Some(self.header.get(Field::IpTtl)).filter(|&ttl| is_ip && ttl != 0);
            self.put(
                Field::MplsLabel,
                if self.header.has(Layer::Ipv6) { 2 } else { 0 },
            );
            self.put(Field::MplsTtl, ttl.unwrap_or(64));
            self.put(Field::MplsBos, 1);
            self.put(Field::MplsTc, 0);
            if is_ip {
                self.transfer(
                    Slice {
                        field: Field::IpDscp,
                        start: 0,
                        bits: 3,
                    },
                    Slice::whole(Field::MplsTc),
                );
            }
            self.transfer_field(Field::EthType, Field::MplsPayload);
        }
        self.put(Field::EthType, ethertype.into());
        Ok(())
    }

    pub fn pop_mpls(&mut self, ethertype: u16) -> Result<(), Unmodelled> {
        if !self.header.has(Layer::Mpls) {
            return Ok(());
        }
        let was_last = self.header.get(Field::MplsBos) == 1;
        self.transfer_field(Field::InnerMplsEntry, Field::MplsEntry);
        self.put(Field::MplsBos, 1);
        self.put(Field::EthType, ethertype.into());
        let is_true = if was_last {
            self.header.get(Field::MplsPayload) == ethertype.into()
        } else {
            self.header.has(Layer::Mpls)
        };
        if is_true {
            Ok(())
        } else {
            unmodelled("pop_mpls to another protocol than the one beneath")
        }
    }

    /// Switches differ on what still runs once a TTL expires, and some tell the controller.
    pub fn decrement(&mut self, field: Field) -> Result<(), Unmodelled> {
        match self.header.get(field) {
            _ if !self.header.has(field.layer()) => {}
            0 | 1 => return unmodelled("an expiring TTL"),
            ttl => self
                .require_writable(field)
                .map(|()| self.put(field, ttl - 1))?,
        }
        Ok(())
    }
}
