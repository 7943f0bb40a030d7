//! Splits a network trace into chains. A chain is the rules that one copy of the packet meets,
//! from the port where it enters the network to its end.

use smallvec::SmallVec;

use crate::forward::{NetworkTrace, Trace, Unmodelled};
use crate::header::Header;
use crate::model::{Action, Dpid, Endpoint, Network, PortNo, RuleId, RuleRef, Switch, TableId};

/// The most chains that are listed. A flood through a large network has fewer.
const MAX_CHAINS: usize = 4096;

/// One switch on a chain.
#[derive(Clone, Debug)]
pub(crate) struct ChainHop<'t> {
    pub entry: Endpoint,
    /// The packet as it enters the switch.
    pub header: &'t Header,
    pub rules: SmallVec<[RuleId; 2]>,
}

impl ChainHop<'_> {
    pub fn rule_refs(&self) -> impl DoubleEndedIterator<Item = RuleRef> {
        self.rules.iter().map(|&id| (self.entry.dpid, id))
    }
}

/// What happens to a copy at the last switch of its chain.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    /// The copy leaves by this edge port.
    Delivered(PortNo),
    /// The copy goes to the controller.
    Controller,
    /// A rule drops the copy.
    Dropped,
    /// The only output is to the ingress port, so the switch suppresses it.
    TurnedBack,
    /// No rule of this table matches.
    Missed(TableId),
    /// The copy goes to a port that is absent or down.
    DeadPort(PortNo),
    /// The copy comes back to the chain's hop with this index.
    Looped(usize),
    /// The copy meets something that ofprobe cannot predict.
    Unknown(Unmodelled),
}

/// The path of one copy. It has at least one hop.
#[derive(Clone, Debug)]
pub(crate) struct Chain<'t> {
    pub hops: Vec<ChainHop<'t>>,
    pub ending: Ending,
}

impl<'t> Chain<'t> {
    /// Returns the rules that the copy meets, in order.
    pub fn rules(&self) -> impl DoubleEndedIterator<Item = RuleRef> {
        self.rules_from(0)
    }

    /// Returns the rules of the hop with this index and of all later hops.
    pub fn rules_from(&self, first: usize) -> impl DoubleEndedIterator<Item = RuleRef> {
        self.hops[first..].iter().flat_map(ChainHop::rule_refs)
    }

    pub fn last_hop(&self) -> &ChainHop<'t> {
        &self.hops[self.hops.len() - 1]
    }

    pub fn last_switch(&self) -> Dpid {
        self.last_hop().entry.dpid
    }
}

/// The chains of one network trace.
pub(crate) struct Chains<'t> {
    pub list: Vec<Chain<'t>>,
    /// False if chains were left out at a limit.
    pub is_complete: bool,
}

/// The start of a chain, whose next hop has not been examined yet.
struct Prefix<'t> {
    hops: Vec<ChainHop<'t>>,
    /// The indices in the network trace of these hops, and then of the next hop.
    indices: Vec<usize>,
}

impl<'t> Chains<'t> {
    pub fn of(network: &Network, trace: &'t NetworkTrace) -> Chains<'t> {
        let mut list = Vec::new();
        let mut pending = vec![Prefix {
            hops: Vec::new(),
            indices: vec![0],
        }];
        while list.len() < MAX_CHAINS
            && let Some(prefix) = pending.pop()
        {
            prefix.extend(network, trace, &mut list, &mut pending);
        }
        Chains {
            is_complete: list.len() < MAX_CHAINS && !trace.is_cut_short,
            list,
        }
    }
}

impl<'t> Prefix<'t> {
    /// Adds the next hop. Copies that end there go to `chains`, and the others to `pending`.
    fn extend(
        &self,
        network: &Network,
        trace: &'t NetworkTrace,
        chains: &mut Vec<Chain<'t>>,
        pending: &mut Vec<Prefix<'t>>,
    ) {
        let hop = &trace.hops[self.indices[self.hops.len()]];
        let entry = hop.arrival.entry;
        let switch = &network.switches[&entry.dpid];
        for (alternative, next_hops) in hop.alternatives.iter().zip(&hop.next) {
            let last = ChainHop {
                entry,
                header: &hop.arrival.header,
                rules: alternative.rules().collect(),
            };
            let hops = [&self.hops[..], &[last]].concat();
            if let Some(ending) = ending_inside(switch, alternative) {
                chains.push(Chain {
                    hops: hops.clone(),
                    ending,
                });
            }
            for (copy, &next) in alternative.emissions.iter().zip(next_hops) {
                let ending = if copy.port == PortNo::CONTROLLER {
                    Ending::Controller
                } else if copy.port != entry.port && !switch.is_up(copy.port) {
                    Ending::DeadPort(copy.port)
                } else if let Some(start) =
                    self.indices.iter().position(|&index| Some(index) == next)
                {
                    Ending::Looped(start)
                } else if let Some(next) = next {
                    pending.push(Prefix {
                        hops: hops.clone(),
                        indices: [&self.indices[..], &[next]].concat(),
                    });
                    continue;
                } else {
                    Ending::Delivered(copy.port)
                };
                chains.push(Chain {
                    hops: hops.clone(),
                    ending,
                });
            }
        }
    }
}

/// Returns how a packet ends inside a switch, or `None` if only its copies go on.
fn ending_inside(switch: &Switch, trace: &Trace) -> Option<Ending> {
    if let Some(unmodelled) = &trace.unmodelled {
        return Some(Ending::Unknown(unmodelled.clone()));
    }
    if !trace.emissions.is_empty() {
        return None;
    }
    if let Some(table) = final_miss(switch, trace) {
        Some(Ending::Missed(table))
    } else if trace.skipped_output_to_in_port {
        Some(Ending::TurnedBack)
    } else {
        Some(Ending::Dropped)
    }
}

/// Returns the table whose miss ends a trace. A resubmit that finds no rule does nothing, so it
/// counts only if it was the last action of its rule.
fn final_miss(switch: &Switch, trace: &Trace) -> Option<TableId> {
    let lookup = trace.lookups.last()?;
    if lookup.rule.is_some() {
        return None;
    }
    let Some(last_rule) = trace.rules().last() else {
        return Some(lookup.table);
    };
    let instructions = &switch.rule(last_rule).instructions;
    let ends_with_resubmit = matches!(
        instructions.apply.last(),
        Some(Action::Resubmit { table, .. }) if *table == Some(lookup.table)
    );
    (ends_with_resubmit || instructions.goto == Some(lookup.table)).then_some(lookup.table)
}
