//! Builds findings: it names their rules, picks their sample packets and writes their commands.

use super::{Basis, Category, Commands, Finding, Kind, Paths, Rule, Severity, Step, TrafficSet};
use crate::analysis::{Loop, Sampler, example};
use crate::diagnose::Effect;
use crate::formats::ofctl::Printer;
use crate::forward::{Arrival, NetworkTrace, Region};
use crate::header::{Cube, Field, Header};
use crate::model::{Action, Dpid, Endpoint, Network, PortNo, RuleRef, TableId};
use crate::plan::Markers;

/// The most related rules that a finding lists.
pub(crate) const MAX_RELATED: usize = 100;

/// Builds the findings of one network.
#[derive(Clone, Copy)]
pub(crate) struct FindingBuilder<'a> {
    pub network: &'a Network,
    commands: &'a Commands,
}

/// What a check of the tables has to say about one rule. The builder adds the evidence.
pub(crate) struct RuleProblem {
    pub kind: Kind,
    pub severity: Severity,
    pub effect: Effect,
    pub rule: RuleRef,
    /// The other rules that cause the problem.
    pub related: Vec<RuleRef>,
    pub message: String,
}

/// What probes have shown about a loop that the tables contain.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum LoopEvidence {
    /// The command sends no probes.
    TablesOnly,
    /// Some hop could not be probed.
    PartlyProbed,
    /// Every hop forwarded its probe to the next.
    Confirmed,
    /// Some hop did not do what its tables say.
    BrokenByFault,
}

impl LoopEvidence {
    fn describe(self) -> &'static str {
        match self {
            LoopEvidence::TablesOnly => "the tables contain this loop",
            LoopEvidence::PartlyProbed => "the tables contain this loop; not every hop was probed",
            LoopEvidence::Confirmed => "a probe at each hop went on to the next",
            LoopEvidence::BrokenByFault => "a fault breaks the loop for now",
        }
    }
}

/// Returns the port by which a packet enters a switch.
pub(crate) fn ingress(dpid: Dpid, header: &Header) -> Endpoint {
    Endpoint {
        dpid,
        port: PortNo(header.get(Field::InPort) as u32),
    }
}

impl<'a> FindingBuilder<'a> {
    pub fn new(network: &'a Network, commands: &'a Commands) -> FindingBuilder<'a> {
        FindingBuilder { network, commands }
    }

    /// Starts a finding on a switch, for the caller to fill in. It is an error that drops
    /// traffic, its packet is a link probe, and a sweep of the switch reproduces it.
    pub fn on_switch(self, kind: Kind, dpid: Dpid, message: String) -> Finding {
        let basis = match kind.category() {
            Category::Fault => Basis::Probes,
            Category::Tables | Category::Conflict => Basis::Tables,
        };
        let link_probe = Markers::addresses_only(0).link_probe(PortNo::CONTROLLER);
        let switch_argument = self.shell_word(dpid, "");
        Finding {
            kind,
            severity: Severity::Error,
            effect: Effect::Drop,
            switch: self.network.name(dpid),
            rule: None,
            related: Vec::new(),
            link: Vec::new(),
            cycle: Vec::new(),
            applications: Vec::new(),
            traffic: String::new(),
            message,
            packet: Printer::default().packet(&link_probe),
            expected: String::new(),
            observed: String::new(),
            reproduce: format!("{} --switch {switch_argument}", self.commands.sweep),
            behaviour: String::new(),
            basis,
            paths: Paths::default(),
        }
    }

    /// Builds a finding whose evidence is `traffic`, as it is when it gets to `table` on the
    /// rule's switch. Only packets for table 0 come with a command that traces them.
    pub fn in_table(self, problem: RuleProblem, table: TableId, traffic: &Region) -> Finding {
        let (dpid, _) = problem.rule;
        let switch = &self.network.switches[&dpid];
        let mut sample = None;
        if table == TableId::FIRST {
            sample = Sampler::new(self.ingress_ports(&problem)).sample(traffic);
        }
        let mut finding = self.on_rule(problem);
        finding.traffic = TrafficSet::of(switch, traffic).to_string();
        if let Some(header) = sample {
            self.set_packet(&mut finding, dpid, &header);
        } else if let Some(header) = example(traffic) {
            finding.packet = Printer::of(switch).packet(&header);
        }
        finding
    }

    /// Builds a finding whose evidence is `traffic`, as it enters the network. `trace` is the
    /// network trace of one of its packets.
    pub fn on_path(self, problem: RuleProblem, trace: &NetworkTrace, traffic: &Region) -> Finding {
        let start = &trace.hops[0].arrival;
        let switch = &self.network.switches[&start.entry.dpid];
        let from_same_port = traffic.within(&Cube::from_fields(&start.header, [Field::InPort]));
        let traffic = from_same_port.as_ref().unwrap_or(traffic);
        let sample = Sampler::new(vec![start.entry.port]).sample(traffic);

        let mut finding = self.on_rule(problem);
        finding.traffic = format!("at {}: {}", switch.name, TrafficSet::of(switch, traffic));
        self.set_packet(
            &mut finding,
            switch.dpid,
            sample.as_ref().unwrap_or(&start.header),
        );
        finding
    }

    /// Builds the finding for a loop over links.
    pub fn forwarding_loop(self, found: &Loop, evidence: LoopEvidence) -> Option<Finding> {
        let first_entry = *found.cycle.first()?;
        let start = found
            .arrivals
            .iter()
            .find(|arrival| arrival.entry == first_entry)?;
        let dpid = first_entry.dpid;
        let cycle = self.network.cycle_text(&found.cycle);
        let message = format!("the tables send traffic in a loop: {cycle}");

        let mut finding = self.on_switch(Kind::Loop, dpid, message);
        if evidence == LoopEvidence::BrokenByFault {
            finding.severity = Severity::Warning;
        }
        let last_rule = found.rules.iter().rfind(|(switch, _)| *switch == dpid);
        finding.rule = last_rule.map(|&rule| self.name_rule(rule));
        finding.related = found
            .rules
            .iter()
            .map(|&rule| self.name_rule(rule))
            .collect();
        finding.expected = "no packet comes back to a port that it has entered by".into();
        finding.observed = evidence.describe().into();
        self.set_effect(&mut finding, Effect::Loop, &found.cycle);
        self.set_packet(&mut finding, dpid, &start.header);
        Some(finding)
    }

    /// Gives a finding its packet and the command that traces it. An error or a warning without
    /// an observed path also gets the path that the tables predict.
    pub fn set_packet(self, finding: &mut Finding, dpid: Dpid, header: &Header) {
        let entry = ingress(dpid, header);
        if finding.paths.observed.is_empty() && finding.severity != Severity::Note {
            let start = Arrival::new(entry, header.clone());
            finding.paths.observed = Step::by_tables(self.network, start);
        }
        let from = self.shell_word(dpid, &format!(":{}", entry.port));
        let packet = Printer::default().packet(header);
        finding.reproduce = format!("{} --from {from} --packet {packet}", self.commands.trace);
        finding.packet = packet;
    }

    /// Gives a finding its effect. `cycle` is empty unless the traffic loops.
    pub fn set_effect(self, finding: &mut Finding, effect: Effect, cycle: &[Endpoint]) {
        finding.effect = effect;
        finding.cycle = cycle.iter().map(|&end| self.network.label(end)).collect();
    }

    fn on_rule(self, problem: RuleProblem) -> Finding {
        let (dpid, _) = problem.rule;
        let related = problem.related.iter().take(MAX_RELATED);
        Finding {
            severity: problem.severity,
            effect: problem.effect,
            rule: Some(self.name_rule(problem.rule)),
            related: related.map(|&rule| self.name_rule(rule)).collect(),
            packet: String::new(),
            reproduce: String::new(),
            ..self.on_switch(problem.kind, dpid, problem.message)
        }
    }

    fn name_rule(self, (dpid, id): RuleRef) -> Rule {
        let switch = &self.network.switches[&dpid];
        Rule::of(switch, switch.rule(id))
    }

    /// Lists the ports by which a sample packet may enter, best first. The ports that the
    /// problem's rules output to come last, because a switch sends no copy to the ingress port.
    fn ingress_ports(self, problem: &RuleProblem) -> Vec<PortNo> {
        let related = problem.related.iter().take(MAX_RELATED);
        let actions: Vec<&Action> = related
            .chain([&problem.rule])
            .flat_map(|&rule| self.network.rule(rule).instructions.actions())
            .collect();
        let (dpid, _) = problem.rule;
        let mut ports: Vec<PortNo> = self.network.switches[&dpid].ports.keys().copied().collect();
        ports.sort_by_cached_key(|&port| actions.contains(&&Action::Output(port)));
        ports
    }

    /// Quotes a switch's name and a suffix as one word of a shell command. A name that could be
    /// taken for an option, or that has control characters, is replaced by the datapath id.
    fn shell_word(self, dpid: Dpid, suffix: &str) -> String {
        let text = self.network.name(dpid) + suffix;
        let is_safe = !text.starts_with('-') && !text.contains(char::is_control);
        match shlex::try_quote(&text) {
            Ok(quoted) if is_safe => quoted.into(),
            _ => format!("{dpid}{suffix}"),
        }
    }
}
