//! Runs the bisections of all paths side by side, so that their segments can be sent together.

use std::collections::BTreeSet;

use super::SegmentResult;
use super::bisection::Bisection;
use crate::model::Dpid;
use crate::plan::{Method, Path, PathHop, Segment};

/// One hop of one path, by their indices.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct HopId {
    pub path: usize,
    pub hop: usize,
}

impl HopId {
    pub fn look_up(self, paths: &[Path]) -> &PathHop {
        &paths[self.path].hops[self.hop]
    }
}

/// What the path probes showed of the hops that forward them.
#[derive(Default)]
pub(crate) struct PathResults {
    pub(super) passed: BTreeSet<HopId>,
    /// The hops that got their probe, and did not forward it as they should.
    pub(super) suspects: BTreeSet<HopId>,
    /// The switches that the counters cast doubt on, whatever was caught.
    pub(super) suspect_switches: BTreeSet<Dpid>,
}

impl PathResults {
    pub fn has_suspect_hops(&self) -> bool {
        !self.suspects.is_empty()
    }
}

/// Send what `next_segments` returns and give the results to `learn`, until `is_done`.
pub(crate) struct PathSearch<'a> {
    method: Method,
    unfinished: Vec<Bisection<'a>>,
    results: PathResults,
}

impl<'a> PathSearch<'a> {
    /// Starts a search of those paths for which `is_wanted` holds.
    pub fn new(paths: &'a [Path], method: Method, is_wanted: impl Fn(&Path) -> bool) -> Self {
        let mut unfinished = Vec::new();
        for (index, path) in paths.iter().enumerate() {
            if is_wanted(path) {
                unfinished.push(Bisection::new(index, path, 0));
            }
        }
        PathSearch {
            method,
            unfinished,
            results: PathResults::default(),
        }
    }

    pub fn is_done(&self) -> bool {
        self.unfinished.is_empty()
    }

    pub fn next_segments(&self) -> Vec<Segment> {
        let bisections = self.unfinished.iter();
        bisections
            .flat_map(|bisection| bisection.next_segments(self.method))
            .collect()
    }

    /// Takes in one result for each of the segments that were last asked for, in the same order.
    pub fn learn(&mut self, mut results: &[SegmentResult]) {
        for mut bisection in std::mem::take(&mut self.unfinished) {
            let (own, rest) = results.split_at(bisection.next_segments(self.method).len());
            results = rest;
            bisection.learn(own);
            if own.is_empty() || bisection.next_segments(self.method).is_empty() {
                self.conclude(bisection);
            } else {
                self.unfinished.push(bisection);
            }
        }
    }

    fn conclude(&mut self, bisection: Bisection<'a>) {
        let path = bisection.path_index;
        let conclusion = bisection.conclude();
        for hop in conclusion.passed {
            self.results.passed.insert(HopId { path, hop });
        }
        for hop in conclusion.suspects {
            self.results.suspects.insert(HopId { path, hop });
        }
        self.unfinished.extend(conclusion.rest);
    }

    pub fn into_results(self) -> PathResults {
        self.results
    }
}
