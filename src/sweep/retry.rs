//! Runs attempts, and cleans up after each one however it ends.
//!
//! If real traffic turns out to carry a marker, a catch rule takes that traffic. This is called a
//! clash. The attempt is then stopped at once, and the next one uses other markers.
//!
//! There is also another attempt if a switch turns out to behave differently than was predicted.
//! That one plans with what has been learned.

use std::collections::BTreeSet;
use std::pin::Pin;

use parking_lot::Mutex;

use super::attempt::{Attempt, PartialResult};
use super::runtime::{RunResources, drain};
use super::{Options, Progress, links};
use crate::control::LiveNetwork;
use crate::diagnose::BehaviourEvidence;
use crate::error::{Error, Result};
use crate::header::Cube;
use crate::model::{Dpid, Endpoint, Network};
use crate::plan::Method;

/// After this many clashes, probes are marked by their addresses and no longer by DSCP values.
const MAX_DSCP_CLASHES: usize = 2;
const MAX_CLASHES: usize = 5;
/// The most times that a run is repeated to plan with the switches' real behaviour.
const MAX_REPLANS: usize = 3;

/// What one attempt passes on to the next.
pub(super) struct Attempts<'a> {
    live: &'a LiveNetwork,
    options: &'a Options,
    progress: &'a Progress,
    /// The network's switches and links, without the switches that have failed.
    topology: Network,
    links_to_failed: Vec<(Endpoint, Endpoint)>,
    markers_in_use: Vec<Cube>,
    clashes: usize,
    replans: usize,
    /// The ways in which switches were seen to differ from the model.
    pub differences: Vec<(Dpid, BehaviourEvidence)>,
    /// Remarks for the user from the clean-ups.
    pub notes: Vec<String>,
}

/// An attempt that failed or was interrupted, with what it had learned by then.
pub(super) struct Aborted {
    pub error: Error,
    pub network: Network,
    pub partial: PartialResult,
}

impl<'a> Attempts<'a> {
    pub fn new(live: &'a LiveNetwork, options: &'a Options, progress: &'a Progress) -> Self {
        Attempts {
            live,
            options,
            progress,
            topology: live.topology.clone(),
            links_to_failed: Vec::new(),
            markers_in_use: Vec::new(),
            clashes: 0,
            replans: 0,
            differences: Vec::new(),
            notes: Vec::new(),
        }
    }

    /// Leaves a switch out of all further attempts. No probe will be sent over any link that it has
    /// in `network`.
    pub fn leave_out(&mut self, dpid: Dpid, network: &Network) {
        self.links_to_failed.extend(network.links_from(dpid));
        self.links_to_failed.extend(self.topology.links_from(dpid));
        self.topology.remove(dpid);
    }

    /// Takes in what an attempt has shown of the switches. Returns whether to plan again.
    fn learn(&mut self, mut differences: Vec<(Dpid, BehaviourEvidence)>) -> bool {
        let plans_again = self.replans < MAX_REPLANS
            && differences
                .iter()
                .any(|(_, difference)| difference.changes_predictions());
        if plans_again {
            self.replans += 1;
            // What could not be explained will either be seen again, or be explained by then.
            differences.retain(|(_, difference)| !difference.behaviours.is_empty());
        }
        for (dpid, difference) in &differences {
            if let Some(switch) = self.topology.switches.get_mut(dpid) {
                switch.behaviours.extend(&difference.behaviours);
            }
        }
        self.differences.extend(differences);
        plans_again
    }

    /// Runs `work` until it ends or `stop` does, and starts it again after each clash.
    pub async fn run<T>(
        &mut self,
        targets: &BTreeSet<Dpid>,
        mut stop: Pin<&mut impl Future<Output = ()>>,
        work: impl AsyncFn(&Attempt<'_>, &mut Network) -> Result<T>,
    ) -> Result<T, Box<Aborted>> {
        loop {
            let mut options = self.options.clone();
            if self.clashes >= MAX_DSCP_CLASHES {
                options.dscp.clear();
            }
            let resources = RunResources::new(&self.live.session, options.lease, options.rate);
            let partial = Mutex::default();
            let mut network = self.topology.clone();
            let attempt = Attempt {
                live: self.live,
                resources: &resources,
                targets,
                options: &options,
                progress: self.progress,
                links_to_failed: &self.links_to_failed,
                markers_in_use: &self.markers_in_use,
                partial: &partial,
            };
            // `None` stands for a clash.
            let outcome = tokio::select! {
                outcome = work(&attempt, &mut network) => Some(outcome),
                () = resources.packet_io.real_traffic_caught() => None,
                error = resources.renewal_failure() => Some(Err(error)),
                () = &mut stop => Some(Err(Error::Interrupted)),
            };

            self.progress.begin("cleaning up", 0);
            if !matches!(outcome, Some(Ok(_))) {
                catch_probes_in_flight(&resources, &network, targets, options.plan.method).await;
            }
            let clean_up = resources.clean_up(&network).await;
            self.notes.extend(clean_up.notes);
            self.markers_in_use.extend(clean_up.markers_in_use);

            let error = match outcome {
                Some(Ok(result)) => {
                    if self.learn(partial.into_inner().differences) {
                        continue;
                    }
                    return Ok(result);
                }
                Some(Err(error)) => error,
                None => {
                    self.clashes += 1;
                    if self.clashes < MAX_CLASHES {
                        continue;
                    }
                    Error::network("real traffic carries every marker that was tried")
                }
            };
            let partial = partial.into_inner();
            return Err(Box::new(Aborted {
                error,
                network,
                partial,
            }));
        }
    }
}

/// Waits until the probes of an attempt that was stopped have been caught. If the catch rules were
/// removed before that, those probes would travel on.
async fn catch_probes_in_flight(
    resources: &RunResources,
    network: &Network,
    targets: &BTreeSet<Dpid>,
    method: Method,
) {
    links::flush_before_stopping(resources, network, targets).await;
    if method == Method::Hedge {
        // Hedge's probes may still be many links away from their catch rules.
        tokio::time::sleep(drain::LONG).await;
    }
    if let Err(error) = drain::pending_markers(resources, network, drain::LONG).await {
        tracing::warn!("a probe may still circulate, until `ofprobe clean` has run: {error}");
    }
}
