//! How far a sweep has come, for whoever wants to show it.

use parking_lot::Mutex;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Stage {
    pub name: &'static str,
    pub done: usize,
    /// Zero if the stage's length is not known.
    pub total: usize,
}

#[derive(Debug, Default)]
pub(crate) struct Progress(Mutex<Stage>);

impl Progress {
    /// Returns false if that stage had begun already.
    pub(crate) fn begin(&self, name: &'static str, total: usize) -> bool {
        tracing::debug!("phase: {name}");
        std::mem::replace(
            &mut *self.0.lock(),
            Stage {
                name,
                done: 0,
                total,
            },
        )
        .name
            != name
    }

    pub(crate) fn advance(&self, steps: usize) {
        let mut stage = self.0.lock();
        stage.done = stage.total.min(stage.done + steps);
    }

    pub fn stage(&self) -> Stage {
        *self.0.lock()
    }
}
