//! A proxy on a switch's control channel. It can fake statistics, imitate another switch, lose
//! messages, stall or hang up.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, BufReader, BufWriter};
use tokio::net::{TcpStream, UnixListener, UnixStream};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

use super::fake_stats::FakeStats;
use super::imitation::{Handling, Imitation};
use super::impairment::Impairment;
use super::multipart::Part;
use crate::control::read_message;
use crate::openflow::{FlowFilter, Head, Version, multipart};

const BUFFER_BYTES: usize = 64 * 1024;

/// The faults of one switch that its proxies carry out.
#[derive(Default)]
pub(super) struct SwitchFaults {
    pub fake_stats: Mutex<FakeStats>,
    pub impairment: Mutex<Impairment>,
    pub imitation: Mutex<Imitation>,
    pub stalled: watch::Sender<bool>,
    pub disconnected: watch::Sender<bool>,
}

/// What a proxy connects to for each connection that it accepts.
#[derive(Clone)]
pub(super) enum Upstream {
    Controller(SocketAddr),
    Switch(PathBuf),
}

pub(super) async fn serve(listener: UnixListener, upstream: Upstream, faults: Arc<SwitchFaults>) {
    let mut connections = JoinSet::new();
    while let Ok((client, _)) = listener.accept().await {
        // Connections that have ended are taken out, so that the set does not grow.
        while connections.try_join_next().is_some() {}
        connections.spawn(serve_client(client, upstream.clone(), faults.clone()));
    }
}

async fn serve_client(
    client: UnixStream,
    upstream: Upstream,
    faults: Arc<SwitchFaults>,
) -> io::Result<()> {
    let connection = Connection {
        faults,
        open_requests: Mutex::default(),
    };
    match upstream {
        Upstream::Switch(socket) => {
            let switch = UnixStream::connect(socket).await?;
            connection.run(switch, client).await
        }
        Upstream::Controller(address) => {
            let controller = TcpStream::connect(address).await?;
            controller.set_nodelay(true)?;
            connection.run(client, controller).await
        }
    }
}

#[derive(Clone, Copy)]
enum Direction {
    ToSwitch,
    ToController,
}

/// Takes the messages for one side of a connection. `None` closes the connection.
type Queue = mpsc::UnboundedSender<Option<Vec<u8>>>;

/// One connection between a switch and a controller.
struct Connection {
    faults: Arc<SwitchFaults>,
    /// What each open request for flows asked for, by transaction id. Only the faked rules that fit
    /// a request are added to its reply.
    open_requests: Mutex<HashMap<u32, FlowFilter>>,
}

impl Connection {
    /// Forwards messages both ways, until one side closes or the switch is to be disconnected.
    async fn run(
        &self,
        switch: impl AsyncRead + AsyncWrite,
        controller: impl AsyncRead + AsyncWrite,
    ) -> io::Result<()> {
        let (from_switch, to_switch) = tokio::io::split(switch);
        let (from_controller, to_controller) = tokio::io::split(controller);
        let mut disconnected = self.faults.disconnected.subscribe();
        let (for_switch, switch_queue) = mpsc::unbounded_channel();
        let (for_controller, controller_queue) = mpsc::unbounded_channel();
        tokio::select! {
            biased;
            _ = disconnected.wait_for(|&disconnected| disconnected) => Ok(()),
            outcome = write_queued(switch_queue, to_switch) => outcome,
            outcome = write_queued(controller_queue, to_controller) => outcome,
            outcome = self.forward(from_controller, Direction::ToSwitch, &for_switch, &for_controller) => outcome,
            outcome = self.forward(from_switch, Direction::ToController, &for_controller, &for_switch) => outcome,
        }
    }

    /// Reads the messages of one side. Most go `onward`, and answers to them go `back`.
    async fn forward(
        &self,
        reader: impl AsyncRead + Unpin,
        direction: Direction,
        onward: &Queue,
        back: &Queue,
    ) -> io::Result<()> {
        let mut reader = BufReader::with_capacity(BUFFER_BYTES, reader);
        let mut stalled = self.faults.stalled.subscribe();
        while let Ok((head, message)) = read_message(&mut reader).await {
            stalled
                .wait_for(|stalled| !stalled)
                .await
                .map_err(io::Error::other)?;
            // Sending fails only once the connection has ended.
            match self.edit(head, message, direction) {
                Handling::Forward(message) => _ = onward.send(Some(message)),
                Handling::ForwardAfter(delay, message) => {
                    let onward = onward.clone();
                    tokio::spawn(async move {
                        tokio::time::sleep(delay).await;
                        onward.send(Some(message))
                    });
                }
                Handling::Answer(message) => _ = back.send(Some(message)),
                Handling::Discard => {}
                Handling::HangUp => break,
                Handling::Crash => _ = self.faults.disconnected.send_replace(true),
            }
        }
        // The connection closes once all that was read has been sent on.
        let _ = onward.send(None);
        std::future::pending().await
    }

    fn edit(&self, head: Head, message: Vec<u8>, direction: Direction) -> Handling {
        let Some(message) = self.faults.impairment.lock().apply(head, message) else {
            return Handling::Discard;
        };
        match direction {
            Direction::ToSwitch => {
                self.remember_request(head, &message);
                self.faults.imitation.lock().edit_request(head, message)
            }
            Direction::ToController => {
                let late = Part::of(&message)
                    .and_then(|part| self.faults.impairment.lock().delay_counts(&part));
                let message = late.unwrap_or(message);
                let message = self.fake_reply(head, &message).unwrap_or(message);
                self.faults.imitation.lock().edit_reply(head, message)
            }
        }
    }

    fn remember_request(&self, head: Head, message: &[u8]) {
        if let Some(part) = Part::of(message)
            && part.version != Version::V10
            && matches!(part.kind, multipart::FLOW | multipart::AGGREGATE)
            && let Ok(filter) = FlowFilter::decode(part.body)
        {
            self.open_requests.lock().insert(head.xid, filter);
        }
    }

    /// Returns a faked version of a reply with statistics, or `None` if it needs no change.
    fn fake_reply(&self, head: Head, message: &[u8]) -> Option<Vec<u8>> {
        let part = Part::of(message)?;
        let filter = if part.more {
            self.open_requests.lock().get(&head.xid).cloned()
        } else {
            self.open_requests.lock().remove(&head.xid)
        };
        let fake_stats = self.faults.fake_stats.lock();
        fake_stats.rewrite(&part, &filter.unwrap_or_default())
    }
}

/// Writes messages until the queue says to close. Those that arrived together are sent together.
async fn write_queued(
    mut queue: mpsc::UnboundedReceiver<Option<Vec<u8>>>,
    writer: impl AsyncWrite + Unpin,
) -> io::Result<()> {
    let mut writer = BufWriter::with_capacity(BUFFER_BYTES, writer);
    while let Some(Some(message)) = queue.recv().await {
        writer.write_all(&message).await?;
        if queue.is_empty() {
            writer.flush().await?;
        }
    }
    writer.flush().await
}
