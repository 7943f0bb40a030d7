//! Sits on a switch's control channel, where it can lie about the tables or stall.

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

use super::fake_stats::{Lies, Part};
use super::impairment::Strain;
use crate::openflow::{self, FlowFilter, Head, kind, multipart};

/// How one switch misbehaves.
#[derive(Default)]
pub(super) struct Tampering {
    pub lies: Mutex<Lies>,
    pub strain: Mutex<Strain>,
    pub stalled: watch::Sender<bool>,
    pub disconnected: watch::Sender<bool>,
}

/// Whom a proxy calls when it is called.
#[derive(Clone)]
pub(super) enum Peer {
    Controller(SocketAddr),
    Switch(PathBuf),
}

pub(super) async fn serve(listener: UnixListener, peer: Peer, tampering: Arc<Tampering>) {
    let mut connections = JoinSet::new();
    while let Ok((caller, _)) = listener.accept().await {
        while connections.try_join_next().is_some() {}
        let (peer, tampering) = (peer.clone(), tampering.clone());
        connections.spawn(async move {
            match peer {
                Peer::Switch(socket) => {
                    join(UnixStream::connect(socket).await?, caller, &tampering).await
                }
                Peer::Controller(address) => {
                    let controller = TcpStream::connect(address).await?;
                    controller.set_nodelay(true)?;
                    join(caller, controller, &tampering).await
                }
            }
        });
    }
}

async fn join(
    switch: impl AsyncRead + AsyncWrite,
    controller: impl AsyncRead + AsyncWrite,
    tampering: &Tampering,
) -> io::Result<()> {
    let ((from_switch, to_switch), (from_controller, to_controller)) =
        (tokio::io::split(switch), tokio::io::split(controller));
    // What each open request for flows asked for, so that only the lies that fit it are told.
    let filters: Mutex<HashMap<u32, FlowFilter>> = Mutex::default();
    let note_request = |head: Head, message: Vec<u8>| {
        let part = Part::of(&message).filter(|part| {
            head.kind == kind::MULTIPART_REQUEST
                && [multipart::FLOW, multipart::AGGREGATE].contains(&part.kind)
        });
        filters
            .lock()
            .extend(part.and_then(|part| Some((head.xid, FlowFilter::decode(part.body).ok()?))));
        message
    };
    let tell_lies = |head: Head, message: Vec<u8>| {
        let Some(part) = Part::of(&message)
            .filter(|_| (head.version, head.kind) == (openflow::VERSION, kind::MULTIPART_REPLY))
        else {
            return message;
        };
        let filter = if part.more {
            filters.lock().get(&head.xid).cloned()
        } else {
            filters.lock().remove(&head.xid)
        };
        let told = tampering
            .lies
            .lock()
            .tell(&part, &filter.unwrap_or_default());
        told.unwrap_or(message)
    };
    let mut disconnected = tampering.disconnected.subscribe();
    tokio::select! {
        biased;
        _ = disconnected.wait_for(|&disconnected| disconnected) => Ok(()),
        outcome = pump(from_controller, to_switch, tampering, note_request) => outcome,
        outcome = pump(from_switch, to_controller, tampering, tell_lies) => outcome,
    }
}

async fn pump(
    from: impl AsyncRead + Unpin,
    to: impl AsyncWrite + Unpin,
    tampering: &Tampering,
    edit: impl Fn(Head, Vec<u8>) -> Vec<u8>,
) -> io::Result<()> {
    let (mut from, mut to) = (
        BufReader::with_capacity(1 << 16, from),
        BufWriter::with_capacity(1 << 16, to),
    );
    let mut stalled = tampering.stalled.subscribe();
    loop {
        let (head, message) = crate::control::read_message(&mut from).await?;
        stalled
            .wait_for(|stalled| !stalled)
            .await
            .map(drop)
            .map_err(io::Error::other)?;
        let message = tampering.strain.lock().pass(head, message);
        to.write_all(&edit(head, message)).await?;
        if !Head::of(from.buffer()).is_ok_and(|next| next.length <= from.buffer().len()) {
            to.flush().await?;
        }
    }
}
