//! Action lists and instructions.

use super::lexer::{self, Item, Mistake, Parsed};
use super::matches::field_in;
use super::{PortNames, Printer, integer, masked, opaque};
use crate::header::{Cube, Field, Layer, eth};
use crate::model::{Action, Instructions, PortNo, Slice, TableId};

/// Actions that are kept as text.
const OPAQUE: [&str; 28] = [
    "ct",
    "ct_clear",
    "learn",
    "conjunction",
    "note",
    "multipath",
    "bundle",
    "bundle_load",
    "fin_timeout",
    "exit",
    "clone",
    "sample",
    "push",
    "pop",
    "pop_queue",
    "encap",
    "decap",
    "dec_nsh_ttl",
    "check_pkt_larger",
    "delete_field",
    "copy_ttl_in",
    "copy_ttl_out",
    "push_pbb",
    "pop_pbb",
    "debug_recirc",
    "debug_slow",
    "meter",
    "unknown",
];

/// Older spellings of `set_field`, each with the name of its field.
const SETTERS: [(&str, &str); 17] = [
    ("mod_dl_src", "dl_src"),
    ("mod_dl_dst", "dl_dst"),
    ("mod_nw_src", "ip_src"),
    ("mod_nw_dst", "ip_dst"),
    ("mod_nw_tos", "nw_tos"),
    ("mod_nw_ecn", "nw_ecn"),
    ("mod_nw_ttl", "nw_ttl"),
    ("set_nw_ttl", "nw_ttl"),
    ("mod_vlan_vid", "vlan_vid"),
    ("set_vlan_vid", "vlan_vid"),
    ("mod_vlan_pcp", "vlan_pcp"),
    ("set_vlan_pcp", "vlan_pcp"),
    ("set_mpls_label", "mpls_label"),
    ("set_mpls_tc", "mpls_tc"),
    ("set_mpls_ttl", "mpls_ttl"),
    ("set_tunnel", "tun_id"),
    ("set_tunnel64", "tun_id"),
];

/// Reads what follows `actions=` in a rule that matches `cube`.
pub(super) fn instructions<'a>(
    mut rest: &'a str,
    cube: &Cube,
    ports: &mut PortNames,
) -> Parsed<'a, Instructions> {
    let mut result = Instructions::default();
    let (mut list, mut drop) = (ActionList::new(cube, ports), None);
    while let Some(item) = lexer::next_item(&mut rest)? {
        match &*item.key {
            "drop" => drop = Some(item.whole),
            "meter" if result.meter.is_none() => result.meter = Some(item.read(integer)?),
            "clear_actions" => result.clear = true,
            "write_actions" => result.write = ActionList::new(cube, list.ports).read(item.value)?,
            "write_metadata" => {
                let (value, mask) = item.read(|text| masked(Field::Metadata, text, list.ports))?;
                result.metadata = Some((value as u64, mask as u64));
            }
            "goto_table" => result.goto = Some(TableId(item.read(integer)?)),
            _ => list.push(&item)?,
        }
    }
    if let Some(drop) = drop.filter(|_| !list.actions.is_empty()) {
        return Err(Mistake::new(
            drop,
            "`drop` cannot stand beside other actions",
        ));
    }
    result.apply = list.actions;
    Ok(result)
}

pub(super) struct ActionList<'c> {
    pub actions: Vec<Action>,
    pub ports: &'c mut PortNames,
    cube: &'c Cube,
    /// Whether the packet is certain to have a VLAN tag at this point.
    tagged: bool,
}

impl<'c> ActionList<'c> {
    pub fn new(cube: &'c Cube, ports: &'c mut PortNames) -> ActionList<'c> {
        ActionList {
            actions: Vec::new(),
            ports,
            cube,
            tagged: cube.has(Layer::Tagged),
        }
    }

    fn read(mut self, mut rest: &str) -> Parsed<'_, Vec<Action>> {
        while let Some(item) = lexer::next_item(&mut rest)? {
            self.push(&item)?;
        }
        Ok(self.actions)
    }

    pub fn push<'a>(&mut self, item: &Item<'a>) -> Parsed<'a, ()> {
        let action = match &*item.key {
            "drop" => return Ok(()),
            "output" if item.value.contains(['[', '=']) || is_register(item.value) => None,
            "output" => Some(Action::output(item.read(|text| self.ports.resolve(text))?)),
            "controller" => controller(item)?,
            "enqueue" => {
                let (port, queue) = item.read(|text| {
                    text.split_once([':', ','])
                        .ok_or("expected PORT:QUEUE".into())
                })?;
                self.actions
                    .push(Action::SetQueue(item.read(|_| integer(queue))?));
                self.actions
                    .push(Action::output(item.read(|_| self.ports.resolve(port))?));
                Some(Action::opaque("pop_queue"))
            }
            "group" => Some(Action::Group(item.read(integer)?)),
            "set_queue" => Some(Action::SetQueue(item.read(integer)?)),
            "push_vlan" => Some(Action::PushVlan(item.read(integer)?)),
            "pop_vlan" | "strip_vlan" => Some(Action::PopVlan),
            "push_mpls" => Some(Action::PushMpls(item.read(integer)?)),
            "pop_mpls" => Some(Action::PopMpls(item.read(integer)?)),
            "dec_ttl" => Some(Action::DecTtl),
            "dec_mpls_ttl" => Some(Action::DecMplsTtl),
            // Read and printed again, so that its actions have one spelling. Deeper ones stay as they are.
            "clone" if lexer::find(item.value, "clone(").is_none() => {
                let inner = ActionList {
                    tagged: self.tagged,
                    ..ActionList::new(self.cube, self.ports)
                }
                .read(item.value)?;
                Some(Action::opaque(format!(
                    "clone({})",
                    Printer::default().instructions(&Instructions::applying(inner))
                )))
            }
            "resubmit" => item.read(|text| self.resubmit(text))?,
            "set_field" => item.read(|text| self.set_field(text))?,
            "load" => item.read(load)?,
            "move" => item.read(copy)?,
            key @ ("mod_tp_src" | "mod_tp_dst") => field_in(&key[4..], self.cube)
                .map(|field| item.read(|text| self.write(field, text)))
                .transpose()?,
            key if OPAQUE.contains(&key) => None,
            key => Some(self.setter_or_port(key, item)?),
        };
        self.tagged = matches!(action, Some(Action::PushVlan(_)))
            || self.tagged && action != Some(Action::PopVlan);
        self.actions
            .push(action.unwrap_or_else(|| Action::opaque(opaque::action(item.whole, self.ports))));
        Ok(())
    }

    fn setter_or_port<'a>(&mut self, key: &str, item: &Item<'a>) -> Parsed<'a, Action> {
        if let Some(field) = SETTERS
            .iter()
            .find(|(name, _)| *name == key)
            .and_then(|(_, field)| Field::named(field))
        {
            // This is how Open vSwitch spells `mod_vlan_*` in OpenFlow 1.3.
            if key.starts_with("mod_vlan") && !std::mem::replace(&mut self.tagged, true) {
                self.actions.push(Action::PushVlan(eth::VLAN as u16));
            }
            return item.read(|text| self.write(field, text));
        }
        // A bare word is a port only if it is certainly one: `drpo` must not pass as a port's name.
        let is_port = item.whole.starts_with('"') || PortNo::parse(item.whole).is_some();
        let port = is_port
            .then(|| self.ports.resolve(item.whole).ok())
            .flatten();
        port.map(Action::output)
            .ok_or_else(|| Mistake::new(item.whole, format!("unknown action `{key}`")))
    }

    fn write(&mut self, field: Field, text: &str) -> Result<Action, String> {
        masked(field, text, self.ports).map(|(value, mask)| Action::set_masked(field, value, mask))
    }

    fn set_field(&mut self, text: &str) -> Result<Option<Action>, String> {
        let (value, name) = arrow(text)?;
        let field = field_in(&name.to_ascii_lowercase(), self.cube)
            .map_or_else(|| modelled_field(name), |field| Ok(Some(field)));
        field?.map(|field| self.write(field, value)).transpose()
    }

    fn resubmit(&mut self, text: &str) -> Result<Option<Action>, String> {
        let mut parts = text
            .split(',')
            .map(str::trim)
            .map(|part| Some(part).filter(|part| !part.is_empty()));
        let port = parts
            .next()
            .flatten()
            .map(|port| self.ports.resolve(port))
            .transpose()?;
        let table = parts.next().flatten().map(integer).transpose()?;
        let port = port.filter(|&port| port != PortNo::IN_PORT);
        // A third argument, `ct`, looks the connection's original direction up instead.
        Ok(parts.next().is_none().then_some(Action::Resubmit {
            port,
            table: table.filter(|&table| table != u8::MAX).map(TableId),
        }))
    }
}

fn is_register(name: &str) -> bool {
    Field::named(name).is_some_and(Field::is_pipeline_state)
}

fn controller<'a>(item: &Item<'a>) -> Parsed<'a, Option<Action>> {
    let (mut max_len, mut id) = (u16::MAX, 0);
    if item.value.starts_with(|first: char| first.is_ascii_digit()) {
        return Ok(Some(Action::Controller {
            max_len: item.read(integer)?,
            id,
        }));
    }
    let mut rest = item.value;
    while let Some(option) = lexer::next_item(&mut rest)? {
        match &*option.key {
            "max_len" => max_len = option.read(integer)?,
            "id" => id = option.read(integer)?,
            _ => return Ok(None),
        }
    }
    Ok(Some(Action::Controller { max_len, id }))
}

fn arrow(text: &str) -> Result<(&str, &str), String> {
    text.split_once("->")
        .ok_or_else(|| "expected SOURCE->DESTINATION".into())
}

/// `None` for a field that exists but is not modelled.
fn modelled_field(name: &str) -> Result<Option<Field>, String> {
    match Field::named(name) {
        None if !opaque::is_field(name) => Err(format!("unknown field `{name}`")),
        field => Ok(field),
    }
}

/// Reads `field`, `field[]`, `field[bit]` or `field[first..last]`.
fn slice(text: &str) -> Result<Option<Slice>, String> {
    let (name, range) = text
        .strip_suffix(']')
        .and_then(|text| text.split_once('['))
        .unwrap_or((text, ""));
    let Some(field) = modelled_field(name)? else {
        return Ok(None);
    };
    if range.is_empty() {
        return Ok(Some(Slice::whole(field)));
    }
    let (first, last) = range.split_once("..").unwrap_or((range, range));
    let (first, last) = (
        u32::from(integer::<u16>(first)?),
        u32::from(integer::<u16>(last)?),
    );
    let slice = Slice::new(field, first, (last + 1).saturating_sub(first));
    slice
        .map(Some)
        .ok_or_else(|| format!("{name} has bits 0 to {}, not {range}", field.bits() - 1))
}

fn load(text: &str) -> Result<Option<Action>, String> {
    let (value, to) = arrow(text)?;
    let too_wide = || format!("{value} does not fit in {to}");
    slice(to)?
        .map(|to| Action::load(to, integer(value)?).ok_or_else(too_wide))
        .transpose()
}

fn copy(text: &str) -> Result<Option<Action>, String> {
    let (from, to) = arrow(text)?;
    let unequal = || format!("{from} and {to} differ in width");
    slice(from)?
        .zip(slice(to)?)
        .map(|(from, to)| Action::copy(from, to).ok_or_else(unequal))
        .transpose()
}
