//! Sends segments by the Hedge method. In each round, catch rules are installed on every link that
//! leaves the round's segments, so a misrouted probe is caught at once and can never circulate.

use std::collections::BTreeSet;

use futures_util::future::try_join_all;

use super::sender::{CACHE_LAG, PathSender, SegmentProbe};
use crate::diagnose::SegmentResult;
use crate::error::Result;
use crate::header::Cube;
use crate::plan::{self, Hedge, Segment};
use crate::sweep::links::{self, FlushFrame};
use crate::sweep::runtime::Role;

/// A hedge, with the marker that it catches in this round.
struct MarkedHedge<'a> {
    hedge: &'a Hedge,
    marker: Cube,
}

impl PathSender<'_> {
    /// Sends each segment once, and returns a result for each.
    pub async fn send_by_hedge(self, segments: &[Segment]) -> Result<Vec<SegmentResult>> {
        let markers = self.context.markers;
        let rounds = plan::rounds(self.context.network, markers, self.paths, segments);
        let marker_counts = rounds
            .iter()
            .flatten()
            .map(|hedge| markers.path_marker_count(hedge.marker_field));
        let marker_count = marker_counts.min().unwrap_or(0).max(1);
        // Each round takes the next markers, since a flow cache may still know those of the last.
        let mut marker_numbers = (0..marker_count).cycle();

        let mut results = vec![SegmentResult::default(); segments.len()];
        for round in &rounds {
            let mut hedges = Vec::new();
            let mut probes = Vec::new();
            for (hedge, number) in round.iter().zip(&mut marker_numbers) {
                let Some(marker) = markers.path_marker(number, hedge.marker_field) else {
                    continue;
                };
                for &index in &hedge.segments {
                    probes.push(SegmentProbe {
                        index,
                        segment: segments[index],
                        marker: marker.clone(),
                    });
                }
                hedges.push(MarkedHedge { hedge, marker });
            }
            for (probe, result) in probes.iter().zip(self.hedge_round(&hedges, &probes).await?) {
                results[probe.index] = result;
            }
            self.progress.advance(probes.len());
        }
        Ok(results)
    }

    /// Installs the hedges, sends the probes, and removes the hedges.
    async fn hedge_round(
        self,
        hedges: &[MarkedHedge<'_>],
        probes: &[SegmentProbe],
    ) -> Result<Vec<SegmentResult>> {
        let resources = self.resources;
        let network = self.context.network;
        let mut installations = Vec::new();
        for MarkedHedge { hedge, marker } in hedges {
            for (dpid, rule) in hedge.catch_rules(network, marker) {
                installations.push(
                    resources
                        .temporary_rules
                        .require(dpid, Role::Path, vec![rule]),
                );
            }
        }
        try_join_all(installations).await?;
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
            let flushed = links::flush(resources, network, &mut batch, catch_tests).await?;
            is_conclusive = flushed.all_came_back();
        }
        resources
            .temporary_rules
            .remove_everywhere(Role::Path)
            .await?;

        // If a flush failed, a misrouted copy may have gone unseen. Every probe then counts as
        // lost.
        let mut results = Vec::new();
        for (frame, probe) in probes.iter().enumerate() {
            let catches = if is_conclusive {
                batch.catches(frame)
            } else {
                &[]
            };
            results.push(self.result_of(probe, catches));
        }
        Ok(results)
    }

    /// A catch test for each link on which these hedges catch their probes.
    fn catch_tests(self, hedges: &[MarkedHedge]) -> Vec<FlushFrame> {
        let network = self.context.network;
        let mut frames = Vec::new();
        for MarkedHedge { hedge, marker } in hedges {
            for (exit, entry) in hedge.catching_links(network) {
                if !self.resources.links.is_closed(exit)
                    && let Some(header) = plan::catch_test(self.context, marker, entry)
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
    async fn flush_paths(self, hedges: &[MarkedHedge<'_>], most_links: usize) -> Result<()> {
        let resources = self.resources;
        let network = self.context.network;
        let mut all_links = BTreeSet::new();
        for marked in hedges {
            all_links.extend(marked.hedge.links(network));
        }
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
    fn most_links(self, probes: &[SegmentProbe]) -> usize {
        let mut most = 0;
        for SegmentProbe { segment, .. } in probes {
            let path = &self.paths[segment.path];
            for hop in segment.hops(self.context.network, path).catching {
                most = most.max(path.hops[hop].depth - path.hops[segment.start].depth);
            }
        }
        most
    }
}
