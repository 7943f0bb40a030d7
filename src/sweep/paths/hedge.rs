//! Hedge: in each round, catch rules close every link that the round's paths do not take.

use std::collections::BTreeSet;

use futures_util::future::try_join_all;

use crate::diagnose::Passing;
use crate::error::Result;
use crate::header::{Cube, Header};
use crate::model::Endpoint;
use crate::plan::{self, Hedge, Segment};
use crate::sweep::links;
use crate::sweep::paths::segments::{CACHE_LAG, Marked, PathProber};
use crate::sweep::runtime::lease::role;
use crate::sweep::runtime::packet_io::Batch;

const PROOF_ATTEMPTS: usize = 4;

impl PathProber<'_> {
    pub async fn hedge(self, segments: &[Segment], sent: impl Fn(usize)) -> Result<Vec<Passing>> {
        let (network, markers) = (&self.input.network, &self.input.markers);
        let rounds = plan::rounds(network, markers, self.paths, segments);
        let mut passings = vec![Passing::default(); segments.len()];
        let values = rounds
            .iter()
            .flatten()
            .map(|hedge| markers.path_markers(hedge.marker_field))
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
        let (resources, network) = (self.resources, &self.input.network);
        let rules = hedges
            .iter()
            .flat_map(|(hedge, marker)| hedge.catch_rules(network, marker));
        try_join_all(
            rules.map(|(dpid, rule)| resources.lease.require(dpid, role::PATH, vec![rule])),
        )
        .await?;
        tokio::time::sleep(CACHE_LAG).await;
        let catch_test = |marker, (near, far): (Endpoint, Endpoint)| {
            Some((near, plan::catch_test(network, marker, far)?))
        };
        let proofs = hedges.iter().flat_map(|(hedge, marker)| {
            hedge
                .exits(network)
                .filter_map(move |link| catch_test(marker, link))
        });
        let mut proofs: Vec<(Endpoint, Header)> = proofs
            .filter(|(near, _)| resources.links.skip_reason(*near).is_none())
            .collect();

        let mut batch = resources.packet_io.batch();
        // No probe is sent behind a hedge that has not been shown to catch it.
        let unproved = self
            .cross(&mut resources.packet_io.batch(), proofs.clone())
            .await;
        try_join_all(unproved.iter().filter_map(|&near| {
            Some(links::test(
                resources,
                network,
                near,
                network.destination(near).far_end()?,
            ))
        }))
        .await?;
        proofs.retain(|(near, _)| resources.links.skip_reason(*near).is_none());
        let mut is_closed = unproved
            .iter()
            .all(|&near| resources.links.skip_reason(near).is_some());
        if is_closed && !self.send(&mut batch, probes).await? {
            // A probe that is only late must meet its catch rule before that goes.
            let links: BTreeSet<_> = hedges
                .iter()
                .flat_map(|(hedge, _)| hedge.links(network))
                .filter(|(near, _)| resources.links.fault(*near).is_none())
                .collect();
            let beacons: Vec<_> = links
                .iter()
                .map(|(near, far)| (*near, resources.beacons.link_probe(far.port)))
                .collect();
            for _ in 0..self.depth(probes) {
                self.cross(&mut resources.packet_io.batch(), beacons.clone())
                    .await;
            }
        }
        // Any stray is one link ahead of these.
        is_closed = is_closed && self.cross(&mut batch, proofs).await.is_empty();
        resources.lease.withdraw_everywhere(role::PATH).await?;
        Ok(probes
            .iter()
            .enumerate()
            .map(|(at, &probe)| {
                self.judge(
                    probe,
                    batch
                        .catches
                        .get(at)
                        .filter(|_| is_closed)
                        .map_or(&[], Vec::as_slice),
                )
            })
            .collect())
    }

    /// The most links that any of the probes crosses.
    fn depth(self, probes: &[Marked]) -> usize {
        let depth = |(segment, _): &Marked| {
            let path = &self.paths[segment.path];
            segment
                .hops(&self.input.network, path)
                .1
                .into_iter()
                .map(|at| path.hops[at].depth - path.hops[segment.root].depth)
                .max()
        };
        probes.iter().filter_map(depth).max().unwrap_or(0)
    }

    /// Sends each frame out of its port until a catch rule returns it. Returns the ports from which none came.
    async fn cross(
        self,
        batch: &mut Batch<'_>,
        mut frames: Vec<(Endpoint, Header)>,
    ) -> Vec<Endpoint> {
        for attempt in 0..PROOF_ATTEMPTS {
            let mut sent = Vec::new();
            for (near, header) in &frames {
                let mut places = Vec::new();
                for _ in 0..1 << (2 * attempt) {
                    places.push(batch.emit(near.dpid, near.port, header, 0).await);
                }
                sent.push(places);
            }
            let since = tokio::time::Instant::now();
            for (frame, places) in std::mem::take(&mut frames).into_iter().zip(sent) {
                if !batch.wait_for_any(&places, since).await {
                    frames.push(frame);
                }
            }
        }
        frames.into_iter().map(|(near, _)| near).collect()
    }
}
