//! The first messages of a connection: the version, the datapath id and the controller id.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::time::Duration;

use tokio::io::{AsyncWriteExt, BufReader};

use super::transport::Stream;
use crate::control::channel::SHARED_CONTROLLER_ID;
use crate::control::framing::read_message;
use crate::model::Dpid;
use crate::openflow::{handshake, kind};

/// The time allowed for connecting and for the whole handshake.
const TIMEOUT: Duration = Duration::from_secs(5);
const READ_BUFFER_BYTES: usize = 64 * 1024;
/// Each connection draws its controller id from this range.
const CONTROLLER_IDS: Range<u16> = 0x8000..u16::MAX;

/// A switch that has completed the handshake.
pub(super) struct OpenSwitch {
    pub stream: BufReader<Stream>,
    pub dpid: Dpid,
    pub controller_id: u16,
}

/// The last message of each type that a switch sent.
type Replies = BTreeMap<u8, Vec<u8>>;

/// Waits for a stream, and shakes hands over it.
pub(super) async fn open_switch(
    stream: impl Future<Output = io::Result<Stream>>,
) -> io::Result<OpenSwitch> {
    let attempt = async { shake_hands(stream.await?).await };
    match tokio::time::timeout(TIMEOUT, attempt).await {
        Ok(Err(cause)) if cause.kind() == io::ErrorKind::UnexpectedEof => {
            Err(io::Error::other("it closed the connection"))
        }
        Ok(outcome) => outcome,
        Err(_) => {
            let timeout = humantime::format_duration(TIMEOUT);
            Err(io::Error::other(format!("no answer within {timeout}")))
        }
    }
}

async fn shake_hands(stream: Stream) -> io::Result<OpenSwitch> {
    let mut stream = BufReader::with_capacity(READ_BUFFER_BYTES, stream);
    negotiate_version(&mut stream).await?;

    let replies = exchange(&mut stream, &handshake::ask_features_and_config()).await?;
    let features = require_reply(&replies, handshake::FEATURES_REPLY)?;
    let features = handshake::features(features).map_err(io::Error::other)?;
    if !features.is_main {
        return Err(io::Error::other("this is an auxiliary connection"));
    }

    let config = require_reply(&replies, handshake::GET_CONFIG_REPLY)?;
    let controller_id = claim_controller_id(&mut stream, config).await?;
    Ok(OpenSwitch {
        stream,
        dpid: features.dpid,
        controller_id,
    })
}

/// Exchanges hellos, and fails unless the switch offers OpenFlow 1.3.
async fn negotiate_version(stream: &mut BufReader<Stream>) -> io::Result<()> {
    send(stream, &handshake::hello()).await?;
    let (head, hello) = read_message(stream).await?;
    if head.kind != handshake::HELLO || !handshake::offers_our_version(&hello) {
        return Err(io::Error::other(
            "it does not offer OpenFlow 1.3; on Open vSwitch, add OpenFlow13 to the bridge's \
             `protocols`",
        ));
    }
    Ok(())
}

/// Gives the connection a controller id of its own, turns its packet-ins on, and returns the id.
/// `config` is the switch's reply about its present configuration.
///
/// Only a recent Open vSwitch accepts the first two requests. Another switch may share its
/// configuration between all controllers, so nothing more is sent after a refusal.
async fn claim_controller_id(stream: &mut BufReader<Stream>, config: &[u8]) -> io::Result<u16> {
    let controller_id = rand::random_range(CONTROLLER_IDS);
    let requests = [
        handshake::try_clone(),
        handshake::set_controller_id(controller_id),
        handshake::enable_packet_ins(config).map_err(io::Error::other)?,
    ];
    for request in requests {
        let replies = exchange(stream, &request).await?;
        if replies.contains_key(&kind::ERROR) {
            return Ok(SHARED_CONTROLLER_ID);
        }
    }
    Ok(controller_id)
}

fn require_reply(replies: &Replies, kind: u8) -> io::Result<&[u8]> {
    match replies.get(&kind) {
        Some(reply) => Ok(reply),
        None => Err(io::Error::other("it does not answer as a switch does")),
    }
}

/// Sends requests and a barrier, and returns what comes back up to the barrier's reply.
async fn exchange(stream: &mut BufReader<Stream>, requests: &[u8]) -> io::Result<Replies> {
    send(stream, &[requests, &handshake::barrier()].concat()).await?;
    let mut replies = Replies::new();
    while !replies.contains_key(&kind::BARRIER_REPLY) {
        let (head, message) = read_message(stream).await?;
        if head.kind == handshake::ECHO_REQUEST {
            send(stream, &handshake::echo_reply(&message)).await?;
        }
        replies.insert(head.kind, message);
    }
    Ok(replies)
}

async fn send(stream: &mut BufReader<Stream>, messages: &[u8]) -> io::Result<()> {
    stream.write_all(messages).await?;
    stream.flush().await
}
