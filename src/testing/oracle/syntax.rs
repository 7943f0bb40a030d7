//! The parser, the printer and the codec against ovs-ofctl.

use std::path::{Path, PathBuf};

use super::{Bridge, DPID, generator, switch};
use crate::analysis::Comparison;
use crate::formats::{self, folder, text};
use crate::model::{Network, Switch};
use crate::openflow::{Head, Reply, Stats};

/// What the generator leaves out: the fields and actions that are kept as text.
const EXTENSIONS: &str = "\
priority=1,tcp,ct_state=+trk-new,ct_zone=3,ct_mark=1/1,ct_label=5 actions=ct(commit,force,zone=NXM_NX_REG6[0..15],exec(set_field:1->ct_mark),alg=ftp)
priority=2,tcp,ct_state=+trk+est,ct_nw_src=10.0.0.0/8,ct_nw_proto=6,ct_tp_dst=80 actions=ct_clear,fin_timeout(idle_timeout=5),exit
priority=3,ip actions=ct(commit,table=4,zone=7,nat(src=10.0.0.1-10.0.0.9:1000-2000,random))
priority=4,ipv6 actions=ct(commit,nat(dst=[2001:db8::1]-[2001:db8::5]:80,persistent)),ct(table=2,nat)
priority=5,tun_id=5,tun_src=1.2.3.4,tun_gbp_id=9 actions=set_field:7->tun_id,set_field:1.2.3.5->tun_dst,set_field:2->tun_gbp_id,output:1
priority=6,tun_ipv6_dst=2001:db8::/64,pkt_mark=1/1 actions=load:1->tun_gbp_flags[],move:tun_gbp_id->reg0[0..15],normal
priority=7 actions=learn(table=20,hard_timeout=300,priority=1,cookie=5,delete_learned,NXM_OF_VLAN_TCI[0..11],NXM_OF_ETH_DST[]=NXM_OF_ETH_SRC[],load:0->NXM_OF_VLAN_TCI[],load:NXM_NX_TUN_ID[]->NXM_NX_TUN_ID[],output:OXM_OF_IN_PORT[])
priority=8,ip actions=learn(table=3,limit=9,result_dst=reg1[2],eth_type=0x800,NXM_OF_IP_DST[])
priority=9,ip,nw_src=10.0.0.1 actions=conjunction(8,1/2),conjunction(9,2/3)
priority=10,conj_id=8 actions=output:NXM_NX_REG0[0..15],push:NXM_OF_ETH_SRC[],pop:NXM_OF_ETH_DST[],note:01.02.03.04.05.06
priority=11 actions=multipath(symmetric_l4,50,hrw,4,0,NXM_NX_REG0[0..3]),bundle(eth_src,0,hrw,ofport,members:1,2),bundle_load(eth_src,0,active_backup,ofport,NXM_NX_REG1[],members:3)
priority=12 actions=clone(mod_dl_src:02:00:00:00:00:01,output:1),output(port=2,max_len=100),enqueue:3:1,sample(probability=9,collector_set_id=1,obs_domain_id=2,obs_point_id=3)
priority=13 actions=controller(max_len=9,id=3),controller(reason=no_match),controller(userdata=01.02,pause),controller:96,resubmit:2
priority=14,ip,ip_frag=later,idle_timeout=9,hard_timeout=99,send_flow_rem actions=dec_ttl,set_tunnel64:9,local,all
";

fn data(name: &str) -> Vec<PathBuf> {
    let folder = PathBuf::from(
        std::env::var_os("OFPROBE_DATA").expect("OFPROBE_DATA must name the data folder"),
    )
    .join(name);
    std::fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect()
}

impl Bridge {
    /// How Open vSwitch prints the flows after reading them, in order.
    fn spelling(&self, flows: &str) -> Vec<String> {
        std::fs::write(self.dir.path().join("input"), flows).unwrap();
        let printed = self.run("ovs-ofctl", &["-O", "OpenFlow13", "parse-flows", "input"]);
        let mut flows: Vec<String> = printed
            .lines()
            .filter_map(|line| Some(line.split_once("): ADD")?.1.to_owned()))
            .collect();
        flows.sort();
        flows
    }

    /// How Open vSwitch prints the OpenFlow message in a file.
    fn print_message(&self, file: &Path) -> String {
        self.run("ovs-ofctl", &["ofp-parse", file.to_str().unwrap()])
    }

    fn assert_reads_alike(&self, ours: &str, theirs: &str) {
        let ours = self.spelling(ours);
        let theirs = self.spelling(theirs);
        assert_eq!(ours.len(), theirs.len());
        for (ours, theirs) in ours.iter().zip(&theirs) {
            assert_eq!(ours, theirs);
        }
    }

    async fn decoded(&self) -> Switch {
        let mut decoded = switch("");
        decoded.set_rules(
            self.ovs
                .dump(DPID)
                .await
                .unwrap()
                .into_iter()
                .map(|entry| entry.rule)
                .collect(),
        );
        decoded
    }
}

fn without_groups(switch: &Switch) -> Switch {
    let mut switch = switch.clone();
    switch.groups.clear();
    switch
}

#[track_caller]
pub(super) fn assert_alike(a: &Switch, b: &Switch) {
    let printer = formats::ofctl::Printer::default();
    let mut differences = Vec::new();
    for change in Comparison::of(&without_groups(a), &without_groups(b), &[]).changes {
        let old = change
            .old_rules(a)
            .first()
            .map(|&id| printer.rule(a.rule(id)));
        let new = change
            .new_rules(b)
            .first()
            .map(|&id| printer.rule(b.rule(id)));
        differences.push((old, new));
    }
    assert!(differences.is_empty(), "{differences:#?}");
}

#[tokio::test]
#[ignore = "needs Open vSwitch"]
async fn text_and_wire_agree_with_open_vswitch() {
    let bridge = Bridge::start().await;
    for tables in (0..25)
        .map(generator::pipeline)
        .chain([EXTENSIONS.to_owned()])
    {
        let parsed = switch(&tables);
        let flows: String = tables
            .lines()
            .filter(|line| !line.starts_with("group_id"))
            .map(|line| format!("{line}\n"))
            .collect();
        bridge.assert_reads_alike(&folder::flows_text(&parsed), &flows);

        bridge.load(&tables);
        let decoded = bridge.decoded().await;
        assert!(
            !decoded.has_unread_parts(),
            "{}",
            folder::flows_text(&decoded)
        );
        assert_alike(&parsed, &decoded);
        for options in [
            &["-O", "OpenFlow13"][..],
            &[
                "-O",
                "OpenFlow15",
                "--no-stats",
                "--names",
                "--color=always",
            ],
        ] {
            let dumps = ["dump-groups", "dump-flows"]
                .map(|verb| bridge.run("ovs-ofctl", &[options, &[verb, "s"]].concat()));
            let dumped = switch(&text::decode(dumps.concat().as_bytes()).unwrap());
            assert_alike(&parsed, &dumped);
            assert_eq!(parsed.groups, dumped.groups);
        }

        // What a snapshot would hold must load, and give the same tables again.
        bridge.load(&(folder::groups_text(&parsed) + &folder::flows_text(&decoded)));
        assert_eq!(bridge.decoded().await.rules(), decoded.rules());
    }
}

#[tokio::test]
#[ignore = "needs Open vSwitch and OFPROBE_DATA"]
async fn data_every_dump_loads_whole() {
    let bridge = Bridge::start().await;
    let dumps = data("dumps");
    assert_eq!(dumps.len(), 5);
    for path in dumps {
        let text = text::read(&path).unwrap();
        let network = formats::load(&path, &Network::default()).unwrap();
        let switch = network.switches.values().next().unwrap();
        if path.extension().unwrap() == "json" {
            assert_eq!(switch.rules().len(), text.matches("\"priority\"").count());
            continue;
        }
        let flows: String = text
            .lines()
            .filter(|line| line.contains("actions="))
            .map(|line| format!("{line}\n"))
            .collect();
        bridge.assert_reads_alike(&folder::flows_text(switch), &flows);
    }
}

#[tokio::test]
#[ignore = "needs Open vSwitch and OFPROBE_DATA"]
async fn data_every_message_decodes_or_is_of_an_unused_type() {
    let bridge = Bridge::start().await;
    let messages = data("openflow13-messages");
    assert_eq!(messages.len(), 104);
    for path in messages {
        let message = std::fs::read(&path).unwrap();
        let name = path.file_name().unwrap().to_str().unwrap();

        let used = [
            "error_msg",
            "packet_in",
            "barrier_reply",
            "flow_stats_reply",
            "port_stats_reply",
            "meter_stats_reply",
            "_desc_reply",
            "aggregate_stats_reply",
            "table_stats_reply",
            "table_features_reply",
        ];
        let is_used = used.iter().any(|kind| name.contains(kind));
        match Reply::decode(&message).unwrap_or_else(|error| panic!("{name}: {error}")) {
            Reply::Unused => assert!(!is_used, "{name}"),
            Reply::Stats {
                stats: Stats::Ports(ports),
                ..
            } => {
                assert!(
                    ports.iter().all(|(number, port)| bridge
                        .print_message(&path)
                        .contains(&format!("{number}({})", port.name))),
                    "{name}"
                );
            }
            Reply::PacketIn(packet)
                if !packet.frame.is_empty() && name.starts_with("libofproto") =>
            {
                assert!(
                    bridge
                        .print_message(&path)
                        .contains(&format!("data_len={}", packet.frame.len())),
                    "{name}"
                );
            }
            _ => assert!(is_used, "{name}"),
        }
        // No cut may panic, and each must be noticed.
        for length in 0..Head::of(&message).unwrap().length {
            assert!(
                Reply::decode(&message[..length]).is_err(),
                "{name} cut to {length}"
            );
        }
    }
}
