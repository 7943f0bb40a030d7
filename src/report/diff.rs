//! How two networks differ, by rule and by behaviour.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use super::text::{Page, placed, word};
use super::traffic::Passage;
use super::{FORMAT_VERSION, Style, count};
use crate::analysis::{BehaviourChange, Change, Comparison};
use crate::diagnose::{Effect, predicted_effect};
use crate::finding::Rule;
use crate::formats::ofctl::Printer;
use crate::header::Cube;
use crate::model::{Dpid, Network, Switch};

/// How many exceptions to a kind of traffic are spelt out.
const EXCEPTIONS_SHOWN: usize = 3;

#[derive(Debug, Default, Serialize)]
pub(crate) struct Diff {
    version: u32,
    summary: Summary,
    added: Vec<Rule>,
    removed: Vec<Rule>,
    changed: Vec<Changed>,
    groups: Vec<ChangedGroup>,
    switches: Presence<String>,
    links: Presence<[String; 2]>,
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
struct Presence<T> {
    added: Vec<T>,
    removed: Vec<T>,
}

#[derive(Debug, Serialize)]
struct Traffic {
    switch: String,
    #[serde(rename = "match")]
    matches: String,
    except: Vec<String>,
    packet: String,
    before: String,
    after: String,
    /// `None` where an action that is not modelled decides.
    effect: Option<Effect>,
}

impl Diff {
    pub fn of(
        old: &Network,
        new: &Network,
        comparisons: &BTreeMap<Dpid, (Switch, Comparison)>,
    ) -> Diff {
        let mut diff = Diff {
            version: FORMAT_VERSION,
            ..Diff::default()
        };
        for (switch, comparison) in comparisons.values() {
            let (before, after) = (
                |id| Rule::of(switch, comparison.old.rule(id)),
                |id| Rule::of(switch, switch.rule(id)),
            );
            for &change in &comparison.changes {
                match change {
                    Change::Added(id) => diff.added.push(after(id)),
                    Change::Removed(id) => diff.removed.push(before(id)),
                    Change::Altered { old, new, .. } => diff.changed.push(Changed {
                        before: before(old),
                        after: after(new),
                    }),
                    Change::Group(id) => {
                        let text = |of: &Switch| {
                            of.groups
                                .get(&id)
                                .map(|group| Printer::of(switch).group(id, group))
                        };
                        diff.groups.push(ChangedGroup {
                            switch: switch.name.clone(),
                            before: text(&comparison.old),
                            after: text(switch),
                        });
                    }
                }
            }
            diff.traffic.extend(
                comparison
                    .behaviour_changes
                    .iter()
                    .map(|shift| Traffic::of([old, new], [&comparison.old, switch], shift)),
            );
            if !comparison.is_complete {
                diff.notes.push(format!(
                    "{} has too many chains of rules to follow them all, so more traffic may have changed",
                    switch.name
                ));
            }
        }
        let only_in = |a: &Network, b: &Network| -> (Vec<String>, Vec<[String; 2]>) {
            let switches = a.switches.values().filter(|switch| {
                !b.switches.contains_key(&switch.dpid) && comparisons.contains_key(&switch.dpid)
            });
            let links = a.links().filter(|&(near, far)| {
                b.destination(near).far_end() != Some(far)
                    && [near, far]
                        .iter()
                        .any(|end| comparisons.contains_key(&end.dpid))
            });
            (
                switches.map(|switch| switch.name.clone()).collect(),
                links
                    .map(|(near, far)| [a.label(near), a.label(far)])
                    .collect(),
            )
        };
        (diff.switches.added, diff.links.added) = only_in(new, old);
        (diff.switches.removed, diff.links.removed) = only_in(old, new);
        let (added, removed, changed) = (diff.added.len(), diff.removed.len(), diff.changed.len());
        diff.summary = Summary {
            added,
            removed,
            changed,
            groups: diff.groups.len(),
            traffic: diff.traffic.len(),
        };
        diff
    }

    pub fn is_empty(&self) -> bool {
        self.lines().is_empty()
    }

    fn lines(&self) -> Vec<String> {
        let mut lines = Vec::new();
        let sides = [
            (
                "-",
                &self.switches.removed,
                &self.links.removed,
                &self.removed,
            ),
            ("+", &self.switches.added, &self.links.added, &self.added),
        ];
        for (sign, switches, links, rules) in sides {
            lines.extend(switches.iter().map(|name| format!("{sign} switch {name}")));
            lines.extend(
                links
                    .iter()
                    .map(|[near, far]| format!("{sign} link {near} - {far}")),
            );
            lines.extend(rules.iter().map(|rule| format!("{sign} {}", placed(rule))));
        }
        lines.extend(self.changed.iter().map(|Changed { before, after }| {
            format!("~ {}  (was {})", placed(after), before.actions)
        }));
        for ChangedGroup {
            switch,
            before,
            after,
        } in &self.groups
        {
            lines.extend(
                [("-", before), ("+", after)]
                    .iter()
                    .filter_map(|(sign, text)| {
                        Some(format!("{sign} {switch}: {}", text.as_ref()?))
                    }),
            );
        }
        lines
    }

    pub fn text(&self, style: Style) -> String {
        /// Kinds of traffic shown unless all are asked for.
        const SHOWN: usize = 20;
        let mut page = Page::new(style);
        if self.is_empty() {
            page.line("no differences");
            return page.into_text();
        }
        self.lines()
            .into_iter()
            .chain([String::new()])
            .for_each(|line| page.line(line));
        let shown = if style.all { self.traffic.len() } else { SHOWN };
        for traffic in self.traffic.iter().take(shown) {
            let effect = traffic.effect.map_or_else(|| "changed".into(), word);
            page.line(format!(
                "{effect} at {}: {}",
                traffic.switch,
                if traffic.matches.is_empty() {
                    "all traffic"
                } else {
                    &traffic.matches
                }
            ));
            let listed = if style.all {
                traffic.except.len()
            } else {
                EXCEPTIONS_SHOWN
            };
            traffic
                .except
                .iter()
                .take(listed)
                .for_each(|other| page.line(format!("   = except: {other}")));
            if traffic.except.len() > listed {
                page.line(format!(
                    "   = except: {} more",
                    traffic.except.len() - listed
                ));
            }
            [
                format!("   = before: {}", traffic.before),
                format!("   = after:  {}", traffic.after),
                String::new(),
            ]
            .into_iter()
            .for_each(|line| page.line(line));
        }
        if self.traffic.len() > shown {
            page.line(format!(
                "and {} more; --all lists them",
                self.traffic.len() - shown
            ));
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
            "{} added, {removed} removed, {changed} changed; {} changed; the fate of {} of traffic changed",
            count(added, "rule"),
            count(groups, "group"),
            count(traffic, "kind")
        ));
        page.into_text()
    }
}

impl Traffic {
    fn of(networks: [&Network; 2], [old, new]: [&Switch; 2], shift: &BehaviourChange) -> Traffic {
        let (printer, inside) = (Printer::of(new), &shift.region.inside);
        let cuts: BTreeSet<Cube> = shift
            .region
            .excluded()
            .filter_map(|cube| cube.intersection(inside))
            .collect();
        // Only a short list is worth thinning out.
        let is_needless = |cut: &Cube| {
            cuts.len() < 1000 && cuts.iter().any(|other| other != cut && other.covers(cut))
        };
        let passage = |network, switch| Passage {
            network,
            switch,
            packet: &shift.sample,
        };
        Traffic {
            switch: new.name.clone(),
            matches: printer.matches(&inside.clone().into()),
            except: cuts
                .iter()
                .filter(|cut| !is_needless(cut))
                .map(|cut| printer.matches(&cut.clone().into()))
                .collect(),
            packet: printer.packet(&shift.sample),
            before: passage(networks[0], old).ways(&shift.before),
            after: passage(networks[1], new).ways(&shift.after),
            effect: predicted_effect(networks, new.dpid, &shift.before, &shift.after)
                .map(|(effect, _)| effect),
        }
    }
}
