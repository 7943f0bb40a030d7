//! A proxy on a switch's control channel. It can fake statistics, lose messages, stall or hang up.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, BufReader, BufWriter};
use tokio::net::{TcpStream, UnixListener, UnixStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::fake_stats::FakeStats;
use super::impairment::Impairment;
use super::multipart::Part;
use crate::control::read_message;
use crate::openflow::{self, FlowFilter, Head, kind, multipart};

const BUFFER_BYTES: usize = 64 * 1024;

/// The faults of one switch that its proxies carry out.
#[derive(Default)]
pub(super) struct SwitchFaults {
    pub fake_stats: Mutex<FakeStats>,
    pub impairment: Mutex<Impairment>,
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
        tokio::select! {
            biased;
            _ = disconnected.wait_for(|&disconnected| disconnected) => Ok(()),
            outcome = self.forward(from_controller, to_switch, Direction::ToSwitch) => outcome,
            outcome = self.forward(from_switch, to_controller, Direction::ToController) => outcome,
        }
    }

    async fn forward(
        &self,
        reader: impl AsyncRead + Unpin,
        writer: impl AsyncWrite + Unpin,
        direction: Direction,
    ) -> io::Result<()> {
        let mut reader = BufReader::with_capacity(BUFFER_BYTES, reader);
        let mut writer = BufWriter::with_capacity(BUFFER_BYTES, writer);
        let mut stalled = self.faults.stalled.subscribe();
        loop {
            let (head, message) = read_message(&mut reader).await?;
            stalled
                .wait_for(|stalled| !stalled)
                .await
                .map_err(io::Error::other)?;
            if let Some(message) = self.edit(head, message, direction) {
                writer.write_all(&message).await?;
            }
            // Messages that arrived together are sent on together.
            if !starts_with_whole_message(reader.buffer()) {
                writer.flush().await?;
            }
        }
    }

    /// Returns what to send on in place of a message, or `None` if the message is lost.
    fn edit(&self, head: Head, message: Vec<u8>, direction: Direction) -> Option<Vec<u8>> {
        let message = self.faults.impairment.lock().apply(head, message)?;
        match direction {
            Direction::ToSwitch => {
                self.remember_request(head, &message);
                Some(message)
            }
            Direction::ToController => Some(self.fake_reply(head, &message).unwrap_or(message)),
        }
    }

    fn remember_request(&self, head: Head, message: &[u8]) {
        if head.kind == kind::MULTIPART_REQUEST
            && let Some(part) = Part::of(message)
            && matches!(part.kind, multipart::FLOW | multipart::AGGREGATE)
            && let Ok(filter) = FlowFilter::decode(part.body)
        {
            self.open_requests.lock().insert(head.xid, filter);
        }
    }

    /// Returns a faked version of a reply with statistics, or `None` if it needs no change.
    fn fake_reply(&self, head: Head, message: &[u8]) -> Option<Vec<u8>> {
        if head.version != openflow::VERSION || head.kind != kind::MULTIPART_REPLY {
            return None;
        }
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

fn starts_with_whole_message(bytes: &[u8]) -> bool {
    Head::of(bytes).is_ok_and(|head| head.length <= bytes.len())
}
