//! Narrows a path that fails down to the hops at which it does.

use std::collections::{BTreeMap, BTreeSet};

use crate::plan::{Method, Path, Segment, SegmentEnd};

/// What came of one leg.
#[derive(Clone, Debug, Default)]
pub(crate) struct Passing {
    /// For each node that should have caught the probe: whether it did, once and as expected.
    pub arrived: Vec<(usize, bool)>,
    /// Nodes from whose switch a copy came that should not have.
    pub strayed_from: Vec<usize>,
}

impl Passing {
    pub fn is_sound(&self) -> bool {
        self.strayed_from.is_empty() && self.arrived.iter().all(|&(_, arrived)| arrived)
    }
}

/// What is known of a path from one node on.
#[derive(Clone, Debug)]
pub(crate) struct Bisection {
    pub path: usize,
    root: usize,
    /// Whether the probe gets to a node as it should.
    arrives: BTreeMap<usize, bool>,
    strayed_from: BTreeSet<usize>,
}

/// Nodes by what became of them. Those beyond a suspect are in neither list.
#[derive(Debug, Default)]
pub(crate) struct Narrowed {
    pub sound: Vec<usize>,
    pub suspects: Vec<usize>,
    /// The parts of the path that the suspects hid.
    pub beyond: Vec<Bisection>,
}

impl Bisection {
    pub fn new(path: usize, root: usize) -> Bisection {
        Bisection {
            path,
            root,
            arrives: [(root, true)].into(),
            strayed_from: BTreeSet::new(),
        }
    }

    /// The nodes that the probe is not known to miss, and the first on each branch that it is.
    fn frontier(&self, path: &Path) -> Vec<usize> {
        path.hops_from(self.root, |at| self.arrives.get(&at) == Some(&false))
    }

    /// The legs to send next. None once every failure lies between one node and the next.
    pub fn segments(&self, path: &Path, method: Method) -> Vec<Segment> {
        let nodes = self.frontier(path);
        let is_unknown = |at: &usize| !self.arrives.contains_key(at);
        let failed = nodes
            .iter()
            .copied()
            .filter(|at| self.arrives.get(at) == Some(&false));
        let mut unplaced = failed
            .filter_map(|at| path.hops[at].parent)
            .filter(is_unknown);
        let at_switches = |nodes: &mut dyn Iterator<Item = usize>| {
            BTreeSet::from_iter(nodes.map(|at| path.hops[at].dpid()))
                .into_iter()
                .map(SegmentEnd::Switch)
                .collect()
        };
        let ends: Vec<SegmentEnd> = match method {
            Method::Open => at_switches(&mut nodes.iter().copied().filter(is_unknown)),
            Method::OpenSequential => at_switches(
                &mut nodes
                    .iter()
                    .copied()
                    .filter(|at| is_unknown(at) && path.hops[*at].is_last())
                    .chain(unplaced),
            ),
            _ if self.arrives.len() == 1 => vec![SegmentEnd::Depth(usize::MAX)],
            _ => Vec::from_iter(unplaced.next().map(|parent| {
                let open: Vec<usize> = [parent]
                    .into_iter()
                    .chain(path.ancestors(parent))
                    .take_while(is_unknown)
                    .collect();
                // The switch where the probe left the path is most likely the one at fault.
                let pick = open
                    .iter()
                    .find(|at| self.strayed_from.contains(at))
                    .unwrap_or(&open[open.len() / 2]);
                SegmentEnd::Depth(path.hops[*pick].depth)
            })),
        };
        ends.into_iter()
            .map(|end| Segment {
                path: self.path,
                start: self.root,
                end,
            })
            .collect()
    }

    /// Takes in what came of the legs of one step.
    pub fn learn<'p>(&mut self, path: &Path, passings: impl Iterator<Item = &'p Passing>) {
        for passing in passings {
            self.arrives.extend(passing.arrived.iter().copied());
            self.strayed_from.extend(&passing.strayed_from);
        }
        // The probe was at every node above one that it got to, unless it was seen not to be.
        let reached: Vec<usize> = self
            .arrives
            .iter()
            .filter(|(_, arrives)| **arrives)
            .map(|(&at, _)| at)
            .collect();
        for node in reached {
            for at in path.ancestors(node).take_while(|&at| at >= self.root) {
                self.arrives.entry(at).or_insert(true);
            }
        }
        // A node that sent a stray is at fault, or something before it is.
        for &source in &self.strayed_from {
            self.arrives.extend(
                path.hops[source]
                    .children
                    .iter()
                    .map(|&child| (child, false)),
            );
        }
    }

    pub fn conclude(self, path: &Path) -> Narrowed {
        let is_suspect = |at: usize| {
            path.hops[at]
                .children
                .iter()
                .any(|child| self.arrives.get(child) != Some(&true))
        };
        let passed = path
            .hops_from(self.root, is_suspect)
            .into_iter()
            .filter(|&at| !path.hops[at].is_last());
        let (suspects, sound): (Vec<usize>, Vec<usize>) = passed.partition(|&at| is_suspect(at));
        let hidden = suspects
            .iter()
            .flat_map(|&at| &path.hops[at].children)
            .filter(|&&child| !path.hops[child].is_last());
        Narrowed {
            beyond: hidden
                .map(|&child| Bisection::new(self.path, child))
                .collect(),
            sound,
            suspects,
        }
    }
}
