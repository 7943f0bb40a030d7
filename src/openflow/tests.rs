//! The codec against fixed bytes, in both directions.
//!
//! Each file in `fixtures/` is a list of messages. A message starts with `== NAME`, and has:
//!
//! - `hex:` lines with its bytes;
//! - `ovs:` lines with what `ovs-ofctl ofp-parse` of Open vSwitch 3.1 prints for those bytes. The
//!   tests do not read them. They let a reader check the fixture against another implementation;
//! - `value:` lines with what ofprobe must decode, if it is a message that a switch sends.

use super::{FlowFilter, FlowStats, Head, Query, Reply, Request, Stats, Version, handshake, kind};
use crate::formats::ofctl::{self, PortNames, Printer};
use crate::model::{Cookie, PortNo, TableId};

const SENT: &str = include_str!("fixtures/sent.txt");
const REPLIES: &str = include_str!("fixtures/replies.txt");
const GREETINGS: &str = include_str!("fixtures/greetings.txt");

/// The transaction id of the requests in the fixtures.
const XID: u32 = 7;

struct Fixture {
    name: &'static str,
    bytes: Vec<u8>,
    value: Vec<&'static str>,
}

fn fixtures(file: &'static str) -> Vec<Fixture> {
    let mut fixtures = Vec::new();
    for block in file.split("\n== ").skip(1) {
        let mut fixture = Fixture {
            name: block.lines().next().unwrap(),
            bytes: Vec::new(),
            value: Vec::new(),
        };
        for line in block.lines() {
            if let Some(digits) = line.strip_prefix("hex: ") {
                fixture.bytes.extend(hex(digits));
            } else if let Some(value) = line.strip_prefix("value: ") {
                fixture.value.push(value);
            }
        }
        fixtures.push(fixture);
    }
    assert!(!fixtures.is_empty());
    fixtures
}

fn hex(digits: &str) -> Vec<u8> {
    const_hex::decode(digits.replace(' ', "")).unwrap()
}

fn encode(request: Request) -> Vec<u8> {
    let mut bytes = Vec::new();
    request.encode(Version::V13, XID, &mut bytes).unwrap();
    bytes
}

fn parse_rule(flow: &str) -> crate::model::Rule {
    let mut tables = ofctl::parse(flow, "fixture", &mut PortNames::default()).unwrap();
    tables.rules.remove(0)
}

fn add(role: u8, flow: &str) -> Vec<u8> {
    let mut rule = parse_rule(flow);
    rule.cookie = Cookie::own(5, role);
    encode(Request::Add(rule))
}

fn query(query: Query) -> Vec<u8> {
    encode(Request::Query(query))
}

/// Encodes the message that has this name in `sent.txt`.
fn sent_message(name: &str) -> Vec<u8> {
    match name {
        "add a catch rule" => add(
            1,
            "priority=65535,hard_timeout=30,ip,ip_dscp=3 actions=controller",
        ),
        "add a rule with masks and an action set" => add(
            2,
            "table=3,priority=100,idle_timeout=5,send_flow_rem,in_port=2,\
             dl_src=02:00:00:00:00:00/ff:ff:ff:00:00:00,dl_vlan=10,tcp,nw_dst=10.1.0.0/16,\
             nw_ttl=9,tp_dst=80,reg1=2/0xff actions=1,clear_actions,write_actions(2)",
        ),
        "add a rule that drops" => add(3, "priority=1,mpls,mpls_label=100 actions=drop"),
        "add a rule for one controller id" => add(4, "priority=9 actions=controller(id=77)"),
        "delete one rule" => encode(Request::Delete(parse_rule(
            "cookie=0x0f9b0be500000501,priority=65535,ip,ip_dscp=3 actions=controller",
        ))),
        "packet-out" => encode(Request::PacketOut {
            in_port: PortNo(3),
            output: PortNo::TABLE,
            frame: hex("020000000002 020000000001 88b5 cafe"),
        }),
        "query all flows" => query(Query::Flows(FlowFilter::default())),
        "query own flows in one table" => query(Query::Flows(FlowFilter {
            table: Some(TableId(2)),
            inside: parse_rule("arp actions=drop").cube().clone(),
            ..FlowFilter::own()
        })),
        "query port counters" => query(Query::PortCounters),
        "query groups" => query(Query::Groups),
        "query meter counters" => query(Query::MeterCounters),
        "query ports" => query(Query::Ports),
        "barrier" => encode(Request::Barrier),
        "handshake: hello" => handshake::hello(&[Version::V13]),
        "handshake: echo reply" => handshake::echo_reply(&hex("0402000c 00000007 70696e67")),
        "handshake: ask for features and configuration" => {
            handshake::ask_features_and_config(Version::V13)
        }
        "handshake: enable packet-ins" => {
            handshake::enable_packet_ins(Version::V13, &hex("0408000c 00000007 00010000")).unwrap()
        }
        "handshake: try clone" => handshake::try_clone(Version::V13),
        "handshake: set the controller id" => handshake::set_controller_id(Version::V13, 77),
        _ => panic!("no message is called {name:?}"),
    }
}

fn describe_flow(flow: &FlowStats) -> String {
    let rule = Printer::default().rule(&flow.rule);
    format!("{rule} (age {:?}, packets {:?})", flow.age, flow.packets)
}

fn describe_stats(stats: &Stats) -> Vec<String> {
    match stats {
        Stats::Flows(flows) => flows.iter().map(describe_flow).collect(),
        Stats::FlowCount(count) => vec![format!("{count} flows")],
        Stats::Tables(tables) => tables.iter().map(|table| format!("{table:?}")).collect(),
        Stats::Description(description) => vec![format!("{description:?}")],
        Stats::Groups(groups) => groups
            .iter()
            .map(|(id, group)| Printer::default().group(*id, group))
            .collect(),
        Stats::Ports(ports) => ports
            .iter()
            .map(|(number, port)| {
                format!(
                    "port {number}: {}, up {}, blocked {}, forwards {}",
                    port.name, port.up, port.is_blocked, port.forwards
                )
            })
            .collect(),
        Stats::PortCounters(counters) => counters
            .iter()
            .map(|(port, counter)| format!("port {port}: {counter:?}"))
            .collect(),
        Stats::MeterCounters(counters) => counters
            .iter()
            .map(|(id, counter)| format!("meter {id}: {counter:?}"))
            .collect(),
    }
}

fn describe_reply(message: &[u8]) -> Vec<String> {
    match Reply::decode(message) {
        Err(malformed) => vec![malformed.to_string()],
        Ok(Reply::Error(error)) => vec![error.to_string()],
        Ok(Reply::Barrier) => vec!["barrier".into()],
        Ok(Reply::Unused) => vec!["unused".into()],
        Ok(Reply::PacketIn(packet)) => vec![format!(
            "cookie {}, in_port {}, unmatched {}, frame {}",
            packet
                .cookie
                .map_or("none".into(), |cookie| cookie.to_string()),
            packet.in_port,
            packet.unmatched,
            const_hex::encode(&packet.frame)
        )],
        Ok(Reply::Stats { stats, more }) => {
            let mut lines = describe_stats(&stats);
            if more {
                lines.push("more parts follow".into());
            }
            lines
        }
    }
}

fn describe_greeting(message: &[u8]) -> Vec<String> {
    if Head::of(message).unwrap().kind == kind::HELLO {
        return vec![format!(
            "worth trying: {:?}",
            handshake::Offer::of(message).candidates()
        )];
    }
    let handshake::Features { dpid, is_main } = handshake::features(message).unwrap();
    vec![format!("dpid {dpid}, main connection {is_main}")]
}

/// Fails with a list of all the messages in `file` that do not decode to their stated value.
fn assert_decodes(file: &'static str, describe: fn(&[u8]) -> Vec<String>) {
    let mut wrong = String::new();
    for fixture in fixtures(file) {
        let value = describe(&fixture.bytes);
        if value != fixture.value {
            wrong += &format!("== {}\nvalue: {}\n", fixture.name, value.join("\nvalue: "));
        }
    }
    assert!(wrong.is_empty(), "these decode to another value:\n{wrong}");
}

#[test]
fn requests_and_handshake_messages_encode_to_their_bytes() {
    for fixture in fixtures(SENT) {
        assert_eq!(
            const_hex::encode(sent_message(fixture.name)),
            const_hex::encode(&fixture.bytes),
            "{}",
            fixture.name
        );
    }
}

#[test]
fn replies_decode_to_their_values() {
    assert_decodes(REPLIES, describe_reply);
}

#[test]
fn greetings_decode_to_their_values() {
    assert_decodes(GREETINGS, describe_greeting);
}

#[test]
fn a_reply_that_is_cut_short_is_malformed() {
    for fixture in fixtures(REPLIES) {
        for length in 0..fixture.bytes.len() {
            let decoded = Reply::decode(&fixture.bytes[..length]);
            assert!(decoded.is_err(), "{} cut to {length}", fixture.name);
        }
    }
}

#[test]
fn no_version_can_delete_a_rule_of_the_operators() {
    let delete = Request::Delete(parse_rule("cookie=0xdead,priority=5,ip actions=drop"));
    for version in Version::ALL {
        let mut bytes = Vec::new();
        assert!(delete.encode(version, XID, &mut bytes).is_err());
        assert!(bytes.is_empty());
    }
}

#[test]
fn openflow_10_never_sends_a_wider_rule_than_was_meant() {
    for flow in [
        "ipv6,ip_dscp=3 actions=controller",
        "dl_src=02:00:00:00:00:00/ff:ff:ff:00:00:00 actions=drop",
        "ip,nw_dst=10.0.0.1/255.0.0.255 actions=drop",
        "tcp,tp_dst=0x400/0xfc00 actions=drop",
        "ip,nw_ttl=9 actions=drop",
        "reg0=1 actions=drop",
        "table=1,ip actions=drop",
        "ip actions=goto_table:1",
        "ip actions=group:1",
    ] {
        let add = Request::Add(parse_rule(flow));
        assert!(
            add.encode(Version::V10, XID, &mut Vec::new()).is_err(),
            "{flow}"
        );
    }
}
