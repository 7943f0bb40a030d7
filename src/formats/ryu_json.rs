//! The flows in a reply of Ryu's `/stats/flow`.

use serde::Deserialize;
use serde_json::{Map, Value};

use super::ofctl::{self, MatchBuilder, PortNames, integer};
use crate::header::Field;
use crate::model::{
    Action, Cookie, Dpid, Instructions, Match, PortNo, Priority, Rule, RuleKey, Slice, TableId,
};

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
    /// Strings under OpenFlow 1.3; objects, and named `instructions`, from 1.4 on.
    #[serde(alias = "instructions")]
    actions: Vec<Value>,
}

/// The rules of each switch.
pub(crate) type Reply = Vec<(Dpid, Vec<Rule>)>;

pub(crate) fn parse_flows(text: &str) -> Result<Reply, String> {
    let reply: std::collections::BTreeMap<u64, Vec<Flow>> =
        serde_json::from_str(text).map_err(|error| error.to_string())?;
    let switch = |(dpid, flows): (u64, Vec<Flow>)| {
        let numbered = flows.iter().zip(1..);
        let rules = numbered.map(|(flow, number)| {
            rule(flow).map_err(|cause| format!("switch {dpid}, flow {number}: {cause}"))
        });
        Ok((Dpid(dpid), rules.collect::<Result<_, String>>()?))
    };
    reply.into_iter().map(switch).collect()
}

fn rule(flow: &Flow) -> Result<Rule, String> {
    let mut instructions = Instructions::default();
    for item in &flow.actions {
        instruction(item, &mut instructions).map_err(|cause| format!("{item}: {cause}"))?;
    }
    Ok(Rule {
        key: RuleKey {
            table: TableId(flow.table_id),
            priority: Priority(flow.priority),
            matches: matches(&flow.conditions)?,
        },
        instructions,
        cookie: Cookie(flow.cookie),
        idle_timeout: flow.idle_timeout,
        hard_timeout: flow.hard_timeout,
        flags: flow.flags,
    })
}

/// Ryu gives the same value now as a number, now as a string.
fn text(value: &Value) -> String {
    value
        .as_str()
        .map_or_else(|| value.to_string(), str::to_owned)
}

fn field(name: &str) -> Option<Field> {
    Field::named(name).or_else(|| Field::named(name.strip_suffix("_nxm")?))
}

fn matches(conditions: &Map<String, Value>) -> Result<Match, String> {
    let texts: Vec<(String, String)> = conditions
        .iter()
        .map(|(name, value)| (name.to_ascii_lowercase(), text(value)))
        .collect();
    let (mut builder, ports) = (MatchBuilder::default(), &mut PortNames::default());
    for (name, value) in &texts {
        let known = match name.as_str() {
            // A decimal id means a tag with that id. Hex is the raw field, presence bit and all.
            "dl_vlan" | "vlan_vid" => {
                if value.starts_with("0x") {
                    "vlan_vid"
                } else {
                    "dl_vlan"
                }
            }
            name if name.starts_with("nw_") => name,
            name => field(name).map_or(name, |field| field.name()),
        };
        if !builder
            .add(known, value, name, ports)
            .map_err(|cause| format!("{name}: {cause}"))?
        {
            builder.keep_opaque(name, value);
        }
    }
    builder.finish(ports).map_err(|(_, cause)| cause)
}

/// An action or instruction of either shape, as its name and its arguments in the 1.3 shape.
fn name_and_argument(item: &Value) -> Result<(String, String), String> {
    if let Some(text) = item.as_str() {
        let (name, argument) = text.trim().split_once(':').unwrap_or((text.trim(), ""));
        return Ok((
            name.to_ascii_uppercase(),
            argument.trim().trim_matches(['{', '}']).to_owned(),
        ));
    }
    let name = item["type"]
        .as_str()
        .ok_or("expected a string, or an object with a `type`")?
        .to_ascii_uppercase();
    let with_mask = |value: &str, mask: &str| match &item[mask] {
        Value::Null => text(&item[value]),
        mask => format!("{}/{}", text(&item[value]), text(mask)),
    };
    let argument = match name.as_str() {
        "SET_FIELD" => format!("{}:{}", text(&item["field"]), with_mask("value", "mask")),
        "WRITE_METADATA" => with_mask("metadata", "metadata_mask"),
        _ => {
            let keys = [
                "port",
                "group_id",
                "queue_id",
                "ethertype",
                "nw_ttl",
                "mpls_ttl",
                "table_id",
                "meter_id",
            ];
            keys.iter()
                .find_map(|&key| item.get(key))
                .map(text)
                .unwrap_or_default()
        }
    };
    Ok((name, argument))
}

fn actions(list: &Value) -> Result<Vec<Action>, String> {
    list.as_array()
        .ok_or("expected a list of actions")?
        .iter()
        .map(action)
        .collect()
}

fn instruction(item: &Value, into: &mut Instructions) -> Result<(), String> {
    if let Some(list) = item.get("WRITE_ACTIONS") {
        into.write.extend(actions(list)?);
        return Ok(());
    }
    let (name, argument) = name_and_argument(item)?;
    match name.as_str() {
        "APPLY_ACTIONS" => into.apply.extend(actions(&item["actions"])?),
        "WRITE_ACTIONS" => into.write.extend(actions(&item["actions"])?),
        "CLEAR_ACTIONS" => into.clear = true,
        "GOTO_TABLE" => into.goto = Some(TableId(integer(&argument)?)),
        "METER" => into.meter = Some(integer(&argument)?),
        // In the 1.3 shape, Ryu leaves out a mask of zero, and no other.
        "WRITE_METADATA" if item.is_string() && !argument.contains('/') => {
            into.metadata = Some((0, 0))
        }
        "WRITE_METADATA" => {
            let (value, mask) =
                ofctl::masked(Field::Metadata, &argument, &mut PortNames::default())?;
            into.metadata = Some((value as u64, mask as u64));
        }
        _ => into.apply.push(action(item)?),
    }
    Ok(())
}

fn action(item: &Value) -> Result<Action, String> {
    let (name, argument) = name_and_argument(item)?;
    let modelled = match name.as_str() {
        "OUTPUT" => match PortNo::parse(&argument).ok_or("not a port")? {
            PortNo::CONTROLLER => {
                let max_len = item
                    .get("max_len")
                    .map_or(Ok(u16::MAX), |length| integer(&text(length)))?;
                Some(Action::Controller { max_len, id: 0 })
            }
            port => Some(Action::Output(port)),
        },
        "GROUP" => Some(Action::Group(integer(&argument)?)),
        "SET_QUEUE" => Some(Action::SetQueue(integer(&argument)?)),
        "PUSH_VLAN" => Some(Action::PushVlan(integer(&argument)?)),
        "POP_VLAN" => Some(Action::PopVlan),
        "PUSH_MPLS" => Some(Action::PushMpls(integer(&argument)?)),
        "POP_MPLS" => Some(Action::PopMpls(integer(&argument)?)),
        "DEC_NW_TTL" => Some(Action::DecTtl),
        "DEC_MPLS_TTL" => Some(Action::DecMplsTtl),
        "SET_NW_TTL" => Some(Action::set(Field::IpTtl, integer::<u8>(&argument)?.into())),
        "SET_MPLS_TTL" => Some(Action::set(
            Field::MplsTtl,
            integer::<u8>(&argument)?.into(),
        )),
        "SET_FIELD" => {
            let (name, value) = argument.split_once(':').ok_or("expected FIELD:VALUE")?;
            let write = |field| {
                ofctl::masked(field, value.trim(), &mut PortNames::default())
                    .map(|(value, mask)| Action::set_masked(field, value, mask))
            };
            field(name).map(write).transpose()?
        }
        "COPY_TTL_IN" | "COPY_TTL_OUT" | "POP_PBB" => {
            Some(Action::opaque(name.to_ascii_lowercase()))
        }
        "PUSH_PBB" => Some(Action::opaque(format!(
            "push_pbb:{:#06x}",
            integer::<u16>(&argument)?
        ))),
        "NX_RESUBMIT" | "NX_LOAD" | "NX_MOVE" => nicira_from_text(&name, &argument),
        "EXPERIMENTER" => nicira_from_object(item),
        _ => None,
    };
    let kept = || {
        text(item).replace(
            |character: char| character.is_whitespace() || "()\"#".contains(character),
            "",
        )
    };
    Ok(modelled.unwrap_or_else(|| Action::opaque(format!("unknown({})", kept()))))
}

fn nicira_from_text(name: &str, argument: &str) -> Option<Action> {
    // Ryu's ranges leave out their upper end, unlike ovs-ofctl's.
    let slice = |text: &str| {
        let (name, range) = text.trim().strip_suffix(']')?.split_once('[')?;
        let (start, end) = range.split_once("..")?;
        let start = start.parse().ok()?;
        Slice::new(
            field(name)?,
            start,
            end.parse::<u32>().ok()?.checked_sub(start)?,
        )
    };
    let (left, right) = argument.split_once(if name == "NX_RESUBMIT" { ',' } else { ':' })?;
    let labelled = |text: &str| text.split_once(':')?.1.trim().parse::<u16>().ok();
    match name {
        "NX_RESUBMIT" => Some(Action::resubmit(
            labelled(left)?,
            labelled(right)?.try_into().ok()?,
        )),
        "NX_LOAD" => Action::load(slice(left)?, u128::from_str_radix(right.trim(), 16).ok()?),
        _ => Action::copy(slice(right)?, slice(left)?),
    }
}

fn nicira_from_object(item: &Value) -> Option<Action> {
    let number = |key: &str| u16::try_from(item[key].as_u64()?).ok();
    let slice = |name: &str, start: u16, bits: u16| {
        Slice::new(field(item[name].as_str()?)?, start.into(), bits.into())
    };
    let moved = |name, start| slice(name, number(start)?, number("n_bits")?);
    match (number("experimenter")?, number("subtype")?) {
        (0x2320, 1) => Some(Action::resubmit(number("in_port")?, u8::MAX)),
        (0x2320, 14) => Some(Action::resubmit(
            number("in_port")?,
            number("table_id")?.try_into().ok()?,
        )),
        (0x2320, 6) => Action::copy(
            moved("src_field", "src_ofs")?,
            moved("dst_field", "dst_ofs")?,
        ),
        (0x2320, 7) => {
            let place = number("ofs_nbits")?;
            Action::load(
                slice("dst", place >> 6, (place & 63) + 1)?,
                item["value"].as_u64()?.into(),
            )
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_shapes_give_the_rule_that_ovs_ofctl_syntax_gives() {
        let strings = r#"{"1": [{"priority": 5, "cookie": 31, "table_id": 0,
            "match": {"tp_dst": "1024/64512", "nw_proto": 17, "dl_type": 2048, "nw_dst": "10.0.0.0/255.0.0.0", "dl_vlan": "10"},
            "actions": ["SET_FIELD: {vlan_vid:4116}", "OUTPUT:IN_PORT", {"WRITE_ACTIONS": ["GROUP:3"]}, "GOTO_TABLE:1"]}]}"#;
        let objects = r#"{"1": [{"priority": 5, "cookie": 31, "table_id": 0,
            "match": {"udp_dst": "1024/64512", "ip_proto": 17, "eth_type": 2048, "ipv4_dst": "10.0.0.0/255.0.0.0", "vlan_vid": "10"},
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
