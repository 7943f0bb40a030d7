//! Open: each switch catches a marker of its own, and a probe is marked for where it should stop.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::try_join_all;

use crate::diagnose::Passing;
use crate::error::Result;
use crate::header::Cube;
use crate::model::Dpid;
use crate::plan::{MarkerField, Markers, Segment, SegmentEnd};
use crate::sweep::paths::segments::{CACHE_LAG, Marked, PathProber};
use crate::sweep::runtime::Role;
use crate::sweep::runtime::drain;

impl PathProber<'_> {
    /// With more switches than markers, the switches take turns.
    pub async fn open(self, segments: &[Segment], sent: impl Fn(usize)) -> Result<Vec<Passing>> {
        let (resources, markers) = (self.resources, &self.input.markers);
        let target = |segment: &Segment| {
            if let SegmentEnd::Switch(dpid) = segment.end {
                Some((dpid, self.paths[segment.path].marker_field))
            } else {
                None
            }
        };
        let switches = Vec::from_iter(
            segments
                .iter()
                .filter_map(target)
                .map(|(dpid, _)| dpid)
                .collect::<BTreeSet<Dpid>>(),
        );
        let mut passings = vec![Passing::default(); segments.len()];
        for turn in switches.chunks(markers.path_marker_count(MarkerField::Dscp4).max(1)) {
            let marker = |(dpid, marker_field)| {
                Some((
                    (dpid, marker_field),
                    markers
                        .path_marker(turn.iter().position(|&other| other == dpid)?, marker_field)?,
                ))
            };
            let own: BTreeMap<(Dpid, MarkerField), Cube> = segments
                .iter()
                .filter_map(target)
                .filter_map(marker)
                .collect();
            try_join_all(own.iter().map(|(&(dpid, _), marker)| {
                resources
                    .lease
                    .require(dpid, Role::Path, vec![Markers::catch_rule(marker.clone())])
            }))
            .await?;
            tokio::time::sleep(CACHE_LAG).await;

            let (places, probes): (Vec<usize>, Vec<Marked>) = segments
                .iter()
                .enumerate()
                .filter_map(|(at, segment)| Some((at, (*segment, own.get(&target(segment)?)?))))
                .unzip();
            resources.undrained.lock().extend(own.values().cloned());
            let (mut batch, mut astray) = (resources.batch(), BTreeSet::new());
            self.send(&mut batch, &probes).await?;
            for ((at, probe), catches) in places
                .into_iter()
                .zip(&probes)
                .zip((0..).map(|frame| batch.catches(frame)))
            {
                passings[at] = self.judge(*probe, catches);
                astray.extend((!passings[at].is_sound()).then(|| probe.1.clone()));
            }
            // Nothing but a catch rule on every switch stops a probe that has got into a loop.
            drain::markers(
                resources,
                &self.input.network,
                &Vec::from_iter(astray),
                drain::LONG,
            )
            .await?;
            resources.lease.remove_everywhere(Role::Path).await?;
            sent(probes.len());
        }
        Ok(passings)
    }
}
