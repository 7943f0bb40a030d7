//! Open: each switch catches a marker of its own, and a probe is marked for where it should stop.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::try_join_all;

use super::drain;
use super::lease::role;
use super::legs::{CACHE_LAG, Course, Marked};
use crate::diagnose::Passing;
use crate::error::Result;
use crate::header::Cube;
use crate::model::Dpid;
use crate::plan::{End, Family, Leg, Markers};

impl Course<'_> {
    /// With more switches than markers, the switches take turns.
    pub async fn open(self, legs: &[Leg], sent: impl Fn(usize)) -> Result<Vec<Passing>> {
        let (rig, markers) = (self.rig, &self.scene.markers);
        let target =
            |leg: &Leg| if let End::Switch(dpid) = leg.end { Some((dpid, self.paths[leg.path].family)) } else { None };
        let switches = Vec::from_iter(legs.iter().filter_map(target).map(|(dpid, _)| dpid).collect::<BTreeSet<Dpid>>());
        let mut passings = vec![Passing::default(); legs.len()];
        for turn in switches.chunks(markers.path_markers(Family::Dscp4).max(1)) {
            let marker = |(dpid, family)| {
                Some(((dpid, family), markers.path_marker(turn.iter().position(|&other| other == dpid)?, family)?))
            };
            let own: BTreeMap<(Dpid, Family), Cube> = legs.iter().filter_map(target).filter_map(marker).collect();
            try_join_all(own.iter().map(|(&(dpid, _), marker)| {
                rig.lease.require(dpid, role::PATH, vec![Markers::catching(marker.clone())])
            }))
            .await?;
            tokio::time::sleep(CACHE_LAG).await;

            let (places, probes): (Vec<usize>, Vec<Marked>) =
                legs.iter().enumerate().filter_map(|(at, leg)| Some((at, (*leg, own.get(&target(leg)?)?)))).unzip();
            rig.at_large.lock().extend(own.values().cloned());
            let (mut volley, mut astray) = (rig.courier.volley(), BTreeSet::new());
            self.send(&mut volley, &probes).await?;
            for ((at, probe), catches) in places.into_iter().zip(&probes).zip(&volley.catches) {
                passings[at] = self.judge(*probe, catches);
                astray.extend((!passings[at].is_sound()).then(|| probe.1.clone()));
            }
            // Nothing but a catch rule on every switch stops a probe that has got into a loop.
            drain::markers(rig, &self.scene.network, Vec::from_iter(astray), drain::THOROUGHLY).await?;
            rig.lease.withdraw_everywhere(role::PATH).await?;
            sent(probes.len());
        }
        Ok(passings)
    }
}
