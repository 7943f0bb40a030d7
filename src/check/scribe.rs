//! Builds findings about rules.

use super::RuleRef;
use crate::analysis::{Loop, Sampler};
use crate::diagnose::Effect;
use crate::finding::{Commands, Finding, Kind, Rule, Severity};
use crate::formats::ofctl::Printer;
use crate::forward::{NetworkTrace, Region};
use crate::header::{Budget, Cube, Field, Header, shape, witness};
use crate::model::{self, Network, PortNo, Switch, TableId};
use crate::report::{TrafficSet, Writer};

/// A finding names no more related rules than this. Its message has the count.
pub(super) const MAX_RELATED: usize = 100;
const EXAMPLE_BUDGET: u64 = 1_000_000;

#[derive(Clone, Copy)]
pub(super) struct Scribe<'a> {
    pub network: &'a Network,
    commands: &'a Commands,
}

/// A finding's kind, severity and effect.
pub(super) type Heading = (Kind, Severity, Effect);

impl<'a> Scribe<'a> {
    pub fn new(network: &'a Network, commands: &'a Commands) -> Scribe<'a> {
        Scribe { network, commands }
    }

    fn writer(self) -> Writer<'a> {
        Writer::offline(self.network, self.commands)
    }

    pub fn rule(self, (dpid, id): RuleRef) -> &'a model::Rule {
        self.network.switches[&dpid].rule(id)
    }

    pub fn table_loop(self, found: &Loop) -> Option<Finding> {
        Some(Finding {
            observed: "the tables say so".into(),
            ..self.writer().table_loop(found, None)?
        })
    }

    pub fn about(
        self,
        (kind, severity, effect): Heading,
        rule: RuleRef,
        related: impl IntoIterator<Item = RuleRef>,
        message: String,
    ) -> Finding {
        let name = |placed: RuleRef| Rule::of(&self.network.switches[&placed.0], self.rule(placed));
        Finding {
            severity,
            effect,
            rule: Some(name(rule)),
            related: related.into_iter().take(MAX_RELATED).map(name).collect(),
            packet: String::new(),
            reproduce: String::new(),
            ..self.writer().blank(kind, rule.0, message)
        }
    }

    /// Adds a class of traffic that enters the network, and the packet that was followed.
    pub fn on_network_trace(
        self,
        finding: Finding,
        network_trace: &NetworkTrace,
        region: &Region,
    ) -> Finding {
        let start = &network_trace.hops[0].arrival;
        let mut region = region.clone();
        if let Some(same_port) = region.within(&Cube::from_fields(&start.header, [Field::InPort])) {
            region = same_port;
        }
        let header = Sampler::new(vec![start.entry.port])
            .sample(&region)
            .unwrap_or_else(|| start.header.clone());
        let traffic = format!(
            "at {}: {}",
            self.network.name(start.entry.dpid),
            TrafficSet::of(&self.network.switches[&start.entry.dpid], &region)
        );
        self.writer()
            .showing(start.entry.dpid, &header, Finding { traffic, ..finding })
    }

    /// Adds packets as they are when they get to a table. Only those of table 0 can be traced.
    pub fn at_table(
        self,
        finding: Finding,
        switch: &Switch,
        table: TableId,
        region: &Region,
    ) -> Finding {
        let finding = Finding {
            traffic: TrafficSet::of(switch, region).to_string(),
            ..finding
        };
        let mut ports: Vec<PortNo> = switch.ports.keys().copied().collect();
        // From a port that the rules output to, the copy would not show.
        let outputs = |port: &PortNo| {
            finding
                .rule
                .iter()
                .chain(&finding.related)
                .any(|rule| rule.actions.contains(&format!("output:{port}")))
        };
        ports.sort_by_cached_key(outputs);
        match Some(region)
            .filter(|_| table == TableId::FIRST)
            .and_then(|region| Sampler::new(ports).sample(region))
        {
            Some(header) => self.writer().showing(switch.dpid, &header, finding),
            None => Finding {
                packet: example(region)
                    .map(|header| Printer::of(switch).packet(&header))
                    .unwrap_or_default(),
                ..finding
            },
        }
    }
}

/// A frame of a region, with whatever registers it needs.
pub(super) fn example(region: &Region) -> Option<Header> {
    let obstacles = region.excluded().chain(shape::UNBUILDABLE.iter());
    witness(
        &region.inside,
        obstacles,
        &shape::ORDINARY,
        &mut Budget(EXAMPLE_BUDGET),
    )
    .ok()
    .flatten()
}
