//! Sends segments by the Open method. Each switch catches a marker of its own, and a probe carries
//! the marker of the switch at which it should stop.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::try_join_all;

use super::sender::{CACHE_LAG, PathSender, SegmentProbe};
use crate::diagnose::SegmentResult;
use crate::error::Result;
use crate::model::Dpid;
use crate::plan::{MarkerField, Markers, Segment, SegmentEnd};
use crate::sweep::runtime::{Role, drain};

impl PathSender<'_> {
    /// Sends each segment once, and returns a result for each.
    pub async fn send_by_open(self, segments: &[Segment]) -> Result<Vec<SegmentResult>> {
        let catchers: BTreeSet<Dpid> = segments.iter().filter_map(catcher).collect();
        let marker_count = self.context.markers.path_marker_count(MarkerField::Dscp4);
        let mut results = vec![SegmentResult::default(); segments.len()];
        // If there are more switches than markers, it takes several rounds.
        for switches in Vec::from_iter(catchers).chunks(marker_count.max(1)) {
            self.open_round(switches, segments, &mut results).await?;
        }
        Ok(results)
    }

    /// Gives each of these switches a marker, and sends the segments that end at them.
    async fn open_round(
        self,
        switches: &[Dpid],
        segments: &[Segment],
        results: &mut [SegmentResult],
    ) -> Result<()> {
        let resources = self.resources;
        let mut catch_rules = BTreeMap::new();
        let mut probes = Vec::new();
        for (index, &segment) in segments.iter().enumerate() {
            let marker_field = self.paths[segment.path].marker_field;
            if let Some(dpid) = catcher(&segment)
                && let Some(number) = switches.iter().position(|&switch| switch == dpid)
                && let Some(marker) = self.context.markers.path_marker(number, marker_field)
            {
                catch_rules
                    .entry((dpid, marker_field))
                    .or_insert_with(|| Markers::catch_rule(marker.clone()));
                probes.push(SegmentProbe {
                    index,
                    segment,
                    marker,
                });
            }
        }
        let mut installations = Vec::new();
        for ((dpid, _), rule) in catch_rules {
            installations.push(
                resources
                    .temporary_rules
                    .require(dpid, Role::Path, vec![rule]),
            );
        }
        try_join_all(installations).await?;
        tokio::time::sleep(CACHE_LAG).await;

        let markers = probes.iter().map(|probe| probe.marker.clone());
        resources.undrained.lock().extend(markers);
        let mut batch = resources.batch();
        self.send(&mut batch, &probes).await?;
        let mut failed_markers = BTreeSet::new();
        for (frame, probe) in probes.iter().enumerate() {
            let result = self.result_of(probe, batch.catches(frame));
            if !result.has_passed() {
                failed_markers.insert(probe.marker.clone());
            }
            results[probe.index] = result;
        }
        // A probe that failed may be in a loop. Only a catch rule on every switch is sure to stop
        // it.
        let failed_markers = Vec::from_iter(failed_markers);
        drain::with_markers(
            resources,
            self.context.network,
            &failed_markers,
            drain::LONG,
        )
        .await?;
        resources
            .temporary_rules
            .remove_everywhere(Role::Path)
            .await?;
        self.progress.advance(probes.len());
        Ok(())
    }
}

/// The switch at which a segment's probe is caught.
fn catcher(segment: &Segment) -> Option<Dpid> {
    match segment.end {
        SegmentEnd::Switch(dpid) => Some(dpid),
        SegmentEnd::Depth(_) => None,
    }
}
