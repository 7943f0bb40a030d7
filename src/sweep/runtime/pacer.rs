//! Limits how many frames are sent in a second.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// The time between frames after the first slow-down: 400 frames a second.
const FIRST_SLOWED_INTERVAL: Duration = Duration::from_micros(2500);
/// The time between frames after the last slow-down: 25 frames a second.
const LONGEST_INTERVAL: Duration = Duration::from_millis(40);
/// Timers are coarse, so a sender that woke late may catch up by this much.
const CATCH_UP: Duration = Duration::from_millis(5);

#[derive(Default)]
struct State {
    /// The least time between two frames. Zero means no limit.
    interval: Duration,
    next_slot: Option<Instant>,
    has_slowed_down: bool,
}

pub(crate) struct Pacer(Mutex<State>);

impl Pacer {
    /// `rate` is in frames a second.
    pub fn new(rate: Option<u32>) -> Pacer {
        let interval = rate.and_then(|rate| Duration::from_secs(1).checked_div(rate));
        Pacer(Mutex::new(State {
            interval: interval.unwrap_or_default(),
            ..State::default()
        }))
    }

    /// The least time between two frames.
    pub fn interval(&self) -> Duration {
        self.0.lock().interval
    }

    /// Halves the rate, because many of the frames that were sent at `lossy_interval` were lost.
    ///
    /// Such losses mean that some switch limits its packet-ins, and the controller needs some of
    /// those too. Returns false if the rate is already the lowest.
    pub fn slow_down(&self, lossy_interval: Duration) -> bool {
        let mut state = self.0.lock();
        // Several senders may report the same overload, which must halve the rate only once.
        if state.interval == lossy_interval && lossy_interval < LONGEST_INTERVAL {
            state.interval = (2 * lossy_interval).clamp(FIRST_SLOWED_INTERVAL, LONGEST_INTERVAL);
            state.has_slowed_down = true;
        }
        state.interval > lossy_interval
    }

    /// The rate in frames a second, if losses have lowered it.
    pub fn slowed_rate(&self) -> Option<u32> {
        let state = self.0.lock();
        state
            .has_slowed_down
            .then(|| state.interval.as_secs_f64().recip().round() as u32)
    }

    /// Waits until the next frame may be sent.
    pub async fn wait(&self) {
        if let Some(slot) = self.take_slot() {
            tokio::time::sleep_until(slot).await;
        }
    }

    /// Reserves the time at which one frame is sent. `None` means at once.
    fn take_slot(&self) -> Option<Instant> {
        let mut state = self.0.lock();
        if state.interval.is_zero() {
            return None;
        }
        let now = Instant::now();
        let earliest = now.checked_sub(CATCH_UP).unwrap_or(now);
        let slot = state.next_slot.map_or(now, |next| next.max(earliest));
        state.next_slot = Some(slot + state.interval);
        (slot > now).then_some(slot)
    }
}
