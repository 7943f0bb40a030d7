//! Reads actions and instructions, in both of Ryu's shapes.

use serde_json::Value;

use super::nicira;
use super::values::{field_named, text_of};
use crate::formats::ofctl::{self, PortNames, integer};
use crate::header::Field;
use crate::model::{Action, Instructions, PortNo, TableId};

/// The keys under which an object holds its only argument.
const ARGUMENT_KEYS: [&str; 8] = [
    "port",
    "group_id",
    "queue_id",
    "ethertype",
    "nw_ttl",
    "mpls_ttl",
    "table_id",
    "meter_id",
];

/// Adds one item of a flow's list, which is an instruction or an action to apply.
pub(super) fn add_instruction(instructions: &mut Instructions, item: &Value) -> Result<(), String> {
    if let Some(list) = item.get("WRITE_ACTIONS") {
        instructions.write.extend(parse_actions(list)?);
        return Ok(());
    }
    let (name, argument) = name_and_argument(item)?;
    match name.as_str() {
        "APPLY_ACTIONS" => instructions.apply.extend(parse_actions(&item["actions"])?),
        "WRITE_ACTIONS" => instructions.write.extend(parse_actions(&item["actions"])?),
        "CLEAR_ACTIONS" => instructions.clear = true,
        "GOTO_TABLE" => instructions.goto = Some(TableId(integer(&argument)?)),
        "METER" => instructions.meter = Some(integer(&argument)?),
        // In a string, Ryu leaves the mask out only if it is zero.
        "WRITE_METADATA" if item.is_string() && !argument.contains('/') => {
            instructions.metadata = Some((0, 0));
        }
        "WRITE_METADATA" => {
            let (value, mask) =
                ofctl::masked(Field::Metadata, &argument, &mut PortNames::default())?;
            instructions.metadata = Some((value as u64, mask as u64));
        }
        _ => instructions.apply.push(parse_action(item)?),
    }
    Ok(())
}

/// Returns the name of an action or instruction in capitals, and its argument as a string has it.
fn name_and_argument(item: &Value) -> Result<(String, String), String> {
    if let Some(text) = item.as_str() {
        let text = text.trim();
        let (name, argument) = text.split_once(':').unwrap_or((text, ""));
        let argument = argument.trim().trim_matches(['{', '}']);
        return Ok((name.to_ascii_uppercase(), argument.to_owned()));
    }
    let Some(name) = item["type"].as_str() else {
        return Err("expected a string, or an object with a `type`".into());
    };
    let name = name.to_ascii_uppercase();
    let argument = match name.as_str() {
        "SET_FIELD" => {
            let value = masked_text(&item["value"], &item["mask"]);
            format!("{}:{value}", text_of(&item["field"]))
        }
        "WRITE_METADATA" => masked_text(&item["metadata"], &item["metadata_mask"]),
        _ => {
            let argument = ARGUMENT_KEYS.iter().find_map(|&key| item.get(key));
            argument.map(text_of).unwrap_or_default()
        }
    };
    Ok((name, argument))
}

fn masked_text(value: &Value, mask: &Value) -> String {
    if mask.is_null() {
        return text_of(value);
    }
    format!("{}/{}", text_of(value), text_of(mask))
}

fn parse_actions(list: &Value) -> Result<Vec<Action>, String> {
    let items = list.as_array().ok_or("expected a list of actions")?;
    items.iter().map(parse_action).collect()
}

fn parse_action(item: &Value) -> Result<Action, String> {
    let (name, argument) = name_and_argument(item)?;
    let known = match name.as_str() {
        "OUTPUT" => Some(parse_output(item, &argument)?),
        "GROUP" => Some(Action::Group(integer(&argument)?)),
        "SET_QUEUE" => Some(Action::SetQueue(integer(&argument)?)),
        "PUSH_VLAN" => Some(Action::PushVlan(integer(&argument)?)),
        "POP_VLAN" => Some(Action::PopVlan),
        "PUSH_MPLS" => Some(Action::PushMpls(integer(&argument)?)),
        "POP_MPLS" => Some(Action::PopMpls(integer(&argument)?)),
        "DEC_NW_TTL" => Some(Action::DecTtl),
        "DEC_MPLS_TTL" => Some(Action::DecMplsTtl),
        "SET_NW_TTL" => Some(parse_set_ttl(Field::IpTtl, &argument)?),
        "SET_MPLS_TTL" => Some(parse_set_ttl(Field::MplsTtl, &argument)?),
        "SET_FIELD" => parse_set_field(&argument)?,
        "COPY_TTL_IN" | "COPY_TTL_OUT" | "POP_PBB" => {
            Some(Action::opaque(name.to_ascii_lowercase()))
        }
        "PUSH_PBB" => {
            let ethertype: u16 = integer(&argument)?;
            Some(Action::opaque(format!("push_pbb:{ethertype:#06x}")))
        }
        "NX_RESUBMIT" => nicira::parse_resubmit(&argument),
        "NX_LOAD" => nicira::parse_load(&argument),
        "NX_MOVE" => nicira::parse_move(&argument),
        "EXPERIMENTER" => nicira::parse_object(item),
        _ => None,
    };
    Ok(known.unwrap_or_else(|| unknown_action(item)))
}

fn parse_output(item: &Value, port: &str) -> Result<Action, String> {
    let port = PortNo::parse(port).ok_or("not a port")?;
    if port != PortNo::CONTROLLER {
        return Ok(Action::Output(port));
    }
    let max_len = match item.get("max_len") {
        Some(length) => integer(&text_of(length))?,
        None => u16::MAX,
    };
    Ok(Action::Controller { max_len, id: 0 })
}

fn parse_set_ttl(field: Field, argument: &str) -> Result<Action, String> {
    let ttl: u8 = integer(argument)?;
    Ok(Action::set(field, ttl.into()))
}

/// Returns `None` if the field is not modelled.
fn parse_set_field(argument: &str) -> Result<Option<Action>, String> {
    let (name, value) = argument.split_once(':').ok_or("expected FIELD:VALUE")?;
    let Some(field) = field_named(name) else {
        return Ok(None);
    };
    let (value, mask) = ofctl::masked(field, value.trim(), &mut PortNames::default())?;
    Ok(Some(Action::set_masked(field, value, mask)))
}

/// Keeps an action as opaque text, without the characters that would break ovs-ofctl's syntax.
fn unknown_action(item: &Value) -> Action {
    let mut text = text_of(item);
    text.retain(|character| !character.is_whitespace() && !"()\"#".contains(character));
    Action::opaque(format!("unknown({text})"))
}
