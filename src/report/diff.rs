//! How two networks differ, by rule and by behaviour.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use super::outputs::PacketAtSwitch;
use super::text::Page;
use super::words::{flow_with_switch, word};
use super::{FORMAT_VERSION, Style, count};
use crate::analysis::{BehaviourChange, Change, Comparison};
use crate::diagnose::{Effect, predicted_effect};
use crate::finding::Rule;
use crate::formats::ofctl::Printer;
use crate::forward::Region;
use crate::header::Cube;
use crate::model::{Dpid, Network, Switch};

/// How many classes of traffic the text shows, unless the user asks for all.
const TRAFFIC_SHOWN: usize = 20;
/// A list of exceptions this long is not searched for needless ones, which takes quadratic time.
const MAX_EXCEPTIONS_COMPARED: usize = 1000;
/// How many exceptions to a class of traffic the text shows, unless the user asks for all.
const EXCEPTIONS_SHOWN: usize = 3;

#[derive(Debug, Default, Serialize)]
pub(crate) struct Diff {
    version: u32,
    summary: Summary,
    added: Vec<Rule>,
    removed: Vec<Rule>,
    changed: Vec<Changed>,
    groups: Vec<ChangedGroup>,
    switches: AddedAndRemoved<String>,
    links: AddedAndRemoved<[String; 2]>,
    traffic: Vec<Traffic>,
    notes: Vec<String>,
}

#[derive(Debug, Default, Serialize)]
struct Summary {
    added: usize,
    removed: usize,
    changed: usize,
    groups: usize,
    traffic: usize,
}

#[derive(Debug, Serialize)]
struct Changed {
    before: Rule,
    after: Rule,
}

#[derive(Debug, Serialize)]
struct ChangedGroup {
    switch: String,
    before: Option<String>,
    after: Option<String>,
}

#[derive(Debug, Default, Serialize)]
struct AddedAndRemoved<T> {
    added: Vec<T>,
    removed: Vec<T>,
}

/// A class of traffic that a switch treats differently.
#[derive(Debug, Serialize)]
struct Traffic {
    switch: String,
    #[serde(rename = "match")]
    matches: String,
    except: Vec<String>,
    packet: String,
    before: String,
    after: String,
    /// `None` if the effect depends on an unmodelled action.
    effect: Option<Effect>,
}

/// The switches that were compared, each as it is in the new network.
type Comparisons = BTreeMap<Dpid, (Switch, Comparison)>;

impl Diff {
    pub fn of(old: &Network, new: &Network, comparisons: &Comparisons) -> Diff {
        let mut diff = Diff {
            version: FORMAT_VERSION,
            switches: AddedAndRemoved {
                added: switches_only_in(new, old, comparisons),
                removed: switches_only_in(old, new, comparisons),
            },
            links: AddedAndRemoved {
                added: links_only_in(new, old, comparisons),
                removed: links_only_in(old, new, comparisons),
            },
            ..Diff::default()
        };
        for (switch, comparison) in comparisons.values() {
            for &change in &comparison.changes {
                diff.add_change(&comparison.old, switch, change);
            }
            for change in &comparison.behaviour_changes {
                diff.traffic
                    .push(Traffic::of([old, new], [&comparison.old, switch], change));
            }
            if !comparison.is_complete {
                diff.notes.push(format!(
                    "{} has too many chains of rules to follow them all, \
                     so more traffic may have changed",
                    switch.name
                ));
            }
        }
        diff.summary = Summary {
            added: diff.added.len(),
            removed: diff.removed.len(),
            changed: diff.changed.len(),
            groups: diff.groups.len(),
            traffic: diff.traffic.len(),
        };
        diff
    }

    fn add_change(&mut self, old: &Switch, new: &Switch, change: Change) {
        match change {
            Change::Added(id) => self.added.push(Rule::of(new, new.rule(id))),
            Change::Removed(id) => self.removed.push(Rule::of(new, old.rule(id))),
            Change::Altered {
                old: old_id,
                new: new_id,
                ..
            } => self.changed.push(Changed {
                before: Rule::of(new, old.rule(old_id)),
                after: Rule::of(new, new.rule(new_id)),
            }),
            Change::Group(id) => {
                let printer = Printer::of(new);
                self.groups.push(ChangedGroup {
                    switch: new.name.clone(),
                    before: old.groups.get(&id).map(|group| printer.group(id, group)),
                    after: new.groups.get(&id).map(|group| printer.group(id, group)),
                });
            }
        }
    }

    /// Whether the two networks have the same switches, links, rules and groups.
    pub fn is_empty(&self) -> bool {
        self.added.is_empty()
            && self.removed.is_empty()
            && self.changed.is_empty()
            && self.groups.is_empty()
            && self.switches.is_empty()
            && self.links.is_empty()
    }

    pub fn text(&self, style: Style) -> String {
        let mut page = Page::new(style);
        if self.is_empty() {
            page.line("no differences");
            return page.into_text();
        }
        self.write_changes(&mut page);
        page.line("");
        let (shown, rest) = self
            .traffic
            .split_at(style.shown(self.traffic.len(), TRAFFIC_SHOWN));
        for traffic in shown {
            traffic.write(&mut page, style);
        }
        if !rest.is_empty() {
            page.line(format!("and {} more; --all lists them", rest.len()));
        }
        page.notes(&self.notes);
        let Summary {
            added,
            removed,
            changed,
            groups,
            traffic,
        } = self.summary;
        page.line(format!(
            "{} added, {removed} removed, {changed} changed; {} changed; \
             {} of traffic treated differently",
            count(added, "rule"),
            count(groups, "group"),
            count(traffic, "kind")
        ));
        page.into_text()
    }

    fn write_changes(&self, page: &mut Page) {
        write_signed(
            page,
            '-',
            &self.switches.removed,
            &self.links.removed,
            &self.removed,
        );
        write_signed(
            page,
            '+',
            &self.switches.added,
            &self.links.added,
            &self.added,
        );
        for Changed { before, after } in &self.changed {
            page.line(format!(
                "~ {}  (was {})",
                flow_with_switch(after),
                before.actions
            ));
        }
        for group in &self.groups {
            if let Some(before) = &group.before {
                page.line(format!("- {}: {before}", group.switch));
            }
            if let Some(after) = &group.after {
                page.line(format!("+ {}: {after}", group.switch));
            }
        }
    }
}

impl<T> AddedAndRemoved<T> {
    fn is_empty(&self) -> bool {
        self.added.is_empty() && self.removed.is_empty()
    }
}

/// Writes a line that starts with `sign` for each switch, link and rule.
fn write_signed(
    page: &mut Page,
    sign: char,
    switches: &[String],
    links: &[[String; 2]],
    rules: &[Rule],
) {
    for name in switches {
        page.line(format!("{sign} switch {name}"));
    }
    for [near, far] in links {
        page.line(format!("{sign} link {near} - {far}"));
    }
    for rule in rules {
        page.line(format!("{sign} {}", flow_with_switch(rule)));
    }
}

/// Names the compared switches that `network` has and `other` lacks.
fn switches_only_in(network: &Network, other: &Network, compared: &Comparisons) -> Vec<String> {
    let mut names = Vec::new();
    for (dpid, switch) in &network.switches {
        if compared.contains_key(dpid) && !other.switches.contains_key(dpid) {
            names.push(switch.name.clone());
        }
    }
    names
}

/// Names the links of compared switches that `network` has and `other` lacks.
fn links_only_in(network: &Network, other: &Network, compared: &Comparisons) -> Vec<[String; 2]> {
    let mut links = Vec::new();
    for (near, far) in network.links() {
        let is_compared = compared.contains_key(&near.dpid) || compared.contains_key(&far.dpid);
        if is_compared && other.destination(near).far_end() != Some(far) {
            links.push([network.label(near), network.label(far)]);
        }
    }
    links
}

impl Traffic {
    /// Describes a behaviour change. Each array holds the old version and then the new one.
    fn of(networks: [&Network; 2], [old, new]: [&Switch; 2], change: &BehaviourChange) -> Traffic {
        let printer = Printer::of(new);
        let packet = &change.sample;
        let before = PacketAtSwitch {
            network: networks[0],
            switch: old,
            packet,
        };
        let after = PacketAtSwitch {
            network: networks[1],
            switch: new,
            packet,
        };
        let exceptions = sorted_exceptions(&change.region).into_iter();
        let effect = predicted_effect(networks, new.dpid, &change.before, &change.after);
        Traffic {
            switch: new.name.clone(),
            matches: printer.matches(&change.region.inside.clone().into()),
            except: exceptions
                .map(|cube| printer.matches(&cube.into()))
                .collect(),
            packet: printer.packet(packet),
            before: before.describe_traces(&change.before),
            after: after.describe_traces(&change.after),
            effect: effect.map(|(effect, _)| effect),
        }
    }

    fn write(&self, page: &mut Page, style: Style) {
        let effect = self.effect.map_or_else(|| "changed".into(), word);
        let matches = if self.matches.is_empty() {
            "all traffic"
        } else {
            &self.matches
        };
        page.line(format!("{effect} at {}: {matches}", self.switch));
        let (shown, rest) = self
            .except
            .split_at(style.shown(self.except.len(), EXCEPTIONS_SHOWN));
        for exception in shown {
            page.line(format!("   = except: {exception}"));
        }
        if !rest.is_empty() {
            page.line(format!("   = except: {} more", rest.len()));
        }
        page.line(format!("   = before: {}", self.before));
        page.line(format!("   = after:  {}", self.after));
        page.line("");
    }
}

/// Returns the parts that a region leaves out of its cube. In a short list, none is inside another.
fn sorted_exceptions(region: &Region) -> BTreeSet<Cube> {
    let all: BTreeSet<Cube> = region
        .excluded()
        .filter_map(|cube| cube.intersection(&region.inside))
        .collect();
    if all.len() < MAX_EXCEPTIONS_COMPARED {
        region.exceptions().into_iter().collect()
    } else {
        all
    }
}
