//! Puts differences from the intent into words.

use super::findings::{Writer, entry};
use super::traffic::Passage;
use crate::analysis::Change;
use crate::diagnose::{
    Confirmation, Deviation, Deviations, Effect, Observer, effect, predicted_effect,
};
use crate::finding::{Basis, Finding, Kind, Paths, Rule, Severity, Step};
use crate::formats::ofctl::Printer;
use crate::forward::{Arrival, traces};
use crate::model::{Network, Switch};

impl Writer<'_> {
    /// `deployed` is the network as it would be if every switch were as intended.
    pub(super) fn deviation(
        &self,
        deployed: &Network,
        switch: &Switch,
        all: &Deviations,
        deviation: &Deviation,
    ) -> Finding {
        let finding = self.change(switch, &all.intended, deviation.change);
        let Some(packet) = &deviation.packet else {
            let observed = if all.is_complete {
                "no packet was found whose fate this changes"
            } else {
                "the tables are too complex to find the traffic that this changes"
            };
            return Finding {
                effect: Effect::None,
                packet: String::new(),
                expected: "the tables as deployed".into(),
                observed: observed.into(),
                ..finding
            };
        };
        let (should, does) = (traces(&all.intended, packet), traces(switch, packet));
        let passage = |switch| Passage {
            network: self.network,
            switch,
            packet,
        };
        let networks = [deployed, self.network];
        // Where an action that is not modelled decides, all that is known is that the way differs.
        let predicted = predicted_effect(networks, switch.dpid, &should, &does)
            .unwrap_or((Effect::Detour, Vec::new()));
        let (outcome, observed) = match &deviation.confirmation {
            Confirmation::AsReported => (predicted, passage(switch).ways(&does)),
            Confirmation::NotProbed => (
                predicted,
                format!(
                    "{} (by the tables; it could not be probed)",
                    passage(switch).ways(&does)
                ),
            ),
            Confirmation::Otherwise(exits) => {
                let expected = Observer {
                    network: self.network,
                    dpid: switch.dpid,
                    controller_id: self.controller_ids[&switch.dpid],
                }
                .exits(&should[0]);
                (
                    effect(networks, switch.dpid, &expected, exits, None),
                    passage(switch).exits(exits),
                )
            }
        };
        let start = Arrival::new(entry(switch.dpid, packet), packet.clone());
        let taken = match &deviation.confirmation {
            Confirmation::Otherwise(exits) => {
                Step::from_exits(self.network, start.entry, exits, None)
            }
            _ => Step::by_tables(self.network, start.clone()),
        };
        Finding {
            paths: Paths {
                expected: Step::by_tables(deployed, start),
                observed: taken,
            },
            packet: Printer::of(switch).packet(packet),
            expected: passage(&all.intended).ways(&should),
            observed,
            ..self.suffering(outcome, finding)
        }
    }

    fn change(&self, switch: &Switch, intended: &Switch, change: Change) -> Finding {
        let (name, printer) = (&switch.name, Printer::of(switch));
        let [mut old, mut new] = change.rules(intended, switch).map(Vec::into_iter);
        let (as_deployed, as_reported) = (
            |id| Rule::of(switch, intended.rule(id)),
            |id| Rule::of(switch, switch.rule(id)),
        );
        let (kind, is_certain, message) = match change {
            Change::Removed(id)
                if intended.rule(id).idle_timeout | intended.rule(id).hard_timeout != 0 =>
            {
                (
                    Kind::MissingRule,
                    false,
                    format!("{name} does not have this rule, which may have timed out"),
                )
            }
            Change::Removed(_) => (
                Kind::MissingRule,
                true,
                format!("this rule was deployed, but {name} does not have it"),
            ),
            Change::Added(_) => (
                Kind::UnexpectedRule,
                true,
                format!("{name} has this rule, which was not deployed"),
            ),
            Change::Altered {
                new, is_certain, ..
            } => {
                let actions = printer.instructions(&switch.rule(new).instructions);
                let doubt = if is_certain {
                    ""
                } else {
                    ", which may only be another spelling"
                };
                (
                    Kind::WrongAction,
                    is_certain,
                    format!("{name} has this rule with actions={actions}{doubt}"),
                )
            }
            Change::Group(id) => {
                match [intended, switch]
                    .map(|of| of.groups.get(&id).map(|group| printer.group(id, group)))
                {
                    [Some(old), Some(new)] => (
                        Kind::WrongAction,
                        true,
                        format!("{name} has {new} in place of {old}"),
                    ),
                    [Some(old), None] => (
                        Kind::MissingRule,
                        true,
                        format!("{name} does not have {old}"),
                    ),
                    [None, new] => (
                        Kind::UnexpectedRule,
                        true,
                        format!(
                            "{name} has {}, which was not deployed",
                            new.unwrap_or_default()
                        ),
                    ),
                }
            }
        };
        let rule = old
            .next()
            .map(as_deployed)
            .or_else(|| new.next().map(as_reported));
        let related = if let Change::Group(_) = change {
            old.map(as_deployed).collect()
        } else {
            new.map(as_reported).collect()
        };
        let severity = if is_certain {
            Severity::Error
        } else {
            Severity::Warning
        };
        Finding {
            severity,
            rule,
            related,
            basis: Basis::Intent,
            ..self.blank(kind, switch.dpid, message)
        }
    }
}
