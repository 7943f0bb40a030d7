//! The channel of direct mode, which has one connection and one task for each switch.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::task::JoinSet;

use super::handshake::OpenSwitch;
use crate::control::channel::{Channel, Event, Events};
use crate::control::framing::read_message;
use crate::control::outbox::Outbox;
use crate::control::profile::Profile;
use crate::control::task::catch_panic;
use crate::model::Dpid;
use crate::openflow::{Request, handshake, kind};

struct Connection {
    outbox: Arc<Outbox>,
    profile: Profile,
}

pub(super) struct Connections {
    by_switch: BTreeMap<Dpid, Connection>,
    events: Events,
    /// Dropping the set stops the tasks, which closes the connections.
    tasks: JoinSet<()>,
}

impl Channel for Connections {
    fn send(&self, dpid: Dpid, xid: u32, request: &Request) {
        if let Some(connection) = self.by_switch.get(&dpid) {
            let version = connection.profile.version;
            connection
                .outbox
                .put(|out| _ = request.encode(version, xid, out));
        }
    }
}

impl Connections {
    pub fn new(events: Events) -> Connections {
        Connections {
            by_switch: BTreeMap::new(),
            events,
            tasks: JoinSet::new(),
        }
    }

    pub fn count(&self) -> usize {
        self.by_switch.len()
    }

    pub fn contains(&self, dpid: Dpid) -> bool {
        self.by_switch.contains_key(&dpid)
    }

    pub fn profiles(&self) -> BTreeMap<Dpid, Profile> {
        let connections = self.by_switch.iter();
        connections
            .map(|(&dpid, connection)| (dpid, connection.profile))
            .collect()
    }

    /// Starts to serve a switch. If the switch has a connection already, the new one is closed.
    pub fn add(&mut self, switch: OpenSwitch) {
        if self.contains(switch.dpid) {
            return;
        }
        let outbox = Arc::new(Outbox::default());
        let connection = Connection {
            outbox: outbox.clone(),
            profile: switch.profile,
        };
        self.by_switch.insert(switch.dpid, connection);
        self.tasks.spawn(serve(switch, outbox, self.events.clone()));
    }
}

/// Carries messages both ways until the connection fails, and then reports why.
async fn serve(switch: OpenSwitch, outbox: Arc<Outbox>, events: Events) {
    let dpid = switch.dpid;
    let (reader, writer) = tokio::io::split(switch.stream);
    let both_ways = async {
        tokio::select! {
            cause = send_messages(writer, &outbox) => cause,
            cause = receive_messages(reader, dpid, &outbox, &events) => cause,
        }
    };
    let event = match catch_panic(both_ways).await {
        Ok(cause) => Event::switch_lost(dpid, format!("the connection was lost: {cause}")),
        Err(error) => Event::Panicked {
            dpid: Some(dpid),
            error,
        },
    };
    let _ = events.send(event);
}

/// Writes whatever is put in the outbox, until that fails.
async fn send_messages(mut writer: impl AsyncWrite + Unpin, outbox: &Outbox) -> io::Error {
    loop {
        let batch = outbox.next_batch().await;
        if let Err(cause) = writer.write_all(&batch).await {
            return cause;
        }
        if let Err(cause) = writer.flush().await {
            return cause;
        }
    }
}

/// Answers echo requests and turns all other messages into events, until reading fails.
async fn receive_messages(
    mut reader: impl AsyncRead + Unpin,
    dpid: Dpid,
    outbox: &Outbox,
    events: &Events,
) -> io::Error {
    loop {
        let (head, message) = match read_message(&mut reader).await {
            Ok(received) => received,
            Err(cause) => return cause,
        };
        if head.kind == kind::ECHO_REQUEST {
            outbox.put(|out| out.extend(handshake::echo_reply(&message)));
        } else {
            let _ = events.send(Event::decode(dpid, head.xid, &message));
        }
    }
}
