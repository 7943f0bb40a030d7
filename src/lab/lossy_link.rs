//! Links that lose frames. Their ports stay up, as they do when a cable fails silently.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};

use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::unix::{ReadHalf, WriteHalf};
use tokio::net::{UnixListener, UnixStream};
use tokio::task::JoinSet;

use super::ovs::Ovs;
use super::support::listen;
use crate::error::{Error, Result};
use crate::model::Endpoint;

/// A dummy port writes the length of each frame before it, in this many bytes.
const LENGTH_BYTES: usize = 2;

/// The links whose frames pass through this process. Other links join their ports directly.
#[derive(Default)]
pub(super) struct LossyLinks {
    /// The percentage of frames that each link loses, by the lower of its two ends.
    loss_percent: BTreeMap<Endpoint, Arc<AtomicU8>>,
    tasks: JoinSet<io::Result<()>>,
}

impl LossyLinks {
    /// Makes the link between two ports lose a percentage of its frames, in both directions.
    pub async fn set_loss(
        &mut self,
        ovs: &Ovs,
        end: Endpoint,
        other_end: Endpoint,
        percent: u8,
    ) -> Result<()> {
        let first = end.min(other_end);
        if !self.loss_percent.contains_key(&first) {
            self.intercept(ovs, first, end.max(other_end)).await?;
        }
        self.loss_percent[&first].store(percent, Ordering::Relaxed);
        Ok(())
    }

    pub fn clear_loss(&self) {
        for loss in self.loss_percent.values() {
            loss.store(0, Ordering::Relaxed);
        }
    }

    /// Connects to the first port of a link, and has the second port connect to this process.
    async fn intercept(&mut self, ovs: &Ovs, first: Endpoint, second: Endpoint) -> Result<()> {
        let first_socket = ovs.link_socket(first);
        let own_socket = first_socket.with_extension("wire");
        let listener = listen(&own_socket)?;
        let first_port = UnixStream::connect(&first_socket)
            .await
            .map_err(|cause| Error::file(&first_socket, cause))?;
        let loss = Arc::new(AtomicU8::new(0));
        self.tasks
            .spawn(join_ports(first_port, listener, loss.clone()));
        ovs.connect_ports(&[(second, own_socket)]).await?;
        self.loss_percent.insert(first, loss);
        Ok(())
    }
}

/// Waits for the second port, and then forwards frames both ways until Open vSwitch ends.
async fn join_ports(
    mut first: UnixStream,
    listener: UnixListener,
    loss_percent: Arc<AtomicU8>,
) -> io::Result<()> {
    let (mut second, _) = listener.accept().await?;
    let (from_first, to_first) = first.split();
    let (from_second, to_second) = second.split();
    tokio::try_join!(
        forward_frames(from_first, to_second, &loss_percent),
        forward_frames(from_second, to_first, &loss_percent)
    )?;
    Ok(())
}

async fn forward_frames(
    reader: ReadHalf<'_>,
    mut writer: WriteHalf<'_>,
    loss_percent: &AtomicU8,
) -> io::Result<()> {
    let mut reader = BufReader::new(reader);
    loop {
        let length = reader.read_u16().await?;
        let mut record = length.to_be_bytes().to_vec();
        record.resize(LENGTH_BYTES + usize::from(length), 0);
        reader.read_exact(&mut record[LENGTH_BYTES..]).await?;
        if rand::random_range(0..100) >= loss_percent.load(Ordering::Relaxed) {
            writer.write_all(&record).await?;
        }
    }
}
