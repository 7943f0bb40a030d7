//! Reads whole replies, flows and matches.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::{Map, Value};

use super::actions::add_instruction;
use super::values::{field_named, text_of};
use crate::formats::ofctl::{MatchBuilder, PortNames};
use crate::model::{Cookie, Dpid, Instructions, Match, Priority, Rule, RuleKey, TableId};

#[derive(Deserialize)]
struct Flow {
    #[serde(default)]
    table_id: u8,
    priority: u16,
    #[serde(default)]
    cookie: u64,
    #[serde(default)]
    idle_timeout: u16,
    #[serde(default)]
    hard_timeout: u16,
    #[serde(default)]
    flags: u16,
    #[serde(rename = "match")]
    conditions: Map<String, Value>,
    /// The actions and instructions. From OpenFlow 1.4 on, the key is `instructions`.
    #[serde(alias = "instructions")]
    actions: Vec<Value>,
}

/// The rules of each switch.
pub(crate) type Reply = Vec<(Dpid, Vec<Rule>)>;

pub(crate) fn parse_flows(text: &str) -> Result<Reply, String> {
    let switches: BTreeMap<u64, Vec<Flow>> =
        serde_json::from_str(text).map_err(|error| error.to_string())?;
    let mut reply = Reply::new();
    for (dpid, flows) in switches {
        let mut rules = Vec::with_capacity(flows.len());
        for (flow, number) in flows.iter().zip(1..) {
            let rule = parse_rule(flow)
                .map_err(|cause| format!("switch {dpid}, flow {number}: {cause}"))?;
            rules.push(rule);
        }
        reply.push((Dpid(dpid), rules));
    }
    Ok(reply)
}

fn parse_rule(flow: &Flow) -> Result<Rule, String> {
    let mut instructions = Instructions::default();
    for item in &flow.actions {
        add_instruction(&mut instructions, item).map_err(|cause| format!("{item}: {cause}"))?;
    }
    Ok(Rule {
        key: RuleKey {
            table: TableId(flow.table_id),
            priority: Priority(flow.priority),
            matches: parse_match(&flow.conditions)?,
        },
        instructions,
        cookie: Cookie(flow.cookie),
        idle_timeout: flow.idle_timeout,
        hard_timeout: flow.hard_timeout,
        flags: flow.flags,
    })
}

fn parse_match(conditions: &Map<String, Value>) -> Result<Match, String> {
    let conditions: Vec<(String, String)> = conditions
        .iter()
        .map(|(name, value)| (name.to_ascii_lowercase(), text_of(value)))
        .collect();
    let mut builder = MatchBuilder::default();
    let mut ports = PortNames::default();
    for (name, value) in &conditions {
        let is_known = builder
            .add(ofctl_name(name, value), value, name, &mut ports)
            .map_err(|cause| format!("{name}: {cause}"))?;
        if !is_known {
            builder.keep_opaque(name, value);
        }
    }
    builder.finish(&mut ports).map_err(|error| error.cause)
}

/// Returns the name under which ovs-ofctl would read a condition in the same way.
fn ofctl_name<'a>(name: &'a str, value: &str) -> &'a str {
    match name {
        // A value in hex is the raw field, with its presence bit. One in decimal is a VLAN id.
        "dl_vlan" | "vlan_vid" if value.starts_with("0x") => "vlan_vid",
        "dl_vlan" | "vlan_vid" => "dl_vlan",
        // What these names mean depends on the protocol, which the match builder works out.
        _ if name.starts_with("nw_") => name,
        _ => field_named(name).map_or(name, |field| field.name()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::formats::ofctl;

    #[test]
    fn both_shapes_give_the_rule_that_ovs_ofctl_syntax_gives() {
        let strings = r#"{"1": [{"priority": 5, "cookie": 31, "table_id": 0,
            "match": {"tp_dst": "1024/64512", "nw_proto": 17, "dl_type": 2048,
                "nw_dst": "10.0.0.0/255.0.0.0", "dl_vlan": "10"},
            "actions": ["SET_FIELD: {vlan_vid:4116}", "OUTPUT:IN_PORT",
                {"WRITE_ACTIONS": ["GROUP:3"]}, "GOTO_TABLE:1"]}]}"#;
        let objects = r#"{"1": [{"priority": 5, "cookie": 31, "table_id": 0,
            "match": {"udp_dst": "1024/64512", "ip_proto": 17, "eth_type": 2048,
                "ipv4_dst": "10.0.0.0/255.0.0.0", "vlan_vid": "10"},
            "instructions": [
                {"type": "APPLY_ACTIONS", "actions": [
                    {"type": "SET_FIELD", "field": "vlan_vid", "value": 4116, "mask": null},
                    {"type": "OUTPUT", "port": 4294967288, "max_len": 0}]},
                {"type": "WRITE_ACTIONS", "actions": [{"type": "GROUP", "group_id": 3}]},
                {"type": "GOTO_TABLE", "table_id": 1}]}]}"#;
        let flow = "cookie=0x1f,priority=5,udp,dl_vlan=10,nw_dst=10.0.0.0/8,tp_dst=0x400/0xfc00 \
            actions=mod_vlan_vid:20,in_port,write_actions(group:3),goto_table:1";
        let expected = vec![(
            Dpid(1),
            vec![ofctl::parse_flow(flow, &mut PortNames::default()).unwrap()],
        )];
        assert_eq!(parse_flows(strings), Ok(expected.clone()));
        assert_eq!(parse_flows(objects), Ok(expected));
    }

    #[test]
    fn a_bad_value_names_its_flow() {
        let reply = r#"{"7": [{"priority": 1, "match": {"dl_src": "nonsense"}, "actions": []}]}"#;
        assert_eq!(
            parse_flows(reply).unwrap_err(),
            "switch 7, flow 1: dl_src: `nonsense` is not a MAC address"
        );
    }
}
