//! What a switch lets ofprobe do.

#[derive(Clone, Copy, Debug)]
pub(crate) struct Abilities {
    /// A temporary rule can match on the fields of IPv6. Over OpenFlow 1.0 it cannot.
    pub matches_ipv6: bool,
    /// A packet-out can send a frame through the tables, by `OFPP_TABLE`.
    pub has_ofpp_table: bool,
}

impl Default for Abilities {
    fn default() -> Abilities {
        Abilities {
            matches_ipv6: true,
            has_ofpp_table: true,
        }
    }
}
