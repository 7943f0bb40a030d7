//! Experiments on one switch: probes go in, and caught copies and counter rises come out.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::try_join_all;

use crate::diagnose::{BurstTest, Exit, ExpectedCounts, Observation, Observer, ProbeSend};
use crate::error::Result;
use crate::header::{Header, frame};
use crate::model::{Endpoint, PortNo, Switch};
use crate::plan::{MarkerField, Planner, Probe, Reason, SkipReason};
use crate::sweep::PlanInput;
use crate::sweep::RunResources;
use crate::sweep::links;
use crate::sweep::runtime::Catch;
use crate::sweep::runtime::Role;
use crate::sweep::switch::counters::Counters;
use crate::sweep::switch::flush::Way;

/// Probes in flight from one switch. Open vSwitch drops what exceeds 100 frames on a port.
const MAX_WINDOW: usize = 64;
const MIN_WINDOW: usize = 4;

/// How far a queue or a slow path may delay a copy behind the frames that were sent after it.
const REORDERING: std::time::Duration = std::time::Duration::from_millis(25);

/// How often an experiment that lost frames is repeated.
pub(crate) const ATTEMPTS: usize = 5;

pub(crate) struct SwitchProber<'a> {
    pub resources: &'a RunResources,
    pub input: &'a PlanInput,
    pub switch: &'a Switch,
    pub observer: Observer<'a>,
    pub counters: Counters<'a>,
    /// For each link and marker in use, the frame that its catch rule is sure to take.
    pub proofs: BTreeMap<(PortNo, MarkerField), Header>,
    armed: BTreeSet<MarkerField>,
    window: usize,
}

impl<'a> SwitchProber<'a> {
    pub async fn new(
        resources: &'a RunResources,
        input: &'a PlanInput,
        switch: &'a Switch,
    ) -> Result<SwitchProber<'a>> {
        let observer = Observer {
            network: &input.network,
            dpid: switch.dpid,
            controller_id: resources.session.controller_id(switch.dpid),
        };
        let ((), counters) = tokio::try_join!(
            resources.lease.require(
                switch.dpid,
                Role::Sentinel,
                vec![resources.markers.sentinel_rule()]
            ),
            Counters::start(resources, observer, switch)
        )?;
        Ok(SwitchProber {
            resources,
            input,
            switch,
            observer,
            counters,
            proofs: BTreeMap::new(),
            armed: BTreeSet::new(),
            window: MAX_WINDOW,
        })
    }

    pub fn planner(&self) -> Planner<'a> {
        Planner::new(self.input.context(), self.switch)
    }

    pub fn end(&self, port: PortNo) -> Endpoint {
        Endpoint {
            dpid: self.switch.dpid,
            port,
        }
    }

    /// Installs the neighbours' catch rules for these markers, and proves each over its link.
    pub async fn arm(
        &mut self,
        marker_fields: impl IntoIterator<Item = MarkerField>,
    ) -> Result<()> {
        let new: Vec<MarkerField> = marker_fields
            .into_iter()
            .filter(|&marker_field| self.armed.insert(marker_field))
            .collect();
        if new.is_empty() {
            return Ok(());
        }
        let (resources, input, dpid) = (self.resources, self.input, self.switch.dpid);
        let rules = new.iter().flat_map(|&marker_field| {
            input
                .markers
                .catch_rules(&input.network, dpid, marker_field)
        });
        try_join_all(
            rules.map(|(neighbour, rule)| {
                resources.lease.require(neighbour, Role::Catch, vec![rule])
            }),
        )
        .await?;
        let planner = self.planner();
        for (port, far) in input.network.links_of(dpid) {
            self.proofs.extend(new.iter().filter_map(|&marker_field| {
                Some(((port, marker_field), planner.catch_test(marker_field, far)?))
            }));
        }
        let ways = self.ways(|_, marker_field| new.contains(&marker_field));
        let _room = resources.packet_io.reserve(ways.len()).await;
        self.flush(&mut resources.batch(), ways).await.map(drop)
    }

    fn ways(&self, wanted: impl Fn(PortNo, MarkerField) -> bool) -> Vec<Way> {
        let open = self.proofs.keys().filter(|&&(port, marker_field)| {
            wanted(port, marker_field) && self.resources.links.why_closed(self.end(port)).is_none()
        });
        open.map(|&(port, marker_field)| Way::Out(port, marker_field))
            .chain([Way::Tables])
            .collect()
    }

    /// Why this probe can no longer be sent, or judged.
    pub fn excuse(&self, probe: &Probe) -> Option<SkipReason> {
        if self.counters.is_stale(probe) {
            return Some(
                Reason::Changed.because("it, or a rule that overlaps it, changed during the sweep"),
            );
        }
        probe
            .expected
            .iter()
            .flat_map(|trace| &trace.emissions)
            .find_map(|copy| self.resources.links.why_closed(self.end(copy.port)))
    }

    /// Sends the shots, and returns all that came back. No copy is still under way by then.
    pub async fn fire(
        &mut self,
        sends: &[ProbeSend<'_>],
        sent: impl Fn(usize),
    ) -> Result<(Vec<Vec<Catch>>, bool)> {
        let marker_fields: BTreeSet<MarkerField> =
            sends.iter().map(|send| send.probe.marker_field).collect();
        self.arm(
            sends
                .iter()
                .filter(|send| send.probe.needs_catching)
                .map(|send| send.probe.marker_field),
        )
        .await?;
        let (resources, dpid) = (self.resources, self.switch.dpid);
        let mut batch = resources.batch();
        let (mut places, mut undisturbed, mut rest) = (Vec::new(), true, sends);
        while !rest.is_empty() {
            let chunk;
            // A link that brings probes in also carries the copies of the neighbour's own.
            (chunk, rest) = rest.split_at(
                (self.window >> usize::from(self.input.options.by_neighbour)).min(rest.len()),
            );
            let copies = chunk.iter().flat_map(|send| {
                send.probe
                    .trace()
                    .emissions
                    .iter()
                    .map(|copy| (copy.port, send.probe.marker_field))
            });
            let used: Vec<(PortNo, MarkerField)> =
                copies.filter(|way| self.proofs.contains_key(way)).collect();
            // In the end every link is flushed, since a stray copy may be on any of them.
            let ways = self.ways(|port, marker_field| {
                if rest.is_empty() {
                    marker_fields.contains(&marker_field)
                } else {
                    used.contains(&(port, marker_field))
                }
            });
            let _room = resources
                .packet_io
                .reserve(chunk.len().max(used.len()) + ways.len())
                .await;
            let (mut entrances, spacing) = (BTreeSet::new(), resources.packet_io.pacer.interval());
            for ProbeSend { probe, payload } in chunk {
                self.check_leases()?;
                places.push(
                    match resources.sender_for(
                        self.input.context(),
                        Endpoint {
                            dpid,
                            port: probe.in_port(),
                        },
                    ) {
                        Some(far) => {
                            entrances.insert(Way::In(probe.in_port(), far));
                            batch.output(far, &probe.header, *payload).await
                        }
                        None => batch.inject(dpid, &probe.header, *payload).await,
                    },
                );
            }
            self.counters.recirculated |= chunk.iter().any(|send| send.probe.recirculates());
            self.counters
                .sent_over(entrances.iter().find_map(Way::entrance));
            // The links out can be flushed only once the probes are in.
            let first_try = self.flush(&mut batch, Vec::from_iter(entrances)).await?
                & self.flush(&mut batch, ways).await?;
            self.window = if first_try {
                (self.window + MIN_WINDOW).min(MAX_WINDOW)
            } else {
                (self.window / 2).max(MIN_WINDOW)
            };
            let lacking = places[places.len() - chunk.len()..]
                .iter()
                .zip(chunk)
                .filter(|&(&place, send)| {
                    batch.catches(place).is_empty()
                        && send
                            .probe
                            .trace()
                            .emissions
                            .iter()
                            .any(|copy| self.observer.sees(copy))
                });
            if !first_try && lacking.count() >= MIN_WINDOW.max(chunk.len() / 4) {
                resources.packet_io.pacer.slow_down(spacing);
            }
            undisturbed &= first_try;
            sent(chunk.len());
        }
        let fewest = |send: &ProbeSend| {
            send.probe
                .expected
                .iter()
                .map(|trace| {
                    trace
                        .emissions
                        .iter()
                        .filter(|copy| self.observer.sees(copy))
                        .count()
                })
                .min()
        };
        let owed: Vec<(usize, usize)> = places
            .iter()
            .zip(sends)
            .map(|(&place, send)| (place, fewest(send).unwrap_or(0)))
            .collect();
        batch.wait_for_copies(&owed, REORDERING).await;
        Ok((
            places
                .into_iter()
                .map(|place| batch.catches(place).to_vec())
                .collect(),
            undisturbed,
        ))
    }

    pub fn check_leases(&self) -> Result<()> {
        let neighbours = self
            .input
            .network
            .links_of(self.switch.dpid)
            .map(|(_, far)| far.dpid);
        neighbours
            .chain([self.switch.dpid])
            .try_for_each(|dpid| self.resources.lease.check(dpid))
    }

    /// The port by which a caught copy left this switch. `None` for a packet-in that is no copy.
    fn exit(&self, Catch { dpid, packet }: &Catch) -> Option<Exit> {
        let is_local = *dpid == self.switch.dpid && Role::of(packet.cookie) != Some(Role::Catch);
        let near = self
            .input
            .network
            .origin(Endpoint {
                dpid: *dpid,
                port: packet.in_port,
            })
            .filter(|near| near.dpid == self.switch.dpid);
        // Some switches are set to send table misses to the controller, with no rule to say so.
        let port = if is_local {
            (!packet.unmatched).then_some(PortNo::CONTROLLER)
        } else {
            near.map(|near| near.port)
        };
        // Switches differ on whether a flood includes a port that is down.
        let port = port.filter(|&port| port == PortNo::CONTROLLER || self.switch.is_up(port));
        Some(Exit {
            port: port?,
            header: Some(frame::parse(&packet.frame)),
        })
    }

    pub async fn run(
        &mut self,
        sends: &[ProbeSend<'_>],
        sent: impl Fn(usize),
    ) -> Result<Observation> {
        let (catches, undisturbed) = self.fire(sends, sent).await?;
        let expected = ExpectedCounts::of(
            self.observer,
            sends.iter().map(|send| (send.probe.trace(), send.payload)),
        );
        let (rules, ports) = self.counters.settle(&expected).await?;
        let catches = catches
            .iter()
            .map(|caught| caught.iter().filter_map(|catch| self.exit(catch)).collect())
            .collect();
        Ok(Observation {
            catches,
            rules,
            ports,
            undisturbed,
        })
    }

    /// Sends one probe alone, in bursts. `None` if the network was never quiet enough to tell.
    pub async fn burst_test(&mut self, probe: &Probe) -> Result<Option<BurstTest<'a>>> {
        for _ in 0..ATTEMPTS {
            let burst_test = self.bursts(probe).await?;
            if burst_test
                .as_ref()
                .is_none_or(|burst_test| !burst_test.is_blurred(self.switch, probe))
            {
                return Ok(burst_test);
            }
        }
        Ok(None)
    }

    async fn bursts(&mut self, probe: &Probe) -> Result<Option<BurstTest<'a>>> {
        // What was sent since the last reading must not count towards the first burst.
        self.counters.settle(&ExpectedCounts::default()).await?;
        let mut bursts = Vec::new();
        'bursts: for size in BurstTest::BURSTS {
            for _ in 0..ATTEMPTS {
                if self.excuse(probe).is_some() {
                    return Ok(None);
                }
                let outcome = self
                    .run(
                        &vec![
                            ProbeSend {
                                probe,
                                payload: BurstTest::PAYLOAD
                            };
                            size
                        ],
                        drop,
                    )
                    .await?;
                if outcome.undisturbed {
                    bursts.push(outcome);
                    continue 'bursts;
                }
            }
            return Ok(None);
        }
        Ok(self.excuse(probe).is_none().then_some(BurstTest {
            observer: self.observer,
            bursts,
        }))
    }

    /// Measures the loss on these ports' links.
    pub async fn test_links(&self, ports: BTreeSet<PortNo>) -> Result<()> {
        let links = self
            .input
            .network
            .links_of(self.switch.dpid)
            .filter(|(port, _)| ports.contains(port));
        try_join_all(links.map(|(port, far)| {
            links::measure_loss(self.resources, &self.input.network, self.end(port), far)
        }))
        .await
        .map(drop)
    }

    /// Whether the groups and the ports' states are still as the probes were planned for.
    pub async fn is_as_planned(&self) -> Result<bool> {
        let (session, dpid) = (&self.resources.session, self.switch.dpid);
        let (groups, ports) = tokio::try_join!(session.groups(dpid), session.ports(dpid))?;
        let same_state =
            |port: &PortNo| ports.get(port).is_some_and(|port| port.up) == self.switch.is_up(*port);
        Ok(BTreeMap::from_iter(groups) == self.switch.groups
            && ports.keys().chain(self.switch.ports.keys()).all(same_state))
    }
}
