//! Some frames that are sent together, and the copies that have come back of each.

use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::Instant;

use super::in_flight::{Catch, CatchSender};
use super::packet_io::{PacketIo, PacketOut};
use crate::header::{Field, Header};
use crate::model::{Dpid, Endpoint, PortNo};

/// How long a frame may take before it is sent again, or its link is tested.
pub(crate) const FRAME_TIMEOUT: Duration = Duration::from_millis(250);
/// An adaptive timeout is at least this many times the delay that frames have lately had.
const DELAY_FACTOR: u32 = 3;
/// However slow frames have been, an adaptive timeout grows no further than this.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
enum Timeout {
    Fixed(Duration),
    /// This long, or longer if frames have lately been slow: a frame in the queue of a busy switch
    /// is late, not lost.
    Adaptive(Duration),
}

/// Each frame is known by its index, in the order of sending. Copies that come back after the
/// batch is dropped are ignored.
pub(crate) struct Batch<'a> {
    packet_io: &'a PacketIo,
    is_paced: bool,
    sender: CatchSender,
    receiver: mpsc::UnboundedReceiver<(usize, Catch)>,
    serials: Vec<u32>,
    catches: Vec<Vec<Catch>>,
}

impl<'a> Batch<'a> {
    pub(super) fn new(packet_io: &'a PacketIo) -> Batch<'a> {
        let (sender, receiver) = mpsc::unbounded_channel();
        Batch {
            packet_io,
            is_paced: true,
            sender,
            receiver,
            serials: Vec::new(),
            catches: Vec::new(),
        }
    }

    /// Lifts the rate limit, for the few frames that must not wait when a sweep is told to stop.
    pub fn unpaced(mut self) -> Self {
        self.is_paced = false;
        self
    }

    /// Runs a frame through a switch's tables, as if it came in by the header's `in_port`.
    /// Returns the frame's index.
    pub async fn inject(&mut self, dpid: Dpid, header: &Header, payload_length: usize) -> usize {
        let in_port = PortNo(header.get(Field::InPort) as u32);
        self.send(PacketOut {
            dpid,
            in_port,
            output: PortNo::TABLE,
            header,
            payload_length,
        })
        .await
    }

    /// Sends a frame straight out of a port, past the switch's tables. Returns the frame's index.
    pub async fn output(
        &mut self,
        exit: Endpoint,
        header: &Header,
        payload_length: usize,
    ) -> usize {
        self.send(PacketOut {
            dpid: exit.dpid,
            in_port: PortNo::CONTROLLER,
            output: exit.port,
            header,
            payload_length,
        })
        .await
    }

    async fn send(&mut self, packet: PacketOut<'_>) -> usize {
        if self.is_paced {
            self.packet_io.pacer.wait().await;
        }
        let index = self.catches.len();
        let serial = self
            .packet_io
            .in_flight()
            .register(self.sender.clone(), index);
        self.serials.push(serial);
        self.catches.push(Vec::new());
        self.packet_io.send(&packet, serial);
        index
    }

    /// The copies of a frame that had come back when the last wait ended.
    pub fn catches(&self, frame: usize) -> &[Catch] {
        &self.catches[frame]
    }

    /// The number of copies of all frames that have come back.
    pub fn count_catches(&self) -> usize {
        self.catches.iter().map(Vec::len).sum()
    }

    /// The number of these frames of which no copy has come back.
    pub fn count_lost(&self, frames: &[usize]) -> usize {
        frames
            .iter()
            .filter(|&&frame| self.catches[frame].is_empty())
            .count()
    }

    /// Collects whatever comes back until the timeout.
    pub async fn listen(&mut self, timeout: Duration) {
        self.collect(Instant::now(), Timeout::Adaptive(timeout), |_| false)
            .await;
    }

    /// Waits for a copy of each of these frames. Returns whether all came.
    pub async fn wait_for_all(&mut self, frames: &[usize], timeout: Duration) -> bool {
        self.collect(Instant::now(), Timeout::Adaptive(timeout), |batch| {
            batch.count_lost(frames) == 0
        })
        .await
    }

    /// Waits for so many copies of each frame, given as (frame, copies). Returns whether all came.
    pub async fn wait_for_copies(
        &mut self,
        expected: &[(usize, usize)],
        timeout: Duration,
    ) -> bool {
        self.collect(Instant::now(), Timeout::Fixed(timeout), |batch| {
            expected
                .iter()
                .all(|&(frame, copies)| batch.catches[frame].len() >= copies)
        })
        .await
    }

    /// Waits until one of ofprobe's rules on a switch has returned one of these frames. Returns
    /// whether one did.
    ///
    /// A rule of the operator's may return a frame too, which does not show that the catch rule
    /// works.
    pub async fn wait_for_catch_by_own_rule(
        &mut self,
        dpid: Dpid,
        frames: &[usize],
        sent_at: Instant,
    ) -> bool {
        self.collect(sent_at, Timeout::Adaptive(FRAME_TIMEOUT), |batch| {
            let mut catches = frames.iter().flat_map(|&frame| batch.catches(frame));
            catches.any(|catch| catch.dpid == dpid && catch.run().is_some())
        })
        .await
    }

    fn deadline(&self, start: Instant, timeout: Timeout) -> Instant {
        match timeout {
            Timeout::Fixed(timeout) => start + timeout,
            Timeout::Adaptive(least) => {
                let for_delay = DELAY_FACTOR * self.packet_io.in_flight().recent_delay();
                start + least.max(for_delay.min(LONGEST_TIMEOUT))
            }
        }
    }

    /// Collects copies until `is_complete` holds, and returns true, or until the timeout.
    async fn collect(
        &mut self,
        start: Instant,
        timeout: Timeout,
        is_complete: impl Fn(&Self) -> bool,
    ) -> bool {
        loop {
            while let Ok((frame, catch)) = self.receiver.try_recv() {
                self.catches[frame].push(catch);
            }
            if is_complete(self) {
                return true;
            }
            let deadline = self.deadline(start, timeout);
            match tokio::time::timeout_at(deadline, self.receiver.recv()).await {
                Ok(Some((frame, catch))) => self.catches[frame].push(catch),
                // A slow frame of another batch has moved the deadline meanwhile.
                Err(_) if self.deadline(start, timeout) > Instant::now() => {}
                Ok(None) | Err(_) => return false,
            }
        }
    }
}

impl Drop for Batch<'_> {
    fn drop(&mut self) {
        let mut in_flight = self.packet_io.in_flight();
        for &serial in &self.serials {
            in_flight.forget(serial);
        }
    }
}
