//! Turns the differences between a switch and its intent into findings.

use super::outputs::PacketAtSwitch;
use crate::analysis::Change;
use crate::diagnose::{
    Confirmation, Deviation, Deviations, Effect, Observer, effect, predicted_effect,
};
use crate::finding::{
    Basis, Finding, FindingBuilder, Kind, Rule, Severity, Step, describe_group_difference, ingress,
};
use crate::formats::ofctl::Printer;
use crate::forward::{Arrival, traces};
use crate::header::Header;
use crate::model::{Network, Switch};

/// One switch, and how it differs from its intent.
pub(super) struct IntentComparison<'a> {
    pub builder: FindingBuilder<'a>,
    pub observer: &'a Observer<'a>,
    /// The network as it would be if every switch had its intended tables.
    pub intended_network: &'a Network,
    /// The switch with the tables that it reports.
    pub switch: &'a Switch,
    pub deviations: &'a Deviations,
}

impl IntentComparison<'_> {
    pub fn findings(&self) -> impl Iterator<Item = Finding> {
        self.deviations
            .list
            .iter()
            .map(|deviation| self.finding(deviation))
    }

    fn finding(&self, deviation: &Deviation) -> Finding {
        let mut finding = self.describe(deviation.change);
        finding.basis = Basis::Intent;
        self.name_rules(&mut finding, deviation.change);
        match &deviation.packet {
            Some(packet) => self.add_evidence(&mut finding, packet, &deviation.confirmation),
            None => self.explain_lack_of_evidence(&mut finding),
        }
        finding
    }

    /// Starts the finding for a change, with its kind, severity and message.
    fn describe(&self, change: Change) -> Finding {
        let name = &self.switch.name;
        match change {
            Change::Removed(id) => {
                let rule = self.deviations.intended.rule(id);
                if rule.idle_timeout != 0 || rule.hard_timeout != 0 {
                    let message =
                        format!("{name} does not have this rule, which may have timed out");
                    self.warning(Kind::MissingRule, message)
                } else {
                    let message = format!("this rule was deployed, but {name} does not have it");
                    self.error(Kind::MissingRule, message)
                }
            }
            Change::Added(_) => {
                let message = format!("{name} has this rule, which was not deployed");
                self.error(Kind::UnexpectedRule, message)
            }
            Change::Altered {
                new, is_certain, ..
            } => {
                let instructions = &self.switch.rule(new).instructions;
                let actions = Printer::of(self.switch).instructions(instructions);
                let message = format!("{name} has this rule with actions={actions}");
                if is_certain {
                    self.error(Kind::WrongAction, message)
                } else {
                    self.warning(
                        Kind::WrongAction,
                        message + ", which may only be another spelling",
                    )
                }
            }
            Change::Group(id) => self.describe_group(id),
        }
    }

    fn describe_group(&self, id: u32) -> Finding {
        let printer = Printer::of(self.switch);
        let intended = self.deviations.intended.groups.get(&id);
        let intended = intended.map(|group| printer.group(id, group));
        let reported = self
            .switch
            .groups
            .get(&id)
            .map(|group| printer.group(id, group));
        let kind = match (&intended, &reported) {
            (Some(_), Some(_)) => Kind::WrongAction,
            (Some(_), None) => Kind::MissingRule,
            (None, _) => Kind::UnexpectedRule,
        };
        let name = &self.switch.name;
        self.error(
            kind,
            describe_group_difference(name, intended.as_deref(), reported.as_deref()),
        )
    }

    fn error(&self, kind: Kind, message: String) -> Finding {
        self.builder.on_switch(kind, self.switch.dpid, message)
    }

    fn warning(&self, kind: Kind, message: String) -> Finding {
        Finding {
            severity: Severity::Warning,
            ..self.error(kind, message)
        }
    }

    /// Makes the intended rule the finding's `rule`, or the reported rule if none was intended.
    /// The related rules are the reported version, or for a group the other rules that use it.
    fn name_rules(&self, finding: &mut Finding, change: Change) {
        let switch = self.switch;
        let intended = &self.deviations.intended;
        let old_ids = change.old_rules(intended).into_iter();
        let new_ids = change.new_rules(switch).into_iter();
        let mut old_rules = old_ids.map(|id| Rule::of(switch, intended.rule(id)));
        let mut new_rules = new_ids.map(|id| Rule::of(switch, switch.rule(id)));
        finding.rule = old_rules.next().or_else(|| new_rules.next());
        finding.related = match change {
            Change::Group(_) => old_rules.collect(),
            Change::Added(_) | Change::Removed(_) | Change::Altered { .. } => new_rules.collect(),
        };
    }

    fn explain_lack_of_evidence(&self, finding: &mut Finding) {
        finding.effect = Effect::None;
        finding.packet.clear();
        finding.expected = "the tables as deployed".into();
        finding.observed = if self.deviations.is_complete {
            "no packet was found that is treated differently".into()
        } else {
            "the tables are too complex to find the traffic that this changes".into()
        };
    }

    /// Adds a packet that the change affects, with what should happen to it and what does.
    fn add_evidence(&self, finding: &mut Finding, packet: &Header, confirmation: &Confirmation) {
        let network = self.builder.network;
        let dpid = self.switch.dpid;
        let networks = [self.intended_network, network];
        let reported = PacketAtSwitch {
            network,
            switch: self.switch,
            packet,
        };
        let intended = PacketAtSwitch {
            switch: &self.deviations.intended,
            ..reported
        };
        let intended_traces = traces(intended.switch, packet);
        let start = Arrival::new(ingress(dpid, packet), packet.clone());
        finding.packet = Printer::of(self.switch).packet(packet);
        finding.expected = intended.describe_traces(&intended_traces);
        finding.paths.expected = Step::by_tables(self.intended_network, start.clone());

        let (effect, cycle) = if let Confirmation::Otherwise(exits) = confirmation {
            finding.observed = reported.describe_outputs(exits);
            finding.paths.observed = Step::from_copies(network, start.entry, exits, None);
            let expected = self.observer.visible_copies(&intended_traces[0]);
            effect(networks, dpid, &expected, exits, None)
        } else {
            let reported_traces = traces(self.switch, packet);
            finding.observed = reported.describe_traces(&reported_traces);
            if let Confirmation::NotProbed = confirmation {
                finding.observed += " (by the tables; it could not be probed)";
            }
            finding.paths.observed = Step::by_tables(network, start);
            // If an unmodelled action decides, it is only known that the packet takes another path.
            predicted_effect(networks, dpid, &intended_traces, &reported_traces)
                .unwrap_or((Effect::Detour, Vec::new()))
        };
        self.builder.set_effect(finding, effect, &cycle);
    }
}
