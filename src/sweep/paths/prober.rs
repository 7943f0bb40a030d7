//! Sends every path's probe, narrows each failure to a hop, and checks the counters on the way.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::try_join_all;

use crate::diagnose::{Bisection, CounterCheck, ExpectedCounts, Observer, Passing};
use crate::error::Result;
use crate::model::{Dpid, Endpoint, Network, PortNo};
use crate::plan::{Method, PathHop, Segment};
use crate::sweep::Progress;
use crate::sweep::paths::segments::PathProber;
use crate::sweep::runtime::Role;
use crate::sweep::runtime::drain;
use crate::sweep::switch::batch_test::{IDLE_WATCH, payload};
use crate::sweep::switch::counters::Counters;

/// A path's number, and that of one of its nodes.
pub(crate) type Spot = (usize, usize);

/// What the path probes showed of the hops that they pass through.
#[derive(Default)]
pub(crate) struct Travelled {
    pub sound: BTreeSet<Spot>,
    /// The probe got here, and did not go on as it should.
    pub suspects: BTreeSet<Spot>,
    /// Switches whose counters do not agree with the probes that passed.
    pub miscounted: BTreeSet<Dpid>,
    /// Probes sent, with repeats and those that narrowed failures.
    pub sent: usize,
}

impl PathProber<'_> {
    pub async fn travel(self, progress: &Progress) -> Result<Travelled> {
        let PathProber {
            resources,
            input,
            paths,
        } = self;
        let passed = paths
            .iter()
            .flat_map(|path| &path.hops)
            .filter(|node| !node.is_last());
        let switches: BTreeSet<Dpid> = passed.map(|node| node.dpid()).collect();
        // Open catches no strays, so it watches what every port sends, as if none had a link.
        let unlinked = Network::default();
        let network = if input.options.method.is_open() {
            &unlinked
        } else {
            &input.network
        };
        let start = async |&dpid: &Dpid| {
            resources
                .lease
                .require(
                    dpid,
                    Role::Sentinel,
                    vec![resources.markers.sentinel_rule()],
                )
                .await?;
            Counters::start(
                resources,
                Observer {
                    network,
                    dpid,
                    controller_id: 0,
                },
                &input.network.switches[&dpid],
            )
            .await
            .map(|counters| (dpid, counters))
        };
        let mut counters: BTreeMap<Dpid, Counters> = try_join_all(switches.iter().map(start))
            .await?
            .into_iter()
            .collect();

        let (mut travelled, mut trodden) = (Travelled::default(), Vec::new());
        let is_stale = |node: &PathHop| {
            counters
                .get(&node.dpid())
                .is_some_and(|counters| counters.has_changed_on(&node.arrival.header, &node.trace))
        };
        let fresh = (0..paths.len()).filter(|&at| !paths[at].hops.iter().any(is_stale));
        let mut open: Vec<Bisection> = fresh.map(|at| Bisection::new(at, 0)).collect();
        let mut is_first = true;
        while !open.is_empty() {
            let asked: Vec<Vec<Segment>> = open
                .iter()
                .map(|bisection| bisection.segments(&paths[bisection.path], input.options.method))
                .collect();
            let segments = asked.concat();
            if std::mem::take(&mut is_first) {
                progress.begin("probing paths", segments.len());
            }
            let mut passings = self
                .twice(&segments, &mut trodden, progress)
                .await?
                .into_iter();
            for (mut bisection, asked) in std::mem::take(&mut open).into_iter().zip(asked) {
                let (at, path) = (bisection.path, &paths[bisection.path]);
                bisection.learn(
                    path,
                    passings
                        .by_ref()
                        .take(asked.len())
                        .collect::<Vec<_>>()
                        .iter(),
                );
                if !asked.is_empty() && !bisection.segments(path, input.options.method).is_empty() {
                    open.push(bisection);
                    continue;
                }
                let narrowed = bisection.conclude(path);
                travelled
                    .sound
                    .extend(narrowed.sound.into_iter().map(|node| (at, node)));
                travelled
                    .suspects
                    .extend(narrowed.suspects.into_iter().map(|node| (at, node)));
                open.extend(narrowed.beyond);
            }
        }
        // A fault may have sent an extra copy into a loop while the right one arrived.
        drain::undrained(resources, &input.network, drain::SHORT).await?;
        travelled.sent = trodden.len();
        travelled.miscounted = self
            .audit(&mut counters, network, &trodden, &travelled.suspects)
            .await?;
        Ok(travelled)
    }

    /// Sends the legs, and once more those that fail. Notes each that was sent.
    async fn twice(
        self,
        segments: &[Segment],
        trodden: &mut Vec<Segment>,
        progress: &Progress,
    ) -> Result<Vec<Passing>> {
        let mut send = async |segments: &[Segment]| {
            trodden.extend(segments);
            let sent = |count| progress.advance(count);
            if self.input.options.method == Method::Hedge {
                self.hedge(segments, sent).await
            } else {
                self.open(segments, sent).await
            }
        };
        let mut passings = send(segments).await?;
        let failed: Vec<usize> = (0..segments.len())
            .filter(|&at| !passings[at].is_sound())
            .collect();
        let again = send(&failed.iter().map(|&at| segments[at]).collect::<Vec<_>>()).await?;
        failed
            .into_iter()
            .zip(again)
            .for_each(|(at, passing)| passings[at] = passing);
        Ok(passings)
    }

    /// The switches at which the counters do not show what the legs should have made them.
    async fn audit(
        self,
        counters: &mut BTreeMap<Dpid, Counters<'_>>,
        watched: &Network,
        trodden: &[Segment],
        suspects: &BTreeSet<Spot>,
    ) -> Result<BTreeSet<Dpid>> {
        let (resources, network) = (self.resources, &self.input.network);
        let mut crossings: BTreeMap<Dpid, Vec<Spot>> = BTreeMap::new();
        for segment in trodden {
            let path = &self.paths[segment.path];
            let is_beyond_a_fault = |node| {
                path.ancestors(node)
                    .take_while(|&at| at >= segment.start)
                    .any(|at| suspects.contains(&(segment.path, at)))
            };
            for node in segment
                .hops(network, path)
                .passing
                .into_iter()
                .filter(|&node| !is_beyond_a_fault(node))
            {
                crossings
                    .entry(path.hops[node].dpid())
                    .or_default()
                    .push((segment.path, node));
            }
        }
        let check = async |(&dpid, counters): (&Dpid, &mut Counters<'_>)| {
            let spots = crossings.get(&dpid).map_or(&[][..], Vec::as_slice);
            let observer = Observer {
                network: watched,
                dpid,
                controller_id: 0,
            };
            let tally = ExpectedCounts::of(
                observer,
                spots
                    .iter()
                    .map(|&(path, node)| (&self.paths[path].hops[node].trace, payload(path))),
            );
            counters.sent_over(
                network
                    .links_of(dpid)
                    .find(|&(port, far)| {
                        resources.carries_sentinels(network, far, Endpoint { dpid, port })
                    })
                    .map(|(_, far)| far),
            );
            let (rules, ports) = counters.settle(&tally).await?;
            let residual = |port: &PortNo| {
                ports.get(port).map(|&rise| {
                    CounterCheck::of(rise, tally.ports.get(port).copied().unwrap_or_default())
                })
            };
            let is_short = tally
                .rules
                .iter()
                .any(|(&id, &wanted)| rules[id.index()] < Some(wanted))
                || tally
                    .ports
                    .keys()
                    .any(|port| matches!(residual(port), None | Some(CounterCheck::Short)));
            let mut surplus: Vec<&PortNo> = ports
                .keys()
                .filter(|port| residual(port) == Some(CounterCheck::Surplus))
                .collect();
            if !is_short && !surplus.is_empty() {
                tokio::time::sleep(*IDLE_WATCH.start()).await;
                let (_, idle) = counters.settle(&ExpectedCounts::default()).await?;
                surplus.retain(|port| {
                    idle.get(port).is_none_or(|&rise| {
                        CounterCheck::of(rise, Default::default()) == CounterCheck::Fits
                    })
                });
            }
            // A probe that never came here was sent elsewhere by the hop before.
            let is_missed = |&&(path, node): &&Spot| {
                self.paths[path].hops[node]
                    .trace
                    .rules()
                    .any(|id| rules[id.index()].is_some_and(|rise| rise < tally.rules[&id]))
            };
            let before = spots.iter().filter(is_missed).filter_map(|&(path, node)| {
                Some(self.paths[path].hops[self.paths[path].hops[node].parent?].dpid())
            });
            Ok::<Vec<Dpid>, crate::error::Error>(
                before
                    .chain((is_short || !surplus.is_empty()).then_some(dpid))
                    .collect(),
            )
        };
        Ok(try_join_all(counters.iter_mut().map(check))
            .await?
            .into_iter()
            .flatten()
            .collect())
    }
}
