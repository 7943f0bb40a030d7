//! The codec of each version of OpenFlow against Open vSwitch, which is read with OpenFlow 1.3 for
//! comparison.

use tokio::io::AsyncWriteExt;
use tokio::net::UnixStream;

use super::syntax::assert_alike;
use super::{Bridge, DPID, generator, switch};
use crate::control::read_message;
use crate::formats::ofctl::Printer;
use crate::model::{Rule, Switch};
use crate::openflow::{DumpFormat, Query, Reply, Request, Stats, Version, handshake};

/// One rule for each field and each action that OpenFlow 1.0 has.
const OPENFLOW_10_RULES: &str = "\
priority=1,in_port=2,dl_src=02:00:00:00:00:01,dl_dst=02:00:00:00:00:02 actions=mod_dl_src:02:00:00:00:00:03,mod_dl_dst:02:00:00:00:00:04,output:1
priority=2,dl_vlan=10,dl_vlan_pcp=3 actions=mod_vlan_vid:11,mod_vlan_pcp:4,in_port
priority=3,dl_vlan=0xffff actions=mod_vlan_vid:12,flood
priority=4,dl_vlan=7,ip,nw_tos=12 actions=strip_vlan,mod_nw_tos:16,controller:96
priority=5,tcp,nw_src=10.0.0.0/8,nw_dst=10.1.2.3,tp_src=1,tp_dst=2 actions=mod_nw_src:1.2.3.4,mod_nw_dst:1.2.3.5,mod_tp_src:3,mod_tp_dst:4,local
priority=6,udp,tp_dst=53 actions=mod_tp_dst:5353,enqueue:3:1
priority=7,icmp,icmp_type=8,icmp_code=0 actions=all
priority=8,arp,arp_op=1,arp_spa=10.0.0.0/24,arp_tpa=10.0.0.1 actions=normal
priority=9,in_port=LOCAL,dl_type=0x88b5,idle_timeout=500,hard_timeout=600,cookie=5 actions=drop
";

/// What only Open vSwitch's own dump shows over OpenFlow 1.0.
const EXTENDED_RULES: &str = "\
priority=10,tcp6,ipv6_dst=2001:db8::/64,tp_dst=0x400/0xfc00 actions=dec_ttl,resubmit(,3)
table=3,priority=11,ip,dl_dst=01:00:00:00:00:00/01:00:00:00:00:00,reg1=2/0xff actions=push_mpls:0x8847,set_mpls_label:5,set_mpls_tc:1,set_mpls_ttl:9,output:2
priority=12,mpls,mpls_label=5 actions=dec_mpls_ttl,pop_mpls:0x0800,move:NXM_OF_ETH_SRC[]->NXM_OF_ETH_DST[],output:2
";

/// Rules that write some bits of a TTL or of `in_port`. Setting all bits of these fields is
/// encoded differently from setting other fields.
const PARTIAL_WRITES: &str = "\
priority=1,ip actions=load:5->NXM_NX_IP_TTL[0..3],output:2
priority=2,mpls actions=load:5->NXM_NX_MPLS_TTL[4..7],output:2
priority=3,arp actions=load:1->NXM_OF_IN_PORT[0..3],output:2
";

impl Bridge {
    async fn read_as(&self, format: DumpFormat) -> Switch {
        let entries = self.ovs.dump_as(DPID, format).await.unwrap();
        with_rules(entries.into_iter().map(|entry| entry.rule).collect())
    }

    /// Sends requests, none of which may be refused. Returns the statistics that come back.
    async fn request(
        &self,
        version: Version,
        requests: impl IntoIterator<Item = Request>,
    ) -> Vec<Stats> {
        let requests = Vec::from_iter(requests.into_iter().chain([Request::Barrier]));
        let mut bytes = handshake::hello(&[version]);
        for (request, xid) in requests.iter().zip(0..) {
            request
                .encode(version, xid, &mut bytes)
                .unwrap_or_else(|_| panic!("{}", describe(request)));
        }
        let mut stream = UnixStream::connect(self.ovs.management_socket(DPID))
            .await
            .unwrap();
        stream.write_all(&bytes).await.unwrap();
        let mut answers = Vec::new();
        loop {
            let (head, message) = read_message(&mut stream).await.unwrap();
            match Reply::decode(&message) {
                Ok(Reply::Barrier) => return answers,
                Ok(Reply::Stats { stats, .. }) => answers.push(stats),
                Ok(Reply::Error(error)) => panic!(
                    "{version}: {error}: {}",
                    describe(&requests[head.xid as usize])
                ),
                reply => assert!(reply.is_ok(), "{version}: {reply:?}"),
            }
        }
    }

    /// Replaces the bridge's rules with these, as ofprobe encodes them.
    async fn write_as(&self, version: Version, rules: &[Rule]) {
        self.run("ovs-ofctl", &["-O", "OpenFlow13", "del-flows", "s"]);
        self.request(version, rules.iter().cloned().map(Request::Add))
            .await;
    }
}

fn describe(request: &Request) -> String {
    match request {
        Request::Add(rule) => Printer::default().rule(rule),
        other => format!("{other:?}"),
    }
}

fn with_rules(rules: Vec<Rule>) -> Switch {
    let mut result = switch("");
    result.set_rules(rules);
    result
}

const V13: DumpFormat = DumpFormat::Standard(Version::V13);

#[tokio::test]
#[ignore = "needs Open vSwitch"]
async fn pipelines_are_read_and_written_alike_in_each_later_version() {
    let bridge = Bridge::start().await;
    for tables in (0..12).map(generator::pipeline) {
        bridge.load(&tables);
        let expected = bridge.read_as(V13).await;
        for version in [Version::V13, Version::V14, Version::V15] {
            let read = bridge.read_as(DumpFormat::Standard(version)).await;
            assert_alike(&expected, &read);
            let [Stats::Groups(groups)] = &bridge
                .request(version, [Request::Query(Query::Groups)])
                .await[..]
            else {
                panic!("{version} gave no groups");
            };
            assert_eq!(
                switch(&tables).groups,
                groups.iter().cloned().collect(),
                "{version}"
            );

            // The same action can be a `load` in one version and a `set_field` in another.
            for dump in [&read, &expected] {
                bridge.write_as(version, dump.rules()).await;
                assert_alike(&expected, &bridge.read_as(V13).await);
            }
        }
    }
}

#[tokio::test]
#[ignore = "needs Open vSwitch"]
async fn a_write_to_part_of_a_field_keeps_its_mask_in_each_later_version() {
    let bridge = Bridge::start().await;
    bridge.load(PARTIAL_WRITES);
    let expected = bridge.read_as(V13).await;
    assert_eq!(expected.rules().len(), 3);
    for version in [Version::V13, Version::V14, Version::V15] {
        bridge.write_as(version, expected.rules()).await;
        assert_alike(&expected, &bridge.read_as(V13).await);
    }
}

#[tokio::test]
#[ignore = "needs Open vSwitch"]
async fn rules_are_read_and_written_alike_in_openflow_10() {
    let bridge = Bridge::start().await;
    bridge.load(OPENFLOW_10_RULES);
    let expected = bridge.read_as(V13).await;
    assert_eq!(expected.rules().len(), 9);
    assert_alike(
        &expected,
        &bridge.read_as(DumpFormat::Standard(Version::V10)).await,
    );
    bridge.write_as(Version::V10, expected.rules()).await;
    assert_alike(&expected, &bridge.read_as(V13).await);

    bridge.load(&format!("{OPENFLOW_10_RULES}{EXTENDED_RULES}"));
    assert_alike(
        &bridge.read_as(V13).await,
        &bridge.read_as(DumpFormat::Nicira).await,
    );
}

#[tokio::test]
#[ignore = "needs Open vSwitch"]
async fn every_version_gives_the_same_ports_counts_and_limits() {
    let bridge = Bridge::start().await;
    bridge.load(OPENFLOW_10_RULES);
    bridge.run("ovs-ofctl", &["mod-port", "s", "2", "no-forward"]);
    let limit = "--id=@t create Flow_Table flow_limit=77 -- set Bridge s flow_tables:0=@t";
    bridge.run(
        "ovs-vsctl",
        &Vec::from_iter(["--"].into_iter().chain(limit.split(' '))),
    );
    bridge.run(
        "ovs-ofctl",
        &["packet-out", "s", "controller", "3", &"00".repeat(70)],
    );
    for version in Version::ALL {
        let queries = [
            Query::Description,
            Query::FlowCount,
            Query::TableCounts,
            Query::TableLimits,
            Query::Ports,
            Query::PortCounters,
        ];
        let mut seen = Vec::new();
        for stats in bridge.request(version, queries.map(Request::Query)).await {
            match stats {
                Stats::Description(description) => {
                    seen.push(format!("ovs {}", description.is_open_vswitch()))
                }
                Stats::FlowCount(count) => seen.push(format!("flows {count}")),
                Stats::Tables(tables) if tables[0].table.0 == 0 => {
                    seen.extend(tables[0].rules.map(|rules| format!("rules {rules}")));
                    seen.extend(tables[0].limit.map(|limit| format!("limit {limit}")));
                }
                Stats::Ports(ports) => {
                    let blocked = ports.iter().filter(|(_, port)| port.is_blocked);
                    seen.extend(
                        blocked.map(|(number, port)| format!("blocked {number} {}", port.name)),
                    );
                }
                Stats::PortCounters(counters) => {
                    let used = counters
                        .iter()
                        .filter(|(_, counter)| counter.unwrap().packets > 0);
                    seen.extend(
                        used.map(|(port, counter)| {
                            format!("sent {port} {}", counter.unwrap().bytes)
                        }),
                    );
                }
                _ => {}
            }
        }
        seen.sort();
        seen.dedup();
        assert_eq!(
            seen,
            [
                "blocked 2 s-eth2",
                "flows 9",
                "limit 77",
                "ovs true",
                "rules 9",
                "sent 3 70"
            ],
            "{version}"
        );
    }
}
