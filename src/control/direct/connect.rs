//! Dials switches, or waits for them to connect, and makes a live network of them.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::connections::Connections;
use super::handshake::{HandshakeError, OpenSwitch, open_switch};
use super::tls::{Keys, Tls};
use super::transport::{Address, Incoming};
use crate::control::live::LiveNetwork;
use crate::control::profile::{Profile, SHARED_CONTROLLER_ID};
use crate::control::session::Session;
use crate::control::task::task_error;
use crate::error::{Error, Result};
use crate::model::{Dpid, Network, Switch};
use crate::openflow::Version;

/// How long to listen if the number of switches is not known. Open vSwitch tries an absent
/// controller again after at most 8 seconds.
const LISTEN_TIME: Duration = Duration::from_secs(10);
/// How long to listen at most for a known number of switches.
const MAX_LISTEN_TIME: Duration = Duration::from_secs(30);

/// Where the switches are.
#[derive(Clone, Debug, Default)]
pub(crate) struct Direct {
    /// The addresses of switches that listen.
    pub connect: Vec<String>,
    /// The address at which to wait for switches that connect.
    pub listen: Option<String>,
    /// How many switches there are in all, if that is known.
    pub expect: Option<usize>,
    pub keys: Option<Keys>,
    /// The switches to dial are known to be Open vSwitch, however they describe themselves.
    pub is_open_vswitch: bool,
}

impl Direct {
    /// Checks the keys and the addresses to dial, without contacting a switch.
    pub fn validate(&self) -> Result<()> {
        self.addresses(self.tls()?.as_ref())?;
        Ok(())
    }

    /// Connects to the switches, and lists their ports. Their links are left for a sweep to find.
    pub async fn open(&self) -> Result<LiveNetwork> {
        let tls = self.tls()?;
        let (events, received) = mpsc::unbounded_channel();
        let mut connections = Connections::new(events);

        let unreachable = self.dial_all(tls.as_ref(), &mut connections).await?;
        if let Some((_, error)) = unreachable.first()
            && (connections.count() == 0 || self.listen.is_some())
        {
            return Err(error.clone());
        }
        if let Some(place) = &self.listen {
            let address = Address::parse(place, tls.as_ref())?;
            self.accept_all(place, address, &mut connections).await?;
        }

        let profiles = connections.profiles();
        warn_of_shared_packet_ins(&profiles);
        let session = Session::new(connections, received);
        for (&dpid, &profile) in &profiles {
            session.set_profile(dpid, profile);
        }
        let switches = try_join_all(profiles.keys().map(|&dpid| describe(&session, dpid))).await?;
        let mut live = LiveNetwork::new(session, Network::of(switches));
        live.unreachable = unreachable;
        Ok(live)
    }

    fn tls(&self) -> Result<Option<Tls>> {
        self.keys.as_ref().map(Tls::new).transpose()
    }

    fn addresses(&self, tls: Option<&Tls>) -> Result<Vec<Address>> {
        let targets = self.connect.iter();
        targets.map(|target| Address::parse(target, tls)).collect()
    }

    /// Dials all switches at once. Returns the targets that were not reached, each with the cause.
    async fn dial_all(
        &self,
        tls: Option<&Tls>,
        connections: &mut Connections,
    ) -> Result<Vec<(String, Error)>> {
        let addresses = self.addresses(tls)?;
        let outcomes = join_all(
            addresses
                .iter()
                .map(|address| dial(address, self.is_open_vswitch)),
        )
        .await;
        let mut unreachable = Vec::new();
        for (target, outcome) in self.connect.iter().zip(outcomes) {
            match outcome {
                Ok(switch) if connections.contains(switch.dpid) => {
                    let dpid = switch.dpid;
                    return Err(Error::input(format!(
                        "{target} is switch {dpid}, which is named twice"
                    )));
                }
                Ok(switch) => connections.add(switch),
                Err(cause) => {
                    let message = format!("cannot reach the switch at {target}: {cause}");
                    unreachable.push((target.clone(), Error::network(message)));
                }
            }
        }
        Ok(unreachable)
    }

    /// Accepts switches until the expected number is there, or until the time is up.
    async fn accept_all(
        &self,
        place: &str,
        address: Address,
        connections: &mut Connections,
    ) -> Result<()> {
        let listener = address
            .listen()
            .await
            .map_err(|cause| cannot_listen(place, cause))?;
        let time = match self.expect {
            Some(_) => MAX_LISTEN_TIME,
            None => LISTEN_TIME,
        };
        let deadline = Instant::now() + time;
        let time = humantime::format_duration(time);
        tracing::info!("listening on {place} for up to {time}");

        let mut handshakes = JoinSet::new();
        // A switch that has refused a version connects again by itself.
        let mut refused = Vec::new();
        while connections.count() < self.expect.unwrap_or(usize::MAX) {
            tokio::select! {
                incoming = listener.accept() => {
                    let incoming = incoming.map_err(|cause| cannot_listen(place, cause))?;
                    handshakes.spawn(open_incoming(incoming, refused.clone()));
                }
                Some(ended) = handshakes.join_next() => {
                    match ended.map_err(task_error)? {
                        Ok(switch) => connections.add(switch),
                        Err(HandshakeError::TryAnotherVersion(version)) => refused.push(version),
                        Err(HandshakeError::Failed(_)) => {}
                    }
                }
                () = sleep_until(deadline) => break,
            }
        }

        let connected = connections.count();
        if connected == 0 {
            return Err(Error::network(format!(
                "no switch connected to {place} within {time}"
            )));
        }
        if let Some(expected) = self.expect
            && connected < expected
        {
            return Err(Error::network(format!(
                "only {connected} of {expected} switches connected within {time}"
            )));
        }
        Ok(())
    }
}

fn cannot_listen(place: &str, cause: io::Error) -> Error {
    Error::network(format!("cannot listen on {place}: {cause}"))
}

/// Connects to a switch, and does so again with another version if it refuses one.
async fn dial(address: &Address, is_open_vswitch: bool) -> io::Result<OpenSwitch> {
    let mut refused = Vec::new();
    loop {
        match open_switch(address.dial(), &refused, is_open_vswitch).await {
            Ok(switch) => return Ok(switch),
            Err(HandshakeError::TryAnotherVersion(version)) => refused.push(version),
            Err(HandshakeError::Failed(cause)) => return Err(cause),
        }
    }
}

/// Shakes hands with a peer that has connected. A failure is only logged, since any program can
/// connect.
async fn open_incoming(
    incoming: Incoming,
    refused: Vec<Version>,
) -> Result<OpenSwitch, HandshakeError> {
    let outcome = open_switch(incoming.stream, &refused, false).await;
    if let Err(cause) = &outcome {
        tracing::warn!("{}: {cause}", incoming.peer);
    }
    outcome
}

/// Warns of the first switch that cannot send caught probes to ofprobe alone.
fn warn_of_shared_packet_ins(profiles: &BTreeMap<Dpid, Profile>) {
    for (dpid, profile) in profiles {
        if profile.controller_id == SHARED_CONTROLLER_ID {
            tracing::warn!(
                "switch {dpid} is not a recent Open vSwitch, so its other controllers will get \
                 caught probes too"
            );
            return;
        }
    }
}

/// Asks a switch for what the model needs to know besides its tables.
async fn describe(session: &Session, dpid: Dpid) -> Result<Switch> {
    let ports = session.ports(dpid).await?;
    Ok(Switch::with_ports(dpid, ports))
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use tokio::io::AsyncWriteExt;
    use tokio::net::UnixStream;
    use tokio::time::{sleep, timeout};

    use super::*;
    use crate::openflow::{Head, handshake, kind};

    fn message(kind: u8, body: &[u8]) -> Vec<u8> {
        let length = (Head::SIZE + body.len()) as u8;
        [&[Version::V13.number(), kind, 0, length, 0, 0, 0, 0], body].concat()
    }

    /// Returns all that a switch says during the handshake, if it is not an Open vSwitch.
    fn switch_side_of_handshake() -> Vec<u8> {
        let messages = [
            handshake::hello(&[Version::V13]),
            message(kind::FEATURES_REPLY, &[0; 24]),
            message(kind::GET_CONFIG_REPLY, &[0; 4]),
            message(kind::BARRIER_REPLY, &[]),
            message(kind::BARRIER_REPLY, &[]),
        ];
        messages.concat()
    }

    /// Connects as a switch, which shakes hands only after another peer has failed to.
    async fn connect_beside_a_bad_peer(socket: &Path) -> UnixStream {
        let mut switch = UnixStream::connect(socket).await.unwrap();
        drop(UnixStream::connect(socket).await.unwrap());
        sleep(Duration::from_millis(100)).await;
        switch.write_all(&switch_side_of_handshake()).await.unwrap();
        switch
    }

    #[tokio::test]
    async fn a_failed_handshake_does_not_hold_up_the_other_switches() {
        let dir = tempfile::tempdir().unwrap();
        let socket = dir.path().join("socket");
        let direct = Direct {
            expect: Some(1),
            ..Direct::default()
        };
        let (events, _received) = mpsc::unbounded_channel();
        let mut connections = Connections::new(events);
        let address = Address::Unix(socket.clone());
        let accepting = direct.accept_all("the socket", address, &mut connections);

        // The listener is polled first, so that its socket exists before the peers connect.
        let (outcome, _switch) = tokio::join!(
            biased;
            timeout(LISTEN_TIME, accepting),
            connect_beside_a_bad_peer(&socket)
        );
        outcome.unwrap().unwrap();
    }
}
