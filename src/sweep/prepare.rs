//! The first half of an attempt: locks the switches, finds and tests the links, reads the tables,
//! and chooses the markers.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures_util::future::try_join_all;

use super::attempt::{Attempt, Stopwatch};
use super::links::{self, LinkSearch};
use super::plan_input::PlanInput;
use super::runtime::lock;
use super::{cache_split, injection, two_tags};
use crate::error::Result;
use crate::model::{Dpid, Endpoint, Network};
use crate::plan::{Markers, Method, Reason};

impl Attempt<'_> {
    /// Finds out all that planning needs. Links and tables are added to `network` as they become
    /// known, so that the caller has them even if this fails.
    pub async fn prepare(
        &self,
        network: &mut Network,
        stopwatch: &mut Stopwatch,
    ) -> Result<Arc<PlanInput>> {
        let resources = self.resources;
        let options = self.options;
        self.partial.lock().has_links =
            !options.prior.links.is_empty() || !self.live.listed_links.is_empty();
        // Until the links are known, any switch may turn out to be a neighbour.
        let mut to_lock: BTreeSet<Dpid> = network.switches.keys().copied().collect();
        if !self.live.listed_links.is_empty() {
            to_lock = &to_lock & &self.involved_switches(&self.live.listed_topology());
        }
        let mut taken_markers = lock::acquire(resources, &to_lock, self.progress).await?;
        taken_markers.extend_from_slice(self.markers_in_use);

        self.progress.begin("testing links", 0);
        injection::test(self.live, resources, network, &to_lock).await?;
        cache_split::install(resources, network, &to_lock).await?;
        let ports_on_found_links = self.find_links(network, &to_lock).await?;
        self.lock_only_involved(network).await?;
        self.partial.lock().has_links = true;
        stopwatch.charge(|times| &mut times.install);

        self.progress.begin("reading tables", 0);
        let has_all_tables = self.read_tables(network).await?;
        stopwatch.charge(|times| &mut times.fetch);

        self.progress.begin("testing links", 0);
        let other_ports = &self.target_ports_and_far_ends(network) - &ports_on_found_links;
        links::mark_blocked_ports(resources, network, &other_ports, options.plan.no_edge).await?;
        let suspect_links = &options.prior.suspect_links;
        links::check_all(
            resources,
            network,
            self.targets,
            options.plan.thorough,
            suspect_links,
        )
        .await?;
        let reads_two_tags =
            two_tags::switches_that_parse_them(resources, network, self.targets).await?;
        stopwatch.charge(|times| &mut times.install);

        let mut plan_options = options.plan.clone();
        if self
            .targets
            .iter()
            .any(|dpid| !network.switches[dpid].abilities.has_ofpp_table)
        {
            plan_options.by_neighbour = true;
            plan_options.method = Method::Rule;
        }
        let run_id = resources.run_id();
        Ok(Arc::new(PlanInput {
            markers: Markers::new(network, self.targets, &options.dscp, &taken_markers, run_id),
            network: network.clone(),
            options: plan_options,
            closed: resources.links.closed_ports(),
            reads_two_tags,
            has_all_tables,
        }))
    }

    /// Adds the links that link probes find. A dead link cannot be found that way, so it then adds
    /// the links that are listed, and those that the intent and earlier sweeps know of. Returns the
    /// ports on the links that were found.
    async fn find_links(
        &self,
        network: &mut Network,
        locked: &BTreeSet<Dpid>,
    ) -> Result<BTreeSet<Endpoint>> {
        let listed = &self.live.listed_links;
        let mut known = listed.clone();
        if let Some(intent) = &self.options.intent {
            known.extend(intent.network.links());
        }
        // With `--no-edge`, link probes go out of possible edge ports only if they must.
        let only_listed = self.options.plan.no_edge && !known.is_empty();
        known.extend(&self.options.prior.links);
        known.extend(self.links_to_failed);
        for &(a, b) in &known {
            self.close_if_far_switch_is_absent(network, a, b);
            self.close_if_far_switch_is_absent(network, b, a);
        }
        let all = network.dpids();
        // Nothing has shown yet that the rules of a switch without `OFPP_TABLE` work.
        let mut may_not_catch = locked.clone();
        may_not_catch.retain(|dpid| !network.switches[dpid].abilities.has_ofpp_table);
        if !only_listed {
            // An unknown link may lead to any switch. A silent one must not fail the sweep.
            let without = links::install_link_probe_rules(self.resources, &(&all - locked)).await;
            may_not_catch.extend(without.refused);
        }
        let switches = if listed.is_empty() {
            &all
        } else {
            self.targets
        };
        let search = LinkSearch {
            switches,
            may_not_catch: &may_not_catch,
            listed,
            only_listed,
        };
        links::discover(self.resources, network, &search).await?;
        let ports_on_found_links = network.links().flat_map(|(a, b)| [a, b]).collect();
        for (a, b) in known {
            network.connect_if_unlinked(a, b);
        }
        Ok(ports_on_found_links)
    }

    /// The ports of the targets, and those at the far ends of their links.
    fn target_ports_and_far_ends(&self, network: &Network) -> BTreeSet<Endpoint> {
        let mut ports = BTreeSet::new();
        for &dpid in self.targets {
            ports.extend(
                network.switches[&dpid]
                    .ports
                    .keys()
                    .map(|&port| Endpoint { dpid, port }),
            );
            ports.extend(network.links_of(dpid).map(|(_, far)| far));
        }
        ports
    }

    /// Keeps probes off a link to a switch that has no catch rules, because it is not connected.
    fn close_if_far_switch_is_absent(&self, network: &Network, near: Endpoint, far: Endpoint) {
        if network.is_unlinked_port(near) && !network.switches.contains_key(&far.dpid) {
            let detail = format!(
                "port {} leads to switch {}, which is not connected or has failed",
                near.port, far.dpid
            );
            self.resources
                .links
                .close(near, Reason::NoMarker.because(detail));
        }
    }

    /// Now that the links are known, leaves a link probe rule on just the involved switches.
    async fn lock_only_involved(&self, network: &Network) -> Result<()> {
        let resources = self.resources;
        let involved = self.involved_switches(network);
        resources
            .temporary_rules
            .release(|dpid| !involved.contains(&dpid))
            .await;
        try_join_all(
            involved
                .iter()
                .map(|&dpid| resources.install_link_probe_rule(dpid)),
        )
        .await?;
        Ok(())
    }

    /// Reads the tables into `network`. Returns whether those of every switch were read.
    async fn read_tables(&self, network: &mut Network) -> Result<bool> {
        let involved = self.involved_switches(network);
        self.live.read_tables(network, &involved).await?;
        // The other switches' tables are needed only to find loops and the effects of faults, so a
        // failure there must not fail the sweep.
        let others = &network.dpids() - &involved;
        let read = self.live.read_tables_over_openflow(network, &others).await;
        if let Err(error) = &read {
            tracing::warn!("{error}");
        }
        Ok(read.is_ok())
    }
}
