//! Sends tagged frames at a bounded pace, and brings each caught copy back to its sender.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, SemaphorePermit, mpsc};
use tokio::time::Instant;

use crate::control::Session;
use crate::header::{Field, Header};
use crate::model::{Cookie, Dpid, PortNo};
use crate::openflow::{PacketIn, Request};
use crate::plan::tag::Tag;
use crate::sweep::links::FRAME_PATIENCE;
use crate::sweep::runtime::lease::role;

/// Frames in flight over all switches. Open vSwitch queues about a thousand for its controllers.
const MAX_IN_FLIGHT: usize = 512;

const HALF_LIFE: Duration = Duration::from_secs(2);
/// However slow the links, a frame is not waited for longer.
const LONGEST_WAIT: Duration = Duration::from_secs(10);
/// The first and the last spacing of frames when packet-ins are rationed.
const SLOWED: RangeInclusive<Duration> = Duration::from_micros(2500)..=Duration::from_millis(40);

/// A frame that came back, and the switch that sent it back.
pub(crate) type Catch = (Dpid, PacketIn);

/// A frame under way.
struct Awaited {
    batch: mpsc::UnboundedSender<(usize, Catch)>,
    place: usize,
    /// Until its first copy is back.
    sent: Option<Instant>,
}

#[derive(Default)]
struct InFlight {
    next_serial: u32,
    awaited: HashMap<u32, Awaited>,
    /// The longest that a frame has lately taken to come back, and when it came.
    slowest: Option<(Duration, Instant)>,
    /// Real traffic that a catch rule took.
    strays: Vec<Catch>,
    /// Probes that came back when nobody waited for them any more.
    unclaimed: usize,
    next_slot: Option<Instant>,
    /// The least time between two frames.
    spacing: Duration,
    is_slowed: bool,
}

impl InFlight {
    /// An old delay counts for less and less.
    fn delay(&self) -> Duration {
        let faded = |(delay, at): (Duration, Instant)| {
            delay.mul_f64(0.5f64.powf(at.elapsed().div_duration_f64(HALF_LIFE)))
        };
        self.slowest.map(faded).unwrap_or_default()
    }

    fn deliver(&mut self, serial: u32, catch: Catch) -> Option<()> {
        let awaited = self.awaited.get_mut(&serial)?;
        // One that had to be drained was in a loop, and not in a queue.
        let took = awaited
            .sent
            .take()
            .filter(|_| catch.1.cookie.role() != Some(role::DRAIN))
            .map(|sent| sent.elapsed());
        // The volley may be on its way out.
        let _ = awaited.batch.send((awaited.place, catch));
        if let Some(took) = took.filter(|&took| took > self.delay()) {
            self.slowest = Some((took, Instant::now()));
        }
        Some(())
    }
}

pub(crate) struct PacketIo {
    session: Arc<Session>,
    run: u32,
    room: Semaphore,
    in_flight: Arc<Mutex<InFlight>>,
    stray_caught: Arc<Notify>,
}

impl PacketIo {
    pub fn new(session: Arc<Session>, run: u32, rate: Option<u32>) -> PacketIo {
        let (in_flight, stray_caught) =
            (Arc::<Mutex<InFlight>>::default(), Arc::<Notify>::default());
        let (shared, alarm) = (in_flight.clone(), stray_caught.clone());
        session.listen(move |dpid, packet| {
            let mut in_flight = shared.lock();
            match Tag::find(&packet.frame) {
                Some(tag) => {
                    let is_unclaimed =
                        tag.run != run || in_flight.deliver(tag.serial, (dpid, packet)).is_none();
                    in_flight.unclaimed += usize::from(is_unclaimed);
                }
                None if role::CATCHING
                    .iter()
                    .any(|&role| packet.cookie == Cookie::own(run, role)) =>
                {
                    in_flight.strays.push((dpid, packet));
                    alarm.notify_one();
                }
                None => {}
            }
        });
        in_flight.lock().spacing = rate
            .and_then(|rate| Duration::from_secs(1).checked_div(rate))
            .unwrap_or_default();
        PacketIo {
            session,
            run,
            room: Semaphore::new(MAX_IN_FLIGHT),
            in_flight,
            stray_caught,
        }
    }

    /// Waits until this many more frames may be in flight.
    pub async fn room_for(&self, frames: usize) -> Option<SemaphorePermit<'_>> {
        self.room
            .acquire_many(frames.min(MAX_IN_FLIGHT) as u32)
            .await
            .ok()
    }

    pub fn batch(&self) -> Batch<'_> {
        let (sender, receiver) = mpsc::unbounded_channel();
        Batch {
            packet_io: self,
            is_paced: true,
            sender,
            receiver,
            serials: Vec::new(),
            catches: Vec::new(),
        }
    }

    /// Ends when a catch rule has taken real traffic.
    pub async fn stray_caught(&self) {
        self.stray_caught.notified().await;
    }

    pub fn unclaimed(&self) -> usize {
        self.in_flight.lock().unclaimed
    }

    pub fn take_strays(&self) -> Vec<Catch> {
        std::mem::take(&mut self.in_flight.lock().strays)
    }

    pub fn spacing(&self) -> Duration {
        self.in_flight.lock().spacing
    }

    /// Halves the pace, because frames that were sent with this spacing were lost in numbers: some
    /// switch rations its packet-ins, and the controller's own need that ration too. Returns false at the slowest.
    pub fn slow_down(&self, from: Duration) -> bool {
        let mut in_flight = self.in_flight.lock();
        // Several senders may tell of one overload.
        if in_flight.spacing == from && from < *SLOWED.end() {
            (in_flight.spacing, in_flight.is_slowed) =
                ((2 * from).clamp(*SLOWED.start(), *SLOWED.end()), true);
        }
        in_flight.spacing > from
    }

    /// The frames a second that losses have brought the pace down to, if they have.
    pub fn slowed_to(&self) -> Option<u32> {
        let in_flight = self.in_flight.lock();
        in_flight
            .is_slowed
            .then(|| in_flight.spacing.as_secs_f64().recip().round() as u32)
    }

    async fn pace(&self) {
        /// Timers are coarse, so a sender that woke late may catch up by this much.
        const CATCH_UP: Duration = Duration::from_millis(5);
        let spacing = self.spacing();
        if spacing.is_zero() {
            return;
        }
        let now = Instant::now();
        let slot = {
            let mut in_flight = self.in_flight.lock();
            let slot = in_flight.next_slot.map_or(now, |next| {
                next.max(now.checked_sub(CATCH_UP).unwrap_or(now))
            });
            in_flight.next_slot = Some(slot + spacing);
            slot
        };
        if slot > now {
            tokio::time::sleep_until(slot).await;
        }
    }
}

/// Some frames, and what has come back of each. Copies that come after it is dropped are ignored.
pub(crate) struct Batch<'a> {
    packet_io: &'a PacketIo,
    is_paced: bool,
    sender: mpsc::UnboundedSender<(usize, Catch)>,
    receiver: mpsc::UnboundedReceiver<(usize, Catch)>,
    serials: Vec<u32>,
    pub catches: Vec<Vec<Catch>>,
}

impl Batch<'_> {
    /// For the few frames that must not wait when a sweep is told to stop.
    pub fn unpaced(mut self) -> Self {
        self.is_paced = false;
        self
    }

    /// Runs a frame through a switch's tables. Returns its place in the volley.
    pub async fn inject(&mut self, dpid: Dpid, header: &Header, payload: usize) -> usize {
        self.send(
            dpid,
            PortNo(header.get(Field::InPort) as u32),
            PortNo::TABLE,
            header,
            payload,
        )
        .await
    }

    /// Sends a frame straight out of a port. Returns its place in the volley.
    pub async fn emit(
        &mut self,
        dpid: Dpid,
        port: PortNo,
        header: &Header,
        payload: usize,
    ) -> usize {
        self.send(dpid, PortNo::CONTROLLER, port, header, payload)
            .await
    }

    async fn send(
        &mut self,
        dpid: Dpid,
        in_port: PortNo,
        output: PortNo,
        header: &Header,
        payload: usize,
    ) -> usize {
        if self.is_paced {
            self.packet_io.pace().await;
        }
        let place = self.catches.len();
        let mut in_flight = self.packet_io.in_flight.lock();
        let serial = in_flight.next_serial;
        in_flight.next_serial = serial.wrapping_add(1);
        in_flight.awaited.insert(
            serial,
            Awaited {
                batch: self.sender.clone(),
                place,
                sent: Some(Instant::now()),
            },
        );
        drop(in_flight);
        self.serials.push(serial);
        self.catches.push(Vec::new());
        let frame = Tag {
            run: self.packet_io.run,
            serial,
        }
        .frame(header, payload);
        self.packet_io.session.send(
            dpid,
            &Request::PacketOut {
                in_port,
                output,
                frame,
            },
        );
        place
    }

    /// A frame in the queue of a busy switch is late, not lost. So a wait lasts `patience`, or longer
    /// if frames have lately been slow.
    fn deadline(&self, since: Instant, patience: Duration) -> impl Fn() -> Instant + use<> {
        let in_flight = self.packet_io.in_flight.clone();
        move || since + patience.max((3 * in_flight.lock().delay()).min(LONGEST_WAIT))
    }

    /// Collects whatever comes.
    pub async fn listen(&mut self, patience: Duration) {
        self.collect_until(self.deadline(Instant::now(), patience), |_| false)
            .await;
    }

    /// Collects until each of these frames has come back, or the wait is over. Returns whether all did.
    pub async fn wait_for(&mut self, places: &[usize], patience: Duration) -> bool {
        self.collect_until(self.deadline(Instant::now(), patience), |batch| {
            batch.lost(places) == 0
        })
        .await
    }

    /// Collects until each frame has come back so many times, or for `patience`. Returns whether all did.
    pub async fn wait_for_copies(&mut self, owed: &[(usize, usize)], patience: Duration) -> bool {
        let deadline = Instant::now() + patience;
        self.collect_until(
            || deadline,
            |batch| {
                owed.iter()
                    .all(|&(place, copies)| batch.catches[place].len() >= copies)
            },
        )
        .await
    }

    pub async fn wait_for_any(&mut self, places: &[usize], sent: Instant) -> bool {
        self.collect_until(self.deadline(sent, FRAME_PATIENCE), |batch| {
            // If the catch rule is gone, a rule of the operator's may still send the frame back.
            let mut catches = places.iter().flat_map(|&place| &batch.catches[place]);
            catches.any(|(_, packet)| packet.cookie.run().is_some())
        })
        .await
    }

    async fn collect_until(
        &mut self,
        deadline: impl Fn() -> Instant,
        is_enough: impl Fn(&Self) -> bool,
    ) -> bool {
        loop {
            while let Ok((place, catch)) = self.receiver.try_recv() {
                self.catches[place].push(catch);
            }
            if is_enough(self) {
                return true;
            }
            match tokio::time::timeout_at(deadline(), self.receiver.recv()).await {
                Ok(Some((place, catch))) => self.catches[place].push(catch),
                Err(_) if deadline() > Instant::now() => {}
                _ => return false,
            }
        }
    }

    fn is_back(&self, place: usize) -> bool {
        !self.catches[place].is_empty()
    }

    pub fn lost(&self, places: &[usize]) -> usize {
        places.iter().filter(|&&place| !self.is_back(place)).count()
    }
}

impl Drop for Batch<'_> {
    fn drop(&mut self) {
        let mut in_flight = self.packet_io.in_flight.lock();
        self.serials
            .iter()
            .for_each(|serial| drop(in_flight.awaited.remove(serial)));
    }
}
