//! Narrows the failure of one path down to the hops at which the probe goes wrong.

use std::collections::{BTreeMap, BTreeSet};

use super::SegmentResult;
use crate::model::Dpid;
use crate::plan::{Method, Path, Segment, SegmentEnd};

/// What is known of a probe that is injected at one hop of a path. Hops are given by their indices.
#[derive(Clone, Debug)]
pub(super) struct Bisection<'a> {
    pub path_index: usize,
    path: &'a Path,
    /// The hop at which the probe is injected.
    start: usize,
    /// Whether the probe arrives at a hop as it should. A hop is absent while that is unknown.
    arrives: BTreeMap<usize, bool>,
    /// The hops whose switches sent a copy that they should not have sent.
    misrouting_hops: BTreeSet<usize>,
}

/// The end of a bisection. The hops after a suspect hop are in neither list.
pub(super) struct Conclusion<'a> {
    /// The hops that forwarded the probe as they should.
    pub passed: Vec<usize>,
    /// The hops that got the probe, and did not forward it as they should.
    pub suspects: Vec<usize>,
    /// New bisections that start just after the suspect hops, to test the rest of the path.
    pub rest: Vec<Bisection<'a>>,
}

impl<'a> Bisection<'a> {
    pub fn new(path_index: usize, path: &'a Path, start: usize) -> Bisection<'a> {
        Bisection {
            path_index,
            path,
            start,
            arrives: [(start, true)].into(),
            misrouting_hops: BTreeSet::new(),
        }
    }

    fn is_unknown(&self, hop: usize) -> bool {
        !self.arrives.contains_key(&hop)
    }

    fn is_missed(&self, hop: usize) -> bool {
        self.arrives.get(&hop) == Some(&false)
    }

    /// The segments to send next. There are none once, on every branch, the last hop that the probe
    /// reaches is known.
    pub fn next_segments(&self, method: Method) -> Vec<Segment> {
        // Nothing can be learned of the hops after one that the probe misses.
        let hops = self.path.hops_from(self.start, |hop| self.is_missed(hop));
        let mut unknown = Vec::new();
        let mut just_before_a_miss = Vec::new();
        for hop in hops {
            if self.is_unknown(hop) {
                unknown.push(hop);
            } else if self.is_missed(hop)
                && let Some(parent) = self.path.hops[hop].parent
                && self.is_unknown(parent)
            {
                just_before_a_miss.push(parent);
            }
        }
        let has_sent_nothing = self.arrives.len() == 1;
        let ends = match method {
            Method::Open => self.at_switches(unknown),
            Method::OpenSequential => {
                unknown.retain(|&hop| self.path.hops[hop].is_last());
                self.at_switches([unknown, just_before_a_miss].concat())
            }
            Method::Hedge | Method::Rule => match just_before_a_miss.first() {
                _ if has_sent_nothing => vec![SegmentEnd::LAST_HOPS],
                Some(&hop) => vec![self.halfway_to(hop)],
                None => Vec::new(),
            },
        };
        let segments = ends.into_iter().map(|end| Segment {
            path: self.path_index,
            start: self.start,
            end,
        });
        segments.collect()
    }

    /// One segment end for each switch of these hops.
    fn at_switches(&self, hops: Vec<usize>) -> Vec<SegmentEnd> {
        let switches: BTreeSet<Dpid> = hops.iter().map(|&hop| self.path.hops[hop].dpid()).collect();
        switches.into_iter().map(SegmentEnd::Switch).collect()
    }

    /// The end that halves the run of unknown hops that leads to `last`.
    fn halfway_to(&self, last: usize) -> SegmentEnd {
        let mut unknown = vec![last];
        unknown.extend(
            self.path
                .ancestors(last)
                .take_while(|&hop| self.is_unknown(hop)),
        );
        // A switch that sent a wrong copy is most likely the faulty one, so it is tried first.
        let misrouting = unknown
            .iter()
            .find(|hop| self.misrouting_hops.contains(hop));
        let chosen = misrouting.unwrap_or(&unknown[unknown.len() / 2]);
        SegmentEnd::Depth(self.path.hops[*chosen].depth)
    }

    /// Takes in the results of the segments that [`Bisection::next_segments`] asked for.
    pub fn learn(&mut self, results: &[SegmentResult]) {
        for result in results {
            self.arrives.extend(result.arrivals.iter().copied());
            self.misrouting_hops.extend(&result.misrouting_hops);
        }
        // A probe that arrives at a hop has passed the hops before it, unless it was seen not to.
        for (hop, arrives) in self.arrives.clone() {
            if !arrives {
                continue;
            }
            for earlier in self
                .path
                .ancestors(hop)
                .take_while(|&hop| hop >= self.start)
            {
                self.arrives.entry(earlier).or_insert(true);
            }
        }
        // A hop that sent a wrong copy has failed, even if it sent the right copies too.
        for &hop in &self.misrouting_hops {
            for &child in &self.path.hops[hop].children {
                self.arrives.insert(child, false);
            }
        }
    }

    /// Whether some next hop is not known to get the probe from this one.
    fn is_suspect(&self, hop: usize) -> bool {
        let mut children = self.path.hops[hop].children.iter();
        children.any(|child| self.arrives.get(child) != Some(&true))
    }

    pub fn conclude(self) -> Conclusion<'a> {
        let hops = &self.path.hops;
        let mut conclusion = Conclusion {
            passed: Vec::new(),
            suspects: Vec::new(),
            rest: Vec::new(),
        };
        for hop in self.path.hops_from(self.start, |hop| self.is_suspect(hop)) {
            if hops[hop].is_last() {
                continue;
            }
            if !self.is_suspect(hop) {
                conclusion.passed.push(hop);
                continue;
            }
            conclusion.suspects.push(hop);
            for &child in &hops[hop].children {
                if !hops[child].is_last() {
                    conclusion
                        .rest
                        .push(Bisection::new(self.path_index, self.path, child));
                }
            }
        }
        conclusion
    }
}
