//! How far a sweep has come, for the terminal and the service to show.

use parking_lot::Mutex;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Stage {
    /// What the sweep is doing, in words for the user.
    pub name: &'static str,
    pub done: usize,
    /// Zero if the stage's length is not known.
    pub total: usize,
}

#[derive(Debug, Default)]
pub(crate) struct Progress(Mutex<Stage>);

impl Progress {
    pub(super) fn begin(&self, name: &'static str, total: usize) {
        tracing::debug!("phase: {name}");
        *self.0.lock() = Stage {
            name,
            done: 0,
            total,
        };
    }

    pub(super) fn advance(&self, steps: usize) {
        let mut stage = self.0.lock();
        stage.done = stage.total.min(stage.done + steps);
    }

    pub fn stage(&self) -> Stage {
        *self.0.lock()
    }
}
