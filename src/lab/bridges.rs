//! Builds a network in Open vSwitch: one bridge for each switch, with its ports, links and tables.

use std::collections::BTreeSet;

use super::ovs::{Ovs, Transaction, quoted_socket};
use crate::error::Result;
use crate::formats::folder;
use crate::model::{Dpid, Endpoint, Network, Switch};

impl Ovs {
    /// Creates the bridges and links, and loads the tables.
    pub async fn build(&self, network: &Network, has_controller: bool) -> Result<()> {
        let mut transaction = Transaction::default();
        for (&dpid, switch) in &network.switches {
            self.add_bridge(&mut transaction, dpid);
            if has_controller {
                self.add_controller(&mut transaction, dpid);
            }
            for &port in switch.ports.keys() {
                if port.is_physical() {
                    self.add_port(&mut transaction, network, Endpoint { dpid, port });
                }
            }
        }
        self.commit(transaction).await?;

        // The second ends connect only now that the first ends listen. An end that tried earlier
        // would wait a second before trying again.
        let mut second_ends = Vec::new();
        for (first, second) in network.links() {
            second_ends.push((second, self.link_socket(first)));
        }
        self.connect_ports(&second_ends).await?;

        for switch in network.switches.values() {
            self.load_tables(switch).await?;
        }
        Ok(())
    }

    fn add_bridge(&self, transaction: &mut Transaction, dpid: Dpid) {
        let bridge = self.bridge(dpid);
        transaction.add(&["add-br", bridge]);
        transaction.add(&[
            "set",
            "Bridge",
            bridge,
            "datapath_type=dummy",
            "fail_mode=secure",
            "other-config:disable-in-band=true",
            &format!("other-config:datapath-id={dpid}"),
        ]);
    }

    fn add_controller(&self, transaction: &mut Transaction, dpid: Dpid) {
        let record = format!("@c{dpid}");
        let target = quoted_socket("unix", &self.controller_socket(dpid));
        transaction.add(&[
            &format!("--id={record}"),
            "create",
            "Controller",
            &format!("target={target}"),
            "max_backoff=1000",
            "inactivity_probe=0",
        ]);
        let controller = format!("controller={record}");
        transaction.add(&["set", "Bridge", self.bridge(dpid), &controller]);
    }

    /// Adds a port. If it is the first end of a link, it listens for the second.
    fn add_port(&self, transaction: &mut Transaction, network: &Network, end: Endpoint) {
        let interface = self.interface(end);
        let kind = if self.is_attached(end) {
            "type=system"
        } else {
            "type=dummy"
        };
        let number = format!("ofport_request={}", end.port);
        transaction.add(&["add-port", self.bridge(end.dpid), &interface]);
        transaction.add(&["set", "Interface", &interface, kind, &number]);
        if let Some(far_end) = network.destination(end).far_end()
            && end < far_end
        {
            let socket = quoted_socket("punix", &self.link_socket(end));
            let listen = format!("options:pstream={socket}");
            transaction.add(&["set", "Interface", &interface, &listen]);
        }
    }

    async fn load_tables(&self, switch: &Switch) -> Result<()> {
        // A network folder does not describe meters, so each gets a rate that drops nothing.
        let rules = switch.rules().iter();
        let meters: BTreeSet<u32> = rules.filter_map(|rule| rule.instructions.meter).collect();
        for meter in meters {
            let definition = format!("meter={meter},pktps,band=type=drop,rate=1000000");
            self.ofctl("add-meter", switch.dpid, &definition, "")
                .await?;
        }
        if !switch.groups.is_empty() {
            let groups = folder::groups_text(switch);
            self.ofctl("add-groups", switch.dpid, "-", &groups).await?;
        }
        let flows = folder::flows_text(switch);
        self.ofctl("add-flows", switch.dpid, "-", &flows).await
    }
}
