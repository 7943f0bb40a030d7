//! Parses action lists and instructions.

use super::lexer::{self, Item, Parsed, SyntaxError};
use super::matches::field_in;
use super::number::integer;
use super::opaque;
use super::ports::PortNames;
use super::printer::Printer;
use super::value::masked;
use crate::header::{Cube, Field, Layer, eth};
use crate::model::{Action, Instructions, PortNo, Slice, TableId};

/// The table number in `resubmit` that means the table in which the action is.
const SAME_TABLE: u8 = u8::MAX;

/// The actions that are not modelled, and are kept as text.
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

/// Parses what follows `actions=` in a rule that matches `cube`.
pub(super) fn parse_instructions<'a>(
    mut rest: &'a str,
    cube: &Cube,
    ports: &mut PortNames,
) -> Parsed<'a, Instructions> {
    let mut instructions = Instructions::default();
    let mut list = ActionList::new(cube, ports);
    let mut drop_item = None;
    while let Some(item) = lexer::next_item(&mut rest)? {
        match &*item.key {
            "drop" => drop_item = Some(item.whole),
            "meter" if instructions.meter.is_none() => {
                instructions.meter = Some(item.parse_value(integer)?);
            }
            "clear_actions" => instructions.clear = true,
            "write_actions" => {
                instructions.write = ActionList::new(cube, list.ports).parse_all(item.value)?;
            }
            "write_metadata" => {
                let (value, mask) =
                    item.parse_value(|text| masked(Field::Metadata, text, list.ports))?;
                instructions.metadata = Some((value as u64, mask as u64));
            }
            "goto_table" => instructions.goto = Some(TableId(item.parse_value(integer)?)),
            _ => list.push(&item)?,
        }
    }
    if let Some(place) = drop_item
        && !list.actions.is_empty()
    {
        return Err(SyntaxError::new(
            place,
            "`drop` cannot stand beside other actions",
        ));
    }
    instructions.apply = list.actions;
    Ok(instructions)
}

/// A list of actions that is being parsed.
pub(super) struct ActionList<'c> {
    pub actions: Vec<Action>,
    pub ports: &'c mut PortNames,
    /// The packets that the actions apply to. What a name such as `tp_src` means depends on them.
    cube: &'c Cube,
    /// Whether the packet is certain to have a VLAN tag after the actions so far.
    is_tagged: bool,
}

impl<'c> ActionList<'c> {
    pub fn new(cube: &'c Cube, ports: &'c mut PortNames) -> ActionList<'c> {
        ActionList {
            actions: Vec::new(),
            ports,
            cube,
            is_tagged: cube.has(Layer::Tagged),
        }
    }

    fn parse_all(mut self, mut rest: &str) -> Parsed<'_, Vec<Action>> {
        while let Some(item) = lexer::next_item(&mut rest)? {
            self.push(&item)?;
        }
        Ok(self.actions)
    }

    /// Parses one item, and appends the actions that it stands for.
    pub fn push<'a>(&mut self, item: &Item<'a>) -> Parsed<'a, ()> {
        match &*item.key {
            "drop" => return Ok(()),
            "enqueue" => return item.parse_value(|text| self.push_enqueue(text)),
            _ => {}
        }
        let action = match self.parse_action(item)? {
            Some(action) => action,
            None => Action::opaque(opaque::action(item.whole, self.ports)),
        };
        if matches!(action, Action::PushVlan(_)) {
            self.is_tagged = true;
        } else if action == Action::PopVlan {
            self.is_tagged = false;
        }
        self.actions.push(action);
        Ok(())
    }

    /// Appends `enqueue:PORT:QUEUE`, as the three actions that Open vSwitch makes of it.
    fn push_enqueue(&mut self, text: &str) -> Result<(), String> {
        let (port, queue) = text.split_once([':', ',']).ok_or("expected PORT:QUEUE")?;
        self.actions.push(Action::SetQueue(integer(queue)?));
        self.actions.push(Action::output(self.ports.resolve(port)?));
        self.actions.push(Action::opaque("pop_queue"));
        Ok(())
    }

    /// Returns `None` for an action that is valid but not modelled.
    fn parse_action<'a>(&mut self, item: &Item<'a>) -> Parsed<'a, Option<Action>> {
        let action = match &*item.key {
            "output" if is_unmodelled_output(item.value) => None,
            "output" => Some(Action::output(
                item.parse_value(|text| self.ports.resolve(text))?,
            )),
            "controller" => parse_controller(item)?,
            "group" => Some(Action::Group(item.parse_value(integer)?)),
            "set_queue" => Some(Action::SetQueue(item.parse_value(integer)?)),
            "push_vlan" => Some(Action::PushVlan(item.parse_value(integer)?)),
            "pop_vlan" | "strip_vlan" => Some(Action::PopVlan),
            "push_mpls" => Some(Action::PushMpls(item.parse_value(integer)?)),
            "pop_mpls" => Some(Action::PopMpls(item.parse_value(integer)?)),
            "dec_ttl" => Some(Action::DecTtl),
            "dec_mpls_ttl" => Some(Action::DecMplsTtl),
            // A clone that holds another is kept as it was written, which bounds the recursion.
            "clone" if !lexer::contains(item.value, "clone(") => {
                Some(self.parse_clone(item.value)?)
            }
            "resubmit" => item.parse_value(|text| self.parse_resubmit(text))?,
            "set_field" => item.parse_value(|text| self.parse_set_field(text))?,
            "load" => item.parse_value(parse_load)?,
            "move" => item.parse_value(parse_move)?,
            "mod_tp_src" => self.parse_transport_port("tp_src", item)?,
            "mod_tp_dst" => self.parse_transport_port("tp_dst", item)?,
            key if OPAQUE.contains(&key) => None,
            key => match field_of_setter(key) {
                Some(field) => Some(self.parse_setter(field, item)?),
                None => Some(self.parse_bare_port(item)?),
            },
        };
        Ok(action)
    }

    /// Keeps a clone as text. Its actions are parsed and printed again, to give them one spelling.
    fn parse_clone<'a>(&mut self, text: &'a str) -> Parsed<'a, Action> {
        let mut inner = ActionList::new(self.cube, self.ports);
        inner.is_tagged = self.is_tagged;
        let instructions = Instructions::applying(inner.parse_all(text)?);
        let printed = Printer::default().instructions(&instructions);
        Ok(Action::opaque(format!("clone({printed})")))
    }

    /// Returns `None` if the match does not say which transport protocol the packets have.
    fn parse_transport_port<'a>(
        &mut self,
        name: &str,
        item: &Item<'a>,
    ) -> Parsed<'a, Option<Action>> {
        let Some(field) = field_in(name, self.cube) else {
            return Ok(None);
        };
        Ok(Some(item.parse_value(|text| self.set_action(field, text))?))
    }

    fn parse_setter<'a>(&mut self, field: Field, item: &Item<'a>) -> Parsed<'a, Action> {
        // In OpenFlow 1.3, Open vSwitch first pushes a tag for `mod_vlan_*` if there may be none.
        if item.key.starts_with("mod_vlan") && !self.is_tagged {
            self.actions.push(Action::PushVlan(eth::VLAN as u16));
            self.is_tagged = true;
        }
        item.parse_value(|text| self.set_action(field, text))
    }

    /// Parses a port that is written without `output:`. A name must be in quotes here, so that a
    /// typo such as `drpo` is not taken for the name of a port.
    fn parse_bare_port<'a>(&mut self, item: &Item<'a>) -> Parsed<'a, Action> {
        let is_port = item.whole.starts_with('"') || PortNo::parse(item.whole).is_some();
        if is_port && let Ok(port) = self.ports.resolve(item.whole) {
            return Ok(Action::output(port));
        }
        let cause = format!("unknown action `{}`", item.key);
        Err(SyntaxError::new(item.whole, cause))
    }

    /// Makes the action that sets `field` to the value in `text`.
    fn set_action(&mut self, field: Field, text: &str) -> Result<Action, String> {
        let (value, mask) = masked(field, text, self.ports)?;
        Ok(Action::set_masked(field, value, mask))
    }

    fn parse_set_field(&mut self, text: &str) -> Result<Option<Action>, String> {
        let (value, name) = split_at_arrow(text)?;
        let field = match field_in(&name.to_ascii_lowercase(), self.cube) {
            Some(field) => Some(field),
            None => modelled_field(name)?,
        };
        match field {
            Some(field) => Ok(Some(self.set_action(field, value)?)),
            None => Ok(None),
        }
    }

    /// Parses `PORT`, or `PORT,TABLE` in which either may be empty.
    fn parse_resubmit(&mut self, text: &str) -> Result<Option<Action>, String> {
        let mut arguments = text.split(',').map(str::trim);
        let port = match arguments.next() {
            None | Some("") => PortNo::IN_PORT,
            Some(port) => self.ports.resolve(port)?,
        };
        let table = match arguments.next() {
            None | Some("") => SAME_TABLE,
            Some(table) => integer(table)?,
        };
        // A third argument, `ct`, looks up the connection's original direction instead.
        if arguments.next().is_some() {
            return Ok(None);
        }
        Ok(Some(Action::Resubmit {
            port: (port != PortNo::IN_PORT).then_some(port),
            table: (table != SAME_TABLE).then_some(TableId(table)),
        }))
    }
}

fn field_of_setter(key: &str) -> Option<Field> {
    let (_, field) = SETTERS.iter().find(|(name, _)| *name == key)?;
    Field::named(field)
}

/// Returns whether an `output` takes its port from a field, or has options such as `max_len=`.
fn is_unmodelled_output(value: &str) -> bool {
    value.contains(['[', '=']) || Field::named(value).is_some_and(Field::is_pipeline_state)
}

/// Returns `None` if the action has options other than `max_len` and `id`.
fn parse_controller<'a>(item: &Item<'a>) -> Parsed<'a, Option<Action>> {
    if item.value.starts_with(|first: char| first.is_ascii_digit()) {
        let max_len = item.parse_value(integer)?;
        return Ok(Some(Action::Controller { max_len, id: 0 }));
    }
    let mut max_len = u16::MAX;
    let mut id = 0;
    let mut options = item.value;
    while let Some(option) = lexer::next_item(&mut options)? {
        match &*option.key {
            "max_len" => max_len = option.parse_value(integer)?,
            "id" => id = option.parse_value(integer)?,
            _ => return Ok(None),
        }
    }
    Ok(Some(Action::Controller { max_len, id }))
}

fn split_at_arrow(text: &str) -> Result<(&str, &str), String> {
    text.split_once("->")
        .ok_or_else(|| "expected SOURCE->DESTINATION".into())
}

/// Looks up a field. Returns `None` for one that exists but is not modelled.
fn modelled_field(name: &str) -> Result<Option<Field>, String> {
    let field = Field::named(name);
    if field.is_none() && !opaque::is_field(name) {
        return Err(format!("unknown field `{name}`"));
    }
    Ok(field)
}

/// Parses `field`, `field[]`, `field[bit]` or `field[first..last]`. Returns `None` if the field is
/// not modelled.
fn parse_slice(text: &str) -> Result<Option<Slice>, String> {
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
    let first = u32::from(integer::<u16>(first)?);
    let last = u32::from(integer::<u16>(last)?);
    match Slice::new(field, first, (last + 1).saturating_sub(first)) {
        Some(slice) => Ok(Some(slice)),
        None => Err(format!(
            "{name} has bits 0 to {}, not {range}",
            field.bits() - 1
        )),
    }
}

fn parse_load(text: &str) -> Result<Option<Action>, String> {
    let (value, destination) = split_at_arrow(text)?;
    let Some(slice) = parse_slice(destination)? else {
        return Ok(None);
    };
    match Action::load(slice, integer(value)?) {
        Some(action) => Ok(Some(action)),
        None => Err(format!("{value} does not fit in {destination}")),
    }
}

fn parse_move(text: &str) -> Result<Option<Action>, String> {
    let (source, destination) = split_at_arrow(text)?;
    let Some((from, to)) = parse_slice(source)?.zip(parse_slice(destination)?) else {
        return Ok(None);
    };
    match Action::copy(from, to) {
        Some(action) => Ok(Some(action)),
        None => Err(format!("{source} and {destination} differ in width")),
    }
}
