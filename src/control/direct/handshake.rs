//! The first messages of a connection: the version, the datapath id, the kind of switch, and the
//! controller id.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::time::timeout;

use super::transport::Stream;
use crate::control::framing::read_message;
use crate::control::profile::{Profile, SHARED_CONTROLLER_ID};
use crate::model::Dpid;
use crate::openflow::handshake::{self, Offer};
use crate::openflow::{Query, Reply, Request, Stats, Version, kind};

/// The time allowed for connecting and for the whole handshake.
const TIMEOUT: Duration = Duration::from_secs(5);
/// How long to wait for the switch's hello before sending ofprobe's own.
const HELLO_TIMEOUT: Duration = Duration::from_secs(2);
const READ_BUFFER_BYTES: usize = 64 * 1024;
/// Each connection draws its controller id from this range.
const CONTROLLER_IDS: Range<u16> = 0x8000..u16::MAX;

/// A switch that has completed the handshake.
pub(super) struct OpenSwitch {
    pub stream: BufReader<Stream>,
    pub dpid: Dpid,
    pub profile: Profile,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum HandshakeError {
    /// The switch named only its highest version, and has refused the one that was tried.
    #[error("it does not speak {0}, so another version will be tried")]
    TryAnotherVersion(Version),
    #[error(transparent)]
    Failed(#[from] io::Error),
}

/// What a switch sent up to the reply to a barrier.
#[derive(Default)]
struct Replies {
    /// The last message of each type.
    by_type: BTreeMap<u8, Vec<u8>>,
    is_open_vswitch: bool,
    error: Option<String>,
}

impl Replies {
    fn require(&self, kind: u8) -> io::Result<&[u8]> {
        match (self.by_type.get(&kind), &self.error) {
            (Some(reply), _) => Ok(reply),
            (None, Some(error)) => Err(io::Error::other(format!(
                "it rejected the handshake: {error}"
            ))),
            (None, None) => Err(io::Error::other("it does not answer as a switch does")),
        }
    }
}

/// Waits for a stream, and shakes hands over it. The versions in `refused` are tried last. Without
/// `is_open_vswitch`, the switch's own description decides whether it is one.
pub(super) async fn open_switch(
    stream: impl Future<Output = io::Result<Stream>>,
    refused: &[Version],
    is_open_vswitch: bool,
) -> Result<OpenSwitch, HandshakeError> {
    let attempt = async { shake_hands(stream.await?, refused, is_open_vswitch).await };
    match timeout(TIMEOUT, attempt).await {
        Ok(Err(HandshakeError::Failed(cause))) if cause.kind() == io::ErrorKind::UnexpectedEof => {
            Err(io::Error::other("it closed the connection").into())
        }
        Ok(outcome) => outcome,
        Err(_) => {
            let timeout = humantime::format_duration(TIMEOUT);
            Err(io::Error::other(format!("no answer within {timeout}")).into())
        }
    }
}

async fn shake_hands(
    stream: Stream,
    refused: &[Version],
    is_open_vswitch: bool,
) -> Result<OpenSwitch, HandshakeError> {
    let mut stream = BufReader::with_capacity(READ_BUFFER_BYTES, stream);
    let (offer, candidates) = exchange_hellos(&mut stream, refused).await?;
    let version = candidates[0];

    let mut requests = handshake::ask_features_and_config(version);
    let _ = Request::Query(Query::Description).encode(version, 0, &mut requests);
    let replies = match exchange(&mut stream, version, requests).await {
        Ok(replies) => replies,
        Err(cause) if matches!(offer, Offer::UpTo(highest) if highest != version.number()) => {
            tracing::debug!("with {version}: {cause}");
            return Err(
                if candidates
                    .iter()
                    .filter(|other| !refused.contains(other))
                    .count()
                    > 1
                {
                    HandshakeError::TryAnotherVersion(version)
                } else {
                    no_common_version(&offer).into()
                },
            );
        }
        Err(cause) => return Err(cause.into()),
    };
    let features =
        handshake::features(replies.require(kind::FEATURES_REPLY)?).map_err(io::Error::other)?;
    if !features.is_main {
        return Err(io::Error::other("this is an auxiliary connection").into());
    }

    let mut profile = Profile::plain(version);
    profile.is_open_vswitch = is_open_vswitch || replies.is_open_vswitch;
    if profile.is_open_vswitch {
        profile.controller_id = claim_controller_id(&mut stream, version).await?;
    }
    let config = replies.require(kind::GET_CONFIG_REPLY)?;
    let set_config = handshake::enable_packet_ins(version, config).map_err(io::Error::other)?;
    if let Some(error) = exchange(&mut stream, version, set_config).await?.error {
        tracing::warn!("switch {} rejected a set-config: {error}", features.dpid);
    }
    Ok(OpenSwitch {
        stream,
        dpid: features.dpid,
        profile,
    })
}

/// Returns the switch's offer, and the versions that it may speak. The first of those is in use.
///
/// Two hellos agree on the highest version that both offer. To get the preferred version instead,
/// this waits for the switch's hello, and then offers only one.
async fn exchange_hellos(
    stream: &mut BufReader<Stream>,
    refused: &[Version],
) -> io::Result<(Offer, Vec<Version>)> {
    let switch_waits = timeout(HELLO_TIMEOUT, stream.fill_buf()).await.is_err();
    if switch_waits {
        send(stream, &handshake::hello(&Version::ALL)).await?;
    }
    let (head, hello) = read_message(stream).await?;
    if head.kind != kind::HELLO {
        return Err(io::Error::other("it does not speak OpenFlow"));
    }
    let offer = Offer::of(&hello);
    let mut candidates = offer.candidates();
    if switch_waits {
        candidates = Vec::from_iter(candidates.into_iter().max());
    }
    candidates.sort_by_key(|version| refused.contains(version));
    let Some(&version) = candidates.first() else {
        return Err(no_common_version(&offer));
    };
    if !switch_waits {
        send(stream, &handshake::hello(&[version])).await?;
    }
    Ok((offer, candidates))
}

fn no_common_version(offer: &Offer) -> io::Error {
    io::Error::other(format!(
        "{}; on Open vSwitch, add OpenFlow13 to the bridge's `protocols`",
        offer.refusal()
    ))
}

/// Gives the connection a controller id of its own, and returns it. Open vSwitch before 2.7 has no
/// `clone`, without which no rule may name that id, so there the id stays shared.
async fn claim_controller_id(stream: &mut BufReader<Stream>, version: Version) -> io::Result<u16> {
    let controller_id = rand::random_range(CONTROLLER_IDS);
    for request in [
        handshake::try_clone(version),
        handshake::set_controller_id(version, controller_id),
    ] {
        if let Some(error) = exchange(stream, version, request).await?.error {
            tracing::warn!("a switch rejected a controller id for ofprobe: {error}");
            return Ok(SHARED_CONTROLLER_ID);
        }
    }
    Ok(controller_id)
}

/// Sends requests and a barrier, and returns what comes back up to the barrier's reply.
async fn exchange(
    stream: &mut BufReader<Stream>,
    version: Version,
    mut requests: Vec<u8>,
) -> io::Result<Replies> {
    let _ = Request::Barrier.encode(version, 0, &mut requests);
    send(stream, &requests).await?;
    let mut replies = Replies::default();
    loop {
        let (head, message) = read_message(stream).await?;
        match Reply::decode(&message) {
            Ok(Reply::Barrier) => return Ok(replies),
            Ok(Reply::Error(error)) if error.is_about_version() => {
                return Err(io::Error::other(format!(
                    "it rejected the handshake: {error}"
                )));
            }
            Ok(Reply::Error(error)) => replies.error = Some(error.to_string()),
            Ok(Reply::Stats {
                stats: Stats::Description(description),
                ..
            }) => {
                replies.is_open_vswitch = description.is_open_vswitch();
            }
            _ if head.kind == kind::ECHO_REQUEST => {
                send(stream, &handshake::echo_reply(&message)).await?
            }
            _ => {}
        }
        replies.by_type.insert(head.kind, message);
    }
}

async fn send(stream: &mut BufReader<Stream>, messages: &[u8]) -> io::Result<()> {
    stream.write_all(messages).await?;
    stream.flush().await
}
