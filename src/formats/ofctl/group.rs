//! Parses one group.

use super::actions::ActionList;
use super::keywords::GROUP_KINDS;
use super::lexer::{self, Parsed, SyntaxError};
use super::number::integer;
use super::ports::PortNames;
use crate::header::Cube;
use crate::model::{Bucket, Group, GroupKind, PortNo};

const BUCKET: &str = "bucket=";

/// Returns the id of the group, and the group.
pub(super) fn parse<'a>(line: &'a str, ports: &mut PortNames) -> Parsed<'a, (u32, Group)> {
    let (mut attributes, mut rest) = lexer::split_at_word(line, BUCKET);
    let mut id = None;
    let mut kind = None;
    while let Some(item) = lexer::next_item(&mut attributes)? {
        match &*item.key {
            "group_id" => id = Some(item.parse_value(integer)?),
            "type" => kind = Some(item.parse_value(parse_kind)?),
            // How a select group hashes does not matter, because any of its buckets is accepted.
            "add" | "selection_method" | "selection_method_param" | "fields" => {}
            key => {
                let cause = format!("unknown group attribute `{key}`");
                return Err(SyntaxError::new(item.whole, cause));
            }
        }
    }
    let Some((id, kind)) = id.zip(kind) else {
        return Err(SyntaxError::new(
            line,
            "a group needs `group_id=` and `type=`",
        ));
    };

    let mut buckets = Vec::new();
    while let Some(text) = rest {
        let (bucket, later_buckets) = lexer::split_at_word(text, BUCKET);
        buckets.push(parse_bucket(bucket, kind, ports)?);
        rest = later_buckets;
    }
    Ok((id, Group { kind, buckets }))
}

fn parse_kind(text: &str) -> Result<GroupKind, String> {
    for (name, kind) in GROUP_KINDS {
        if name.eq_ignore_ascii_case(text) {
            return Ok(kind);
        }
    }
    Err("expected all, select, indirect or ff".into())
}

fn parse_bucket<'a>(
    mut rest: &'a str,
    kind: GroupKind,
    ports: &mut PortNames,
) -> Parsed<'a, Bucket> {
    let mut bucket = Bucket::default();
    if kind == GroupKind::Select {
        bucket.weight = 1;
    }
    let any_packet = Cube::default();
    let mut list = ActionList::new(&any_packet, ports);
    while let Some(item) = lexer::next_item(&mut rest)? {
        match &*item.key {
            "bucket_id" => {}
            "weight" => bucket.weight = item.parse_value(integer)?,
            "watch_port" => {
                let port = item.parse_value(|text| list.ports.resolve(text))?;
                bucket.watch_port = (port != PortNo::ANY).then_some(port);
            }
            "watch_group" => bucket.watch_group = Some(item.parse_value(integer)?),
            // The value of this item is only the first action. The others are items of their own.
            "actions" | "action" => {
                let mut value = item.value;
                if let Some(first) = lexer::next_item(&mut value)? {
                    list.push(&first)?;
                }
            }
            _ => list.push(&item)?,
        }
    }
    bucket.actions = list.actions;
    Ok(bucket)
}
