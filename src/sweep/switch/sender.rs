//! Sends probes into one switch, and collects all their copies.
//!
//! The probes go out a window at a time, so that they overflow no queue. Each window is followed by
//! a flush. When the last flush is back, every copy that the switch sent has been caught.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::future::try_join_all;

use crate::diagnose::{Observer, ProbeSend};
use crate::error::Result;
use crate::header::Header;
use crate::model::{Endpoint, PortNo, RuleId};
use crate::plan::{Context, MarkerField, Planner, Probe, Reason};
use crate::sweep::links::{self, FlushFrame, Flushed};
use crate::sweep::runtime::{Batch, Catch, Role, RunResources};

/// The most probes in flight from one switch. Open vSwitch queues 100 frames for a port.
const MAX_WINDOW: usize = 64;
/// The window grows by this much after a window without loss, and is halved after a loss.
const WINDOW_STEP: usize = 4;
const MIN_WINDOW: usize = 4;
/// A queue or a slow path can make a copy arrive this much later than the frames sent after it.
const REORDERING_TIMEOUT: Duration = Duration::from_millis(25);
/// The first time that a rule's copy is missing, it is waited for this much longer. If it then
/// comes, every later copy from the switch is too.
const LATE_COPY_TIMEOUT: Duration = Duration::from_millis(250);
/// How long Open vSwitch's flow cache may go on as if a new catch rule were not there.
const CATCH_RULE_LAG: Duration = Duration::from_millis(10);

/// A link port of the switch, and a marker field that the neighbour there catches.
type CatchPoint = (PortNo, MarkerField);

/// What came of sending some probes.
pub(super) struct Sent {
    /// For each send, its packet-ins.
    pub catches: Vec<Vec<Catch>>,
    /// Whether every flush came back at the first try.
    pub flush_had_no_loss: bool,
    /// A neighbour's port from which probes were sent in, if any were.
    pub sent_from: Option<Endpoint>,
}

/// The frames of one call of [`ProbeSender::send`].
struct Sending<'a> {
    batch: Batch<'a>,
    /// For each send so far, the index of its frame in the batch.
    frames: Vec<usize>,
    flush_had_no_loss: bool,
    sent_from: Option<Endpoint>,
}

pub(super) struct ProbeSender<'a> {
    resources: &'a RunResources,
    context: Context<'a>,
    observer: Observer<'a>,
    /// The marker fields for which the neighbours have catch rules.
    caught_fields: BTreeSet<MarkerField>,
    /// The header of the catch test for each of those rules.
    catch_tests: BTreeMap<CatchPoint, Header>,
    window: usize,
    /// The rules whose probes have been sent before.
    probed_rules: BTreeSet<RuleId>,
    /// Whether a copy has arrived later than [`REORDERING_TIMEOUT`].
    has_late_copies: bool,
}

impl<'a> ProbeSender<'a> {
    pub fn new(resources: &'a RunResources, context: Context<'a>, observer: Observer<'a>) -> Self {
        ProbeSender {
            resources,
            context,
            observer,
            caught_fields: BTreeSet::new(),
            catch_tests: BTreeMap::new(),
            window: MAX_WINDOW,
            probed_rules: BTreeSet::new(),
            has_late_copies: false,
        }
    }

    /// Installs the neighbours' catch rules for those of these marker fields that have none yet,
    /// and tests each rule over its link.
    pub async fn add_catch_rules(
        &mut self,
        marker_fields: impl IntoIterator<Item = MarkerField>,
    ) -> Result<()> {
        let mut new_fields = Vec::from_iter(marker_fields);
        new_fields.retain(|&field| self.caught_fields.insert(field));
        if new_fields.is_empty() {
            return Ok(());
        }
        let resources = self.resources;
        let network = self.context.network;
        let dpid = self.observer.dpid;
        let mut installations = Vec::new();
        for &field in &new_fields {
            for (neighbour, rule) in self.context.markers.catch_rules(network, dpid, field) {
                installations.push(resources.temporary_rules.require(
                    neighbour,
                    Role::Catch,
                    vec![rule],
                ));
            }
        }
        try_join_all(installations).await?;
        tokio::time::sleep(CATCH_RULE_LAG).await;

        let planner = Planner::new(self.context, &network.switches[&dpid]);
        for (port, entry) in network.links_of(dpid) {
            for &field in &new_fields {
                if let Some(header) = planner.catch_test(field, entry) {
                    self.catch_tests.insert((port, field), header);
                }
            }
        }
        let frames = self.flush_frames(|(_, field)| new_fields.contains(&field));
        let _permit = resources.packet_io.reserve(frames.len()).await;
        self.flush(&mut resources.batch(), frames).await?;
        Ok(())
    }

    /// The frames that flush the switch: a catch test for each catch point that `is_chosen` picks,
    /// and a sentinel.
    fn flush_frames(&self, is_chosen: impl Fn(CatchPoint) -> bool) -> Vec<FlushFrame> {
        let dpid = self.observer.dpid;
        let mut frames = Vec::new();
        for (&(port, field), header) in &self.catch_tests {
            let exit = Endpoint { dpid, port };
            if is_chosen((port, field))
                && !self.resources.links.is_closed(exit)
                && let Some(entry) = self.context.network.destination(exit).far_end()
            {
                let header = header.clone();
                frames.push(FlushFrame::OverLink {
                    exit,
                    entry,
                    header,
                });
            }
        }
        // Without OFPP_TABLE, the sentinels that follow the probes in over their links do this job.
        if self.context.network.switches[&dpid]
            .abilities
            .has_ofpp_table
        {
            let header = self.resources.markers.sentinel();
            frames.push(FlushFrame::ThroughTables { dpid, header });
        }
        frames
    }

    /// Flushes the switch. A link on which that fails is closed to probes if it is known to be
    /// lossy. Any other failure means that a catch rule does not work, which is an error.
    async fn flush(&self, batch: &mut Batch<'_>, frames: Vec<FlushFrame>) -> Result<Flushed> {
        let resources = self.resources;
        let network = self.context.network;
        let flushed = links::flush(resources, network, batch, frames).await?;
        for frame in &flushed.lost {
            if !frame.crosses_faulty_link(resources) {
                return Err(links::catches_nothing(network, frame.catcher()));
            }
        }
        for (exit, _) in flushed.lost.iter().filter_map(FlushFrame::link) {
            let label = network.label(exit);
            let detail = format!("the link from {label} loses too many frames to be probed");
            resources
                .links
                .close(exit, Reason::LinkLoss.because(detail));
        }
        Ok(flushed)
    }

    /// Sends the probes, and returns when no copy is in flight any more. `on_sent` is told the size
    /// of each window.
    pub async fn send(
        &mut self,
        sends: &[ProbeSend<'_>],
        mut on_sent: impl FnMut(usize),
    ) -> Result<Sent> {
        let mut used_fields = BTreeSet::new();
        let mut fields_to_catch = Vec::new();
        for ProbeSend { probe, .. } in sends {
            used_fields.insert(probe.marker_field);
            if probe.needs_catching {
                fields_to_catch.push(probe.marker_field);
            }
        }
        self.add_catch_rules(fields_to_catch).await?;

        let mut sending = Sending {
            batch: self.resources.batch(),
            frames: Vec::new(),
            flush_had_no_loss: true,
            sent_from: None,
        };
        let mut unsent = sends;
        while !unsent.is_empty() {
            let (window, rest) = unsent.split_at(self.window_size().min(unsent.len()));
            unsent = rest;
            let expected_at = self.expected_catch_points(window);
            let flush_frames = if unsent.is_empty() {
                // After the last window every link is flushed, since a wrong copy may be on any.
                self.flush_frames(|(_, field)| used_fields.contains(&field))
            } else {
                self.flush_frames(|point| expected_at.contains(&point))
            };
            let in_flight = window.len().max(expected_at.len()) + flush_frames.len();
            let _permit = self.resources.packet_io.reserve(in_flight).await;
            self.send_window(&mut sending, window, flush_frames).await?;
            on_sent(window.len());
        }

        self.wait_for_late_copies(&mut sending, sends).await;
        let batch = sending.batch;
        let catches = sending
            .frames
            .iter()
            .map(|&frame| batch.catches(frame).to_vec());
        Ok(Sent {
            catches: catches.collect(),
            flush_had_no_loss: sending.flush_had_no_loss,
            sent_from: sending.sent_from,
        })
    }

    /// Waits for the expected copies that the flush has overtaken.
    async fn wait_for_late_copies(&mut self, sending: &mut Sending<'_>, sends: &[ProbeSend<'_>]) {
        let mut expected = Vec::new();
        let mut worth_longer_wait = Vec::new();
        for (&frame, send) in sending.frames.iter().zip(sends) {
            let copies = (frame, self.fewest_catches(send.probe));
            expected.push(copies);
            if self.has_late_copies
                || send
                    .probe
                    .trace()
                    .rules()
                    .any(|id| !self.probed_rules.contains(&id))
            {
                worth_longer_wait.push(copies);
            }
        }
        self.probed_rules
            .extend(sends.iter().flat_map(|send| send.probe.trace().rules()));
        let batch = &mut sending.batch;
        if batch.wait_for_copies(&expected, REORDERING_TIMEOUT).await {
            return;
        }
        let on_time = batch.count_catches();
        batch
            .wait_for_copies(&worth_longer_wait, LATE_COPY_TIMEOUT)
            .await;
        self.has_late_copies |= batch.count_catches() > on_time;
    }

    fn window_size(&self) -> usize {
        // A link that brings probes in also carries the copies of the neighbour's own probes.
        if self.context.options.by_neighbour {
            self.window / 2
        } else {
            self.window
        }
    }

    /// The catch point of each copy that these probes should send over a link.
    fn expected_catch_points(&self, sends: &[ProbeSend]) -> Vec<CatchPoint> {
        let mut points = Vec::new();
        for ProbeSend { probe, .. } in sends {
            for copy in &probe.trace().emissions {
                points.push((copy.port, probe.marker_field));
            }
        }
        points.retain(|point| self.catch_tests.contains_key(point));
        points
    }

    /// The number of copies that are sure to be caught, whatever select groups choose.
    fn fewest_catches(&self, probe: &Probe) -> usize {
        let counts = probe
            .expected
            .iter()
            .map(|trace| self.observer.count_catches(trace));
        counts.min().unwrap_or(0)
    }

    /// Sends one window of probes, flushes the switch, and adapts the window to any loss.
    async fn send_window(
        &mut self,
        sending: &mut Sending<'_>,
        window: &[ProbeSend<'_>],
        flush_frames: Vec<FlushFrame>,
    ) -> Result<()> {
        let pacer = &self.resources.packet_io.pacer;
        let interval = pacer.interval();
        let first_of_window = sending.frames.len();
        // The links by which probes are sent in, as this switch's end and the neighbour's.
        let mut inward_links = BTreeMap::new();
        for &ProbeSend { probe, payload } in window {
            self.check_leases()?;
            let entry = Endpoint {
                dpid: self.observer.dpid,
                port: probe.in_port(),
            };
            let frame = match self
                .resources
                .neighbour_port_to_send_from(self.context, entry)
            {
                Some(exit) => {
                    inward_links.insert(entry, exit);
                    sending.batch.output(exit, &probe.header, payload).await
                }
                None => {
                    sending
                        .batch
                        .inject(entry.dpid, &probe.header, payload)
                        .await
                }
            };
            sending.frames.push(frame);
        }
        if let Some((_, &exit)) = inward_links.first_key_value() {
            sending.sent_from = Some(exit);
        }

        // The probes must be inside the switch before the links out of it can be flushed.
        let mut sentinels = Vec::new();
        for (entry, exit) in inward_links {
            let header = self.resources.markers.sentinel();
            sentinels.push(FlushFrame::OverLink {
                exit,
                entry,
                header,
            });
        }
        let inward = self.flush(&mut sending.batch, sentinels).await?;
        let outward = self.flush(&mut sending.batch, flush_frames).await?;
        if !inward.was_resent && outward.lost.is_empty() && !outward.has_unexpected_loss {
            self.window = (self.window + WINDOW_STEP).min(MAX_WINDOW);
            return Ok(());
        }
        sending.flush_had_no_loss = false;
        self.window = (self.window / 2).max(MIN_WINDOW);

        // If many probes were lost along with the flush, some switch is limiting its packet-ins.
        let mut lost = 0;
        for (&frame, send) in sending.frames[first_of_window..].iter().zip(window) {
            let should_be_caught = self.observer.count_catches(send.probe.trace()) > 0;
            if should_be_caught && sending.batch.catches(frame).is_empty() {
                lost += 1;
            }
        }
        if lost >= MIN_WINDOW.max(window.len() / 4) {
            pacer.slow_down(interval);
        }
        Ok(())
    }

    /// Fails if the temporary rules of this switch or of a neighbour may have expired.
    fn check_leases(&self) -> Result<()> {
        for (_, neighbour) in self.context.network.links_of(self.observer.dpid) {
            self.resources
                .temporary_rules
                .ensure_not_expired(neighbour.dpid)?;
        }
        self.resources
            .temporary_rules
            .ensure_not_expired(self.observer.dpid)
    }
}
