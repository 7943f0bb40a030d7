//! A queue of bytes to send. Whatever is added while one batch is being sent is the next batch.

use parking_lot::Mutex;
use tokio::sync::Notify;

#[derive(Default)]
pub(super) struct Outbox {
    bytes: Mutex<Vec<u8>>,
    filled: Notify,
}

impl Outbox {
    /// Lets `write` append to the queue, and wakes the sender.
    pub fn put(&self, write: impl FnOnce(&mut Vec<u8>)) {
        write(&mut self.bytes.lock());
        self.filled.notify_one();
    }

    /// Waits until there are bytes to send, and takes them all.
    pub async fn next_batch(&self) -> Vec<u8> {
        loop {
            self.filled.notified().await;
            let batch = std::mem::take(&mut *self.bytes.lock());
            if !batch.is_empty() {
                return batch;
            }
        }
    }
}
