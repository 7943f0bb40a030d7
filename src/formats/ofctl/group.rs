//! One group.

use super::actions::ActionList;
use super::lexer::{self, Item, Mistake, Parsed};
use super::{PortNames, integer};
use crate::header::Cube;
use crate::model::{Bucket, Group, GroupKind, PortNo};

pub(super) const KINDS: [(&str, GroupKind); 5] = [
    ("all", GroupKind::All),
    ("select", GroupKind::Select),
    ("indirect", GroupKind::Indirect),
    ("ff", GroupKind::FastFailover),
    ("fast_failover", GroupKind::FastFailover),
];

pub(super) fn parse<'a>(line: &'a str, ports: &mut PortNames) -> Parsed<'a, (u32, Group)> {
    let (mut rest, mut buckets) = split_bucket(line);
    let (mut id, mut kind) = (None, None);
    while let Some(item) = lexer::next_item(&mut rest)? {
        match &*item.key {
            "group_id" => id = Some(item.read(integer)?),
            "type" => {
                let known = KINDS
                    .iter()
                    .find(|(name, _)| name.eq_ignore_ascii_case(item.value));
                kind = Some(
                    item.read(|_| known.ok_or("expected all, select, indirect or ff".into()))?
                        .1,
                );
            }
            // How a select group hashes does not matter: any bucket is right.
            "add" | "selection_method" | "selection_method_param" | "fields" => {}
            key => {
                return Err(Mistake::new(
                    item.whole,
                    format!("unknown group attribute `{key}`"),
                ));
            }
        }
    }
    let (id, kind) = id
        .zip(kind)
        .ok_or_else(|| Mistake::new(line, "a group needs `group_id=` and `type=`"))?;
    let mut group = Group {
        kind,
        buckets: Vec::new(),
    };
    while let Some(text) = buckets {
        let bucket;
        (bucket, buckets) = split_bucket(text);
        group.buckets.push(parse_bucket(bucket, kind, ports)?);
    }
    Ok((id, group))
}

fn split_bucket(text: &str) -> (&str, Option<&str>) {
    const WORD: &str = "bucket=";
    lexer::find(text, WORD).map_or((text, None), |at| {
        (&text[..at], Some(&text[at + WORD.len()..]))
    })
}

fn parse_bucket<'a>(
    mut rest: &'a str,
    kind: GroupKind,
    ports: &mut PortNames,
) -> Parsed<'a, Bucket> {
    let mut bucket = Bucket {
        weight: (kind == GroupKind::Select).into(),
        ..Bucket::default()
    };
    let any_packet = Cube::default();
    let mut list = ActionList::new(&any_packet, ports);
    while let Some(item) = lexer::next_item(&mut rest)? {
        match &*item.key {
            "bucket_id" => {}
            "weight" => bucket.weight = item.read(integer)?,
            "watch_port" => {
                bucket.watch_port = Some(item.read(|text| list.ports.resolve(text))?)
                    .filter(|&port| port != PortNo::ANY);
            }
            "watch_group" => bucket.watch_group = Some(item.read(integer)?),
            "actions" | "action" => {
                let Item { mut value, .. } = item;
                lexer::next_item(&mut value)?.map_or(Ok(()), |first| list.push(&first))?;
            }
            _ => list.push(&item)?,
        }
    }
    bucket.actions = list.actions;
    Ok(bucket)
}
