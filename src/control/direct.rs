//! The channel of one OpenFlow connection to each switch, beside any controller or none.
//!
//! It never sends a role request, so it stays an equal and no master is displaced.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use tokio::io::{AsyncWriteExt, BufReader};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout};

use super::framing::read_message;
use super::outbox::Outbox;
use super::tls::{Keys, Tls};
use super::transport::{Address, Stream};
use super::{Channel, Event, Events, LiveNetwork, Session};
use crate::error::{Error, Result};
use crate::model::{Dpid, Network, Switch};
use crate::openflow::{Request, handshake, kind};

const HANDSHAKE_PATIENCE: Duration = Duration::from_secs(5);
/// Open vSwitch tries an absent controller again at most 8 seconds later.
const GATHERING: Duration = Duration::from_secs(10);
const LONGEST_GATHERING: Duration = Duration::from_secs(30);

/// Where the switches are.
#[derive(Clone, Debug, Default)]
pub(crate) struct Direct {
    pub connect: Vec<String>,
    pub listen: Option<String>,
    /// How many switches there are in all, if that is known.
    pub expect: Option<usize>,
    pub keys: Option<Keys>,
}

struct Connection {
    outbox: Arc<Outbox>,
    controller_id: u16,
}

struct Connections {
    by_switch: BTreeMap<Dpid, Connection>,
    events: Events,
    pumps: JoinSet<()>,
}

impl Channel for Connections {
    fn send(&self, dpid: Dpid, xid: u32, request: &Request) {
        self.by_switch
            .get(&dpid)
            .inspect(|connection| connection.outbox.put(|out| request.encode(xid, out)));
    }

    fn controller_id(&self, dpid: Dpid) -> u16 {
        self.by_switch
            .get(&dpid)
            .map_or(0, |connection| connection.controller_id)
    }
}

/// A switch that has said who it is.
struct Greeted {
    stream: BufReader<Stream>,
    dpid: Dpid,
    controller_id: u16,
}

impl Direct {
    /// Reads the keys and the addresses, without calling any.
    pub fn validate(&self) -> Result<()> {
        let tls = self.keys.as_ref().map(Tls::new).transpose()?;
        self.connect
            .iter()
            .try_for_each(|target| Address::parse(target, tls.as_ref()).map(drop))
    }

    /// Reaches the switches, and lists their ports. Their links are for a sweep to discover.
    pub async fn open(&self) -> Result<LiveNetwork> {
        let tls = self.keys.as_ref().map(Tls::new).transpose()?;
        let (events, received) = mpsc::unbounded_channel();
        let mut connections = Connections {
            by_switch: BTreeMap::new(),
            events,
            pumps: JoinSet::new(),
        };
        let addresses = self
            .connect
            .iter()
            .map(|target| Address::parse(target, tls.as_ref()))
            .collect::<Result<Vec<_>>>()?;
        let mut unreached = Vec::new();
        for (greeted, target) in join_all(addresses.iter().map(|address| greet(address.dial())))
            .await
            .into_iter()
            .zip(&self.connect)
        {
            let greeted = match greeted {
                Ok(greeted) => greeted,
                Err(cause) => {
                    unreached.push((
                        target.clone(),
                        Error::network(format!("cannot reach the switch at {target}: {cause}")),
                    ));
                    continue;
                }
            };
            if connections.by_switch.contains_key(&greeted.dpid) {
                return Err(Error::input(format!(
                    "{target} is switch {}, which is named twice",
                    greeted.dpid
                )));
            }
            connections.add(greeted);
        }
        if let Some((_, error)) = unreached
            .first()
            .filter(|_| connections.by_switch.is_empty() || self.listen.is_some())
        {
            return Err(error.clone());
        }
        if let Some(place) = &self.listen {
            self.gather(
                place,
                Address::parse(place, tls.as_ref())?,
                &mut connections,
            )
            .await?;
        }
        let dpids: Vec<Dpid> = connections.by_switch.keys().copied().collect();
        if let Some(dpid) = dpids
            .iter()
            .find(|&&dpid| connections.controller_id(dpid) == 0)
        {
            tracing::warn!(
                "switch {dpid} is not a recent Open vSwitch, so its other controllers will get caught probes too"
            );
        }
        let session = Session::new(connections, received);
        let switches = try_join_all(dpids.iter().map(async |&dpid| {
            Ok::<_, Error>(Switch::with_ports(dpid, session.ports(dpid).await?))
        }))
        .await?;
        Ok(LiveNetwork {
            unreachable: unreached,
            ..LiveNetwork::new(session, Network::of(switches))
        })
    }

    /// Takes calls until the expected switches are there, or else until all have had time to call.
    async fn gather(
        &self,
        place: &str,
        address: Address,
        connections: &mut Connections,
    ) -> Result<()> {
        let failed =
            |cause: io::Error| Error::network(format!("cannot listen on {place}: {cause}"));
        let (listener, mut greetings) = (address.listen().await.map_err(failed)?, JoinSet::new());
        let patience = if self.expect.is_some() {
            LONGEST_GATHERING
        } else {
            GATHERING
        };
        let (deadline, patience) = (
            Instant::now() + patience,
            humantime::format_duration(patience),
        );
        tracing::info!("listening on {place} for up to {patience}");
        while self
            .expect
            .is_none_or(|expected| connections.by_switch.len() < expected)
        {
            tokio::select! {
                call = listener.accept() => {
                    let (caller, stream) = call.map_err(failed)?;
                    greetings.spawn(async move { greet(stream).await.inspect_err(|cause| tracing::warn!("{caller}: {cause}")) });
                }
                Some(Ok(Ok(greeted))) = greetings.join_next(), if !greetings.is_empty() => connections.add(greeted),
                () = tokio::time::sleep_until(deadline) => break,
            }
        }
        match (connections.by_switch.len(), self.expect) {
            (0, _) => Err(Error::network(format!(
                "no switch connected to {place} within {patience}"
            ))),
            (came, Some(expected)) if came < expected => Err(Error::network(format!(
                "only {came} of {expected} switches connected within {patience}"
            ))),
            _ => Ok(()),
        }
    }
}

async fn greet(stream: impl Future<Output = io::Result<Stream>>) -> io::Result<Greeted> {
    let silent = |_| {
        io::Error::other(format!(
            "no answer within {}",
            humantime::format_duration(HANDSHAKE_PATIENCE)
        ))
    };
    let closed = |cause: io::Error| match cause.kind() {
        io::ErrorKind::UnexpectedEof => io::Error::other("it closed the connection"),
        _ => cause,
    };
    timeout(HANDSHAKE_PATIENCE, async {
        shake_hands(BufReader::with_capacity(1 << 16, stream.await?)).await
    })
    .await
    .map_err(silent)?
    .map_err(closed)
}

async fn shake_hands(mut stream: BufReader<Stream>) -> io::Result<Greeted> {
    stream.write_all(&handshake::hello()).await?;
    stream.flush().await?;
    let (head, hello) = read_message(&mut stream).await?;
    if head.kind != handshake::HELLO || !handshake::offers_our_version(&hello) {
        return Err(io::Error::other(
            "it does not offer OpenFlow 1.3; on Open vSwitch, add OpenFlow13 to the bridge's `protocols`",
        ));
    }
    let replies = exchange(&mut stream, &handshake::ask_features_and_config()).await?;
    let reply = |kind| {
        replies
            .get(&kind)
            .ok_or_else(|| io::Error::other("it does not answer as a switch does"))
    };
    let handshake::Features { dpid, is_main } =
        handshake::features(reply(handshake::FEATURES_REPLY)?).map_err(io::Error::other)?;
    if !is_main {
        return Err(io::Error::other("this is an auxiliary connection"));
    }
    // On other switches the configuration may be shared with the controller, so it is left alone.
    let controller_id = rand::random_range(0x8000..u16::MAX);
    let enable = handshake::enable_packet_ins(reply(handshake::GET_CONFIG_REPLY)?)
        .map_err(io::Error::other)?;
    for request in [
        handshake::try_clone(),
        handshake::set_controller_id(controller_id),
        enable,
    ] {
        if exchange(&mut stream, &request)
            .await?
            .contains_key(&kind::ERROR)
        {
            return Ok(Greeted {
                stream,
                dpid,
                controller_id: 0,
            });
        }
    }
    Ok(Greeted {
        stream,
        dpid,
        controller_id,
    })
}

/// Sends requests and a barrier. Returns what came back meanwhile: the last of each type.
async fn exchange(
    stream: &mut BufReader<Stream>,
    requests: &[u8],
) -> io::Result<BTreeMap<u8, Vec<u8>>> {
    let (mut replies, mut outgoing) = (BTreeMap::new(), [requests, &handshake::barrier()].concat());
    while !replies.contains_key(&kind::BARRIER_REPLY) {
        stream.write_all(&std::mem::take(&mut outgoing)).await?;
        stream.flush().await?;
        let (head, message) = read_message(stream).await?;
        if head.kind == handshake::ECHO_REQUEST {
            outgoing = handshake::echo_reply(&message);
        }
        replies.insert(head.kind, message);
    }
    Ok(replies)
}

impl Connections {
    /// A switch that calls again while its first connection stands keeps the first.
    fn add(
        &mut self,
        Greeted {
            stream,
            dpid,
            controller_id,
        }: Greeted,
    ) {
        if self.by_switch.contains_key(&dpid) {
            return;
        }
        let (outbox, events) = (Arc::<Outbox>::default(), self.events.clone());
        self.by_switch.insert(
            dpid,
            Connection {
                outbox: outbox.clone(),
                controller_id,
            },
        );
        self.pumps.spawn(async move {
            let cause = pump(stream, dpid, &outbox, &events).await;
            let _ = events.send(Event::Lost {
                dpid: Some(dpid),
                cause: format!("the connection was lost: {cause}"),
            });
        });
    }
}

/// Carries messages both ways until the connection fails.
async fn pump(
    stream: BufReader<Stream>,
    dpid: Dpid,
    outbox: &Outbox,
    events: &Events,
) -> io::Error {
    let (mut from, mut to) = tokio::io::split(stream);
    let send = async {
        loop {
            let batch = outbox.next_batch().await;
            if let Err(cause) = async { to.write_all(&batch).await.and(to.flush().await) }.await {
                return cause;
            }
        }
    };
    let receive = async {
        loop {
            match read_message(&mut from).await {
                Ok((head, request)) if head.kind == handshake::ECHO_REQUEST => {
                    outbox.put(|out| out.extend(handshake::echo_reply(&request)))
                }
                Ok((head, message)) => drop(events.send(Event::decode(dpid, head.xid, &message))),
                Err(cause) => return cause,
            }
        }
    };
    tokio::select! {
        cause = send => cause,
        cause = receive => cause,
    }
}
