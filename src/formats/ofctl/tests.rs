use super::file::Tables;
use super::*;

fn parse_file(text: &str) -> Tables {
    parse(text, "f", &mut PortNames::default()).unwrap()
}

fn reprint(line: &str) -> String {
    Printer::default().rule(&parse_flow(line, &mut PortNames::default()).unwrap())
}

/// The right-hand sides are what `ovs-ofctl -O OpenFlow13 parse-flow` prints for the left.
#[test]
fn spellings_read_as_open_vswitch_reads_them() {
    let cases = [
        (
            "tp_dst=0x50 nw_proto=6 dl_type=0x800 action=1",
            "tcp,tp_dst=80 actions=output:1",
        ),
        (
            "ARP,NW_SRC=1.2.3.4/255.0.255.0,nw_proto=2 ACTIONS=DROP",
            "arp,arp_spa=1.0.3.0/255.0.255.0,arp_op=2 actions=drop",
        ),
        (
            "ip,ip_dscp=4 actions=mod_nw_tos:16,mod_nw_dst:1.2.3.4",
            "ip,nw_tos=16 actions=set_field:4->ip_dscp,set_field:1.2.3.4->ip_dst",
        ),
        (
            "ip actions=mod_vlan_vid:5,mod_vlan_pcp:3",
            "ip actions=push_vlan:0x8100,set_field:4101->vlan_vid,set_field:3->vlan_pcp",
        ),
        (
            "udp,dl_vlan=4 actions=mod_tp_dst:4,strip_vlan",
            "udp,dl_vlan=4 actions=set_field:4->udp_dst,pop_vlan",
        ),
        (
            "dl_vlan=0xffff actions=flood,controller",
            "vlan_tci=0x0000/0x1fff actions=FLOOD,CONTROLLER:65535",
        ),
        (
            "xreg0=0x100000002 actions=load:1->reg1[4..7]",
            "reg0=0x1,reg1=0x2 actions=load:0x1->NXM_NX_REG1[4..7]",
        ),
        (
            "icmp,tp_src=3 actions=move:reg0[0..3]->reg2[4..7]",
            "icmp,icmp_type=3 actions=move:NXM_NX_REG0[0..3]->NXM_NX_REG2[4..7]",
        ),
        (
            "tcp,tcp_flags=0x2/0x12 actions=resubmit(,4),65534",
            "tcp,tcp_flags=+syn-ack actions=resubmit(,4),LOCAL",
        ),
        (
            "in_port=\"s1-eth2\" actions=output:\"s1-eth3\"",
            "in_port=2 actions=output:3",
        ),
    ];
    for (written, printed) in cases {
        let printed = format!("priority=32768,{printed}");
        assert_eq!(reprint(written), printed);
        assert_eq!(reprint(&printed), printed);
    }
}

#[test]
fn a_bad_line_gives_its_place_and_cause() {
    let cases = [
        (
            "ip,nw_dts=1.2.3.4 actions=drop",
            "f:2:4: unknown field `nw_dts`",
        ),
        (
            "ip,nw_dst=1.2.3.400 actions=drop",
            "f:2:11: nw_dst: `1.2.3.400` is not an IPv4 address",
        ),
        (
            "ip,tp_dst=80 actions=drop",
            "f:2:4: tp_dst needs tcp, udp or sctp in the same match",
        ),
        (
            "priority=70000 actions=drop",
            "f:2:10: priority: 70000 does not fit in 16 bits",
        ),
        ("ip actions=drpo", "f:2:12: unknown action `drpo`"),
        ("ip actions=resubmit(,3", "f:2:12: a `(` is never closed"),
        (
            "tcp,udp actions=drop",
            "f:2:8: udp: this contradicts an earlier condition of the match",
        ),
        (
            "ip actions=1,drop",
            "f:2:14: `drop` cannot stand beside other actions",
        ),
        (
            "table=2 actions=goto_table:2",
            "f:2:17: goto_table must lead to a later table, not from 2 to 2",
        ),
        ("ip,nw_dst=1.2.3.4", "f:2:18: the flow has no `actions=`"),
    ];
    for (line, message) in cases {
        let error = parse(
            &format!("# comment\n{line}\n"),
            "f",
            &mut PortNames::default(),
        )
        .unwrap_err();
        assert_eq!(error.to_string(), message);
    }
}

#[test]
fn a_pasted_dump_reads_like_a_plain_one() {
    let pasted = "root@host:~# ovs-ofctl dump-flows s1\n\
        NXST_FLOW reply (xid=0x4): flags=[more]\n \
        cookie=0x0, duration=1.5s, table=0, n_packets=3, n_bytes=9, idle_age=1, \
        priority=5,ip actions=drop\n\nroot@host:~# \n";

    assert_eq!(
        parse_file(pasted),
        parse_file("priority=5,ip,actions=drop # the same")
    );
    assert_eq!(parse_file(pasted).rules.len(), 1);
}

#[test]
fn groups_read_in_both_spellings() {
    let text = "OFPST_GROUP_DESC reply (OF1.5) (xid=0x2):\n \
        group_id=1,type=select,bucket=bucket_id:0,weight:2,actions=pop_vlan,output:1,\
        bucket=output:2\n\
        group_id=2,type=fast_failover,bucket=watch_port:3,output:3";
    let groups = parse_file(text).groups;
    let printed: Vec<String> = groups
        .iter()
        .map(|(id, group)| Printer::default().group(*id, group))
        .collect();
    let expected = [
        "group_id=1,type=select,bucket=weight:2,actions=pop_vlan,output:1,\
         bucket=weight:1,actions=output:2",
        "group_id=2,type=ff,bucket=watch_port:3,actions=output:3",
    ];
    assert_eq!(printed, expected);
}
