//! A journey as the chains of rules that its copies follow, each to its end.

use crate::forward::{NetworkTrace, Unmodelled};
use crate::header::Header;
use crate::model::{Action, Dpid, Endpoint, Network, PortNo, RuleId, TableId};

/// More than a flood through a large network has.
const MAX_CHAINS: usize = 4096;

/// One switch on a chain.
#[derive(Clone, Debug)]
pub(crate) struct Link<'j> {
    pub entry: Endpoint,
    pub header: &'j Header,
    pub rules: smallvec::SmallVec<[RuleId; 2]>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    /// By this edge port of the last switch.
    Delivered(PortNo),
    Controller,
    /// By a rule.
    Dropped,
    /// Its only output is the port that it came in by.
    TurnedBack,
    /// No rule of this table matches.
    Missed(TableId),
    /// To a port that is absent or down.
    DeadPort(PortNo),
    /// It comes back to the link with this number.
    Looped(usize),
    Unknown(Unmodelled),
}

#[derive(Clone, Debug)]
pub(crate) struct Chain<'j> {
    pub links: Vec<Link<'j>>,
    pub ending: Ending,
}

impl Chain<'_> {
    /// The rules from the link with this number on.
    pub fn rules_from(&self, first: usize) -> impl DoubleEndedIterator<Item = (Dpid, RuleId)> {
        self.links[first..]
            .iter()
            .flat_map(|link| link.rules.iter().map(|&id| (link.entry.dpid, id)))
    }

    pub fn rules(&self) -> impl DoubleEndedIterator<Item = (Dpid, RuleId)> {
        self.rules_from(0)
    }

    pub fn last_switch(&self) -> Dpid {
        self.links[self.links.len() - 1].entry.dpid
    }
}

/// Every chain, and whether they are all.
pub(crate) fn chains<'j>(
    network: &Network,
    network_trace: &'j NetworkTrace,
) -> (Vec<Chain<'j>>, bool) {
    let (mut chains, mut pending) = (Vec::new(), vec![(vec![0], Vec::new())]);
    while let Some((visited, before)) = pending.pop().filter(|_| chains.len() < MAX_CHAINS) {
        let hop = &network_trace.hops[visited[visited.len() - 1]];
        let (entry, switch) = (
            hop.arrival.entry,
            &network.switches[&hop.arrival.entry.dpid],
        );
        for (way, next) in hop.alternatives.iter().zip(&hop.next) {
            let links = [
                &before[..],
                &[Link {
                    entry,
                    header: &hop.arrival.header,
                    rules: way.rules().collect(),
                }],
            ]
            .concat();
            let mut end = |ending| {
                chains.push(Chain {
                    links: links.clone(),
                    ending,
                })
            };
            // A resubmit that finds no rule is a no-op, unless it was the last thing to do.
            let is_gone_to = |table| {
                way.rules().last().map(|id| &switch.rule(id).instructions).is_none_or(|last| {
                    let resubmit =
                        |action: &Action| matches!(action, Action::Resubmit { table: to, .. } if *to == Some(table));
                    last.goto == Some(table) || last.apply.last().is_some_and(resubmit)
                })
            };
            let missed = way
                .lookups
                .last()
                .filter(|step| step.rule.is_none() && is_gone_to(step.table));
            match (&way.unmodelled, missed) {
                (Some(doubt), _) => end(Ending::Unknown(doubt.clone())),
                _ if !way.emissions.is_empty() => {}
                (None, Some(step)) => end(Ending::Missed(step.table)),
                (None, None) if way.suppressed => end(Ending::TurnedBack),
                (None, None) => end(Ending::Dropped),
            }
            for (copy, next) in way.emissions.iter().zip(next) {
                match (next, visited.iter().position(|at| Some(*at) == *next)) {
                    _ if copy.port == PortNo::CONTROLLER => end(Ending::Controller),
                    _ if copy.port != entry.port && !switch.is_up(copy.port) => {
                        end(Ending::DeadPort(copy.port))
                    }
                    (_, Some(at)) => end(Ending::Looped(at)),
                    (Some(next), None) => {
                        pending.push(([&visited[..], &[*next]].concat(), links.clone()))
                    }
                    (None, None) => end(Ending::Delivered(copy.port)),
                }
            }
        }
    }
    let is_complete = chains.len() < MAX_CHAINS && !network_trace.is_cut_short;
    (chains, is_complete)
}
