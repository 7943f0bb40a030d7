//! Links that lose frames. The ports stay up, as they do when a cable fails quietly.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};

use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::net::unix::{ReadHalf, WriteHalf};

use super::Lab;
use crate::error::{Error, Result};
use crate::model::Endpoint;

/// The percentage lost on each link that runs through the lab's own hands, by its first end.
#[derive(Default)]
pub(super) struct Wires(BTreeMap<Endpoint, Arc<AtomicU8>>);

impl Wires {
    pub fn mend_all(&self) {
        self.0
            .values()
            .for_each(|loss| loss.store(0, Ordering::Relaxed));
    }
}

impl Lab {
    pub(super) async fn set_loss(&mut self, port: &str, percent: u8) -> Result<()> {
        let end = self.network.endpoint(port)?;
        let far = self
            .network
            .destination(end)
            .far_end()
            .ok_or_else(|| Error::input(format!("{port} is on no link")))?;
        let (first, second) = (end.min(far), end.max(far));
        if !self.wires.0.contains_key(&first) {
            let (direct, loss) = (self.ovs.link_socket(first), Arc::<AtomicU8>::default());
            let spliced = direct.with_extension("wire");
            let (listener, shared) = (super::listen(&spliced)?, loss.clone());
            let mut near = UnixStream::connect(&direct)
                .await
                .map_err(|cause| Error::file(&direct, cause))?;
            self.tasks.spawn(async move {
                if let Ok((mut far, _)) = listener.accept().await {
                    let ((from_near, to_near), (from_far, to_far)) = (near.split(), far.split());
                    // Either side ends only with Open vSwitch itself.
                    let _ = tokio::try_join!(
                        carry(from_near, to_far, &shared),
                        carry(from_far, to_near, &shared)
                    );
                }
            });
            self.ovs.plug(vec![(second, spliced)]).await?;
            self.wires.0.insert(first, loss);
        }
        self.wires.0[&first].store(percent, Ordering::Relaxed);
        Ok(())
    }
}

/// A dummy port writes each frame after its length in two bytes.
async fn carry(from: ReadHalf<'_>, mut to: WriteHalf<'_>, loss: &AtomicU8) -> io::Result<()> {
    let mut from = BufReader::new(from);
    loop {
        let length = from.read_u16().await?;
        let mut frame = length.to_be_bytes().to_vec();
        frame.resize(2 + usize::from(length), 0);
        from.read_exact(&mut frame[2..]).await?;
        if rand::random_range(0..100) >= loss.load(Ordering::Relaxed) {
            to.write_all(&frame).await?;
        }
    }
}
