//! Hedge: in each round, catch rules close every link that the round's paths do not take.

use std::collections::BTreeSet;

use futures_util::future::try_join_all;

use crate::diagnose::Passing;
use crate::error::Result;
use crate::header::Cube;
use crate::plan::{self, Hedge, Segment};
use crate::sweep::links::{self, FlushFrame};
use crate::sweep::paths::segments::{CACHE_LAG, Marked, PathProber};
use crate::sweep::runtime::Role;

impl PathProber<'_> {
    pub async fn hedge(self, segments: &[Segment], sent: impl Fn(usize)) -> Result<Vec<Passing>> {
        let (network, markers) = (&self.input.network, &self.input.markers);
        let rounds = plan::rounds(network, markers, self.paths, segments);
        let mut passings = vec![Passing::default(); segments.len()];
        let values = rounds
            .iter()
            .flatten()
            .map(|hedge| markers.path_marker_count(hedge.marker_field))
            .min()
            .unwrap_or(1)
            .max(1);
        // Each round takes other markers than the last, of which a flow cache may still know.
        let mut turns = (0..values).cycle();
        for round in &rounds {
            let marked: Vec<(&Hedge, Cube)> = round
                .iter()
                .filter_map(|hedge| {
                    Some((
                        hedge,
                        markers.path_marker(turns.next()?, hedge.marker_field)?,
                    ))
                })
                .collect();
            let places: Vec<usize> = marked
                .iter()
                .flat_map(|(hedge, _)| hedge.segments.iter().copied())
                .collect();
            let probes: Vec<Marked> = marked
                .iter()
                .flat_map(|(hedge, marker)| {
                    hedge.segments.iter().map(move |&at| (segments[at], marker))
                })
                .collect();
            for (at, passing) in places.into_iter().zip(self.round(&marked, &probes).await?) {
                passings[at] = passing;
            }
            sent(probes.len());
        }
        Ok(passings)
    }

    async fn round(self, hedges: &[(&Hedge, Cube)], probes: &[Marked<'_>]) -> Result<Vec<Passing>> {
        let resources = self.resources;
        let network = &self.input.network;
        let rules = hedges
            .iter()
            .flat_map(|(hedge, marker)| hedge.catch_rules(network, marker));
        try_join_all(
            rules.map(|(dpid, rule)| resources.lease.require(dpid, Role::Path, vec![rule])),
        )
        .await?;
        tokio::time::sleep(CACHE_LAG).await;

        // No probe is sent until every catch rule has been shown to work.
        let mut catch_tests = self.catch_tests(hedges);
        let tested = links::flush(
            resources,
            network,
            &mut resources.batch(),
            catch_tests.clone(),
        )
        .await?;
        catch_tests.retain(|frame| !frame.leaves_by_closed_port(resources));
        let mut batch = resources.batch();
        let mut is_conclusive = false;
        if tested.lost.is_empty() {
            if !self.send(&mut batch, probes).await? {
                self.flush_paths(hedges, self.most_links(probes)).await?;
            }
            // Flush each exit link. Links keep order, so a misrouted probe is caught before these
            // frames return.
            is_conclusive = links::flush(resources, network, &mut batch, catch_tests)
                .await?
                .all_came_back();
        }
        resources.lease.remove_everywhere(Role::Path).await?;

        let mut results = Vec::new();
        for (frame, &probe) in probes.iter().enumerate() {
            let catches = if is_conclusive {
                batch.catches(frame)
            } else {
                &[]
            };
            results.push(self.judge(probe, catches));
        }
        Ok(results)
    }

    /// A catch test for each link on which these hedges catch their probes.
    fn catch_tests(self, hedges: &[(&Hedge, Cube)]) -> Vec<FlushFrame> {
        let network = &self.input.network;
        let mut frames = Vec::new();
        for (hedge, marker) in hedges {
            for (exit, entry) in hedge.catching_links(network) {
                if !self.resources.links.is_closed(exit)
                    && let Some(header) = plan::catch_test(network, marker, entry)
                {
                    frames.push(FlushFrame::OverLink {
                        exit,
                        entry,
                        header,
                    });
                }
            }
        }
        frames
    }

    /// Waits until any probe that is only late has met its catch rule, before that rule is removed.
    ///
    /// Each flush of all links shows that such a probe has gone one link further.
    async fn flush_paths(self, hedges: &[(&Hedge, Cube)], most_links: usize) -> Result<()> {
        let resources = self.resources;
        let network = &self.input.network;
        let all_links: BTreeSet<_> = hedges
            .iter()
            .flat_map(|(hedge, _)| hedge.links(network))
            .collect();
        let mut frames = Vec::new();
        for (exit, entry) in all_links {
            if resources.links.is_healthy(exit) {
                let header = resources.markers.link_probe(entry.port);
                frames.push(FlushFrame::OverLink {
                    exit,
                    entry,
                    header,
                });
            }
        }
        for _ in 0..most_links {
            links::flush(resources, network, &mut resources.batch(), frames.clone()).await?;
            frames.retain(|frame| !frame.leaves_by_closed_port(resources));
        }
        Ok(())
    }

    /// The most links that any of the probes crosses.
    fn most_links(self, probes: &[Marked]) -> usize {
        let mut most = 0;
        for (segment, _) in probes {
            let path = &self.paths[segment.path];
            let catching_hops = segment.hops(&self.input.network, path).catching;
            for hop in catching_hops {
                most = most.max(path.hops[hop].depth - path.hops[segment.start].depth);
            }
        }
        most
    }
}
