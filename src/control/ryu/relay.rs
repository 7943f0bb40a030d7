//! The channel through `ofprobe_relay.py`: raw OpenFlow in batches over Ryu's HTTP port.
//!
//! In both directions, a batch is a list of records. A record is a datapath id in 8 bytes, followed
//! by one OpenFlow message.

use std::collections::BTreeMap;
use std::sync::Arc;

use reqwest::header::CONTENT_TYPE;
use reqwest::{Method, RequestBuilder, StatusCode};
use serde::Deserialize;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::client::Ryu;
use crate::control::channel::{Channel, Event, Events};
use crate::control::outbox::Outbox;
use crate::control::session::Session;
use crate::control::task::catch_panic;
use crate::error::{Error, Result};
use crate::model::Dpid;
use crate::openflow::{Head, Malformed, Request, Version};

/// The Ryu application, as `ofprobe ryu-app` prints it.
pub(crate) const RELAY_APP: &str = include_str!("../ofprobe_relay.py");

const SESSIONS: &str = "/ofprobe/v1/sessions";
/// A relay of protocol 1 does not have this route.
const SWITCHES: &str = "/ofprobe/v1/switches";
const TOKEN_VARIABLE: &str = "OFPROBE_RELAY_TOKEN";
/// The version byte of a record that says the relay cannot reach that switch.
const UNREACHABLE: u8 = 0;

struct Relay {
    versions: BTreeMap<Dpid, Version>,
    outbox: Arc<Outbox>,
    /// The tasks that send and receive. Dropping the set stops them, and the relay then forgets the
    /// session, because it is no longer polled.
    _tasks: JoinSet<()>,
}

impl Channel for Relay {
    fn send(&self, dpid: Dpid, xid: u32, request: &Request) {
        let Some(&version) = self.versions.get(&dpid) else {
            return;
        };
        self.outbox.put(|records| {
            let start = records.len();
            records.extend(dpid.0.to_be_bytes());
            if request.encode(version, xid, records).is_err() {
                records.truncate(start);
            }
        });
    }
}

/// The relay's answer to a request for a session.
#[derive(Deserialize)]
struct OpenedSession {
    session: u64,
}

/// The relay's list of switches.
#[derive(Deserialize)]
struct SwitchList {
    switches: Vec<ListedSwitch>,
}

#[derive(Deserialize)]
struct ListedSwitch {
    dpid: u64,
    version: u8,
}

/// Lists the switches, each with the number of its version of OpenFlow. Returns `None` if the relay
/// is of protocol 1, or is not loaded.
pub(super) async fn switches(ryu: &Ryu) -> Result<Option<BTreeMap<Dpid, u8>>> {
    let (status, body) = ryu.exchange(request(ryu, Method::GET, SWITCHES)).await?;
    if status == StatusCode::NOT_FOUND {
        return Ok(None);
    }
    let list: SwitchList = serde_json::from_slice(&body).map_err(|_| refused(ryu, status))?;
    let switches = list.switches.iter();
    Ok(Some(
        switches
            .map(|switch| (Dpid(switch.dpid), switch.version))
            .collect(),
    ))
}

/// Opens a session with the relay, and starts the tasks that send and receive its batches.
pub(super) async fn open(ryu: &Ryu, versions: BTreeMap<Dpid, Version>) -> Result<Session> {
    let (status, body) = ryu.exchange(post(ryu, SESSIONS, Vec::new())).await?;
    if status == StatusCode::NOT_FOUND {
        return Err(relay_not_loaded(ryu));
    }
    let opened: OpenedSession = serde_json::from_slice(&body).map_err(|_| refused(ryu, status))?;
    let path = format!("{SESSIONS}/{}", opened.session);

    let (events, received) = mpsc::unbounded_channel();
    let outbox = Arc::new(Outbox::default());
    let sending = send_batches(ryu.clone(), path.clone(), outbox.clone());
    let receiving = receive_batches(ryu.clone(), path, events.clone());
    let mut tasks = JoinSet::new();
    tasks.spawn(report_failure(sending, events.clone()));
    tasks.spawn(report_failure(receiving, events));
    let relay = Relay {
        versions,
        outbox,
        _tasks: tasks,
    };
    Ok(Session::new(relay, received))
}

pub(super) fn relay_not_loaded(ryu: &Ryu) -> Error {
    Error::network(format!(
        "Ryu at {} does not have the ofprobe relay loaded. Save it, and restart Ryu with it beside \
         your own applications:\n\n    \
         ofprobe ryu-app > ofprobe_relay.py\n    \
         ryu-manager ofprobe_relay.py YOUR_APPS",
        ryu.address()
    ))
}

fn request(ryu: &Ryu, method: Method, path: &str) -> RequestBuilder {
    // The token has its own header, because a proxy in front of Ryu may need `Authorization`.
    match std::env::var(TOKEN_VARIABLE) {
        Ok(token) => ryu
            .request(method, path)
            .header("X-Ofprobe-Token", token.trim()),
        Err(_) => ryu.request(method, path),
    }
}

fn post(ryu: &Ryu, path: &str, body: Vec<u8>) -> RequestBuilder {
    request(ryu, Method::POST, path)
        .header(CONTENT_TYPE, "application/octet-stream")
        .body(body)
}

fn refused(ryu: &Ryu, status: StatusCode) -> Error {
    let hint = match status {
        StatusCode::NOT_FOUND => "; has Ryu restarted?".into(),
        StatusCode::UNAUTHORIZED => {
            format!("; set {TOKEN_VARIABLE} to the value that Ryu was started with")
        }
        _ => String::new(),
    };
    Error::network(format!(
        "the relay at {} answered {status}{hint}",
        ryu.address()
    ))
}

/// Runs one direction of the channel. If that fails, the whole channel is reported as lost.
async fn report_failure(direction: impl Future<Output = Result<()>>, events: Events) {
    let event = match catch_panic(direction).await {
        Ok(Ok(())) => return,
        Ok(Err(error)) => Event::Lost {
            dpid: None,
            cause: error.to_string(),
        },
        Err(error) => Event::Panicked { dpid: None, error },
    };
    let _ = events.send(event);
}

/// Posts whatever is put in the outbox. Only one batch is in flight, which keeps the order.
async fn send_batches(ryu: Ryu, path: String, outbox: Arc<Outbox>) -> Result<()> {
    loop {
        let batch = outbox.next_batch().await;
        let (status, _) = ryu.exchange(post(&ryu, &path, batch)).await?;
        if !status.is_success() {
            return Err(refused(&ryu, status));
        }
    }
}

/// Polls the relay, and turns each record that it returns into an event.
async fn receive_batches(ryu: Ryu, path: String, events: Events) -> Result<()> {
    loop {
        let (status, body) = ryu.exchange(request(&ryu, Method::GET, &path)).await?;
        if !status.is_success() {
            return Err(refused(&ryu, status));
        }
        let mut records = body.as_slice();
        while !records.is_empty() {
            let event = take_record(&mut records).map_err(|cause| {
                Error::network(format!("the relay at {} sent a {cause}", ryu.address()))
            })?;
            let _ = events.send(event);
        }
    }
}

/// Decodes the first record, and removes it from `records`.
fn take_record(records: &mut &[u8]) -> Result<Event, Malformed> {
    const CUT_SHORT: Malformed = Malformed("a record is cut short");
    let (dpid, after_dpid) = records.split_first_chunk().ok_or(CUT_SHORT)?;
    let dpid = Dpid(u64::from_be_bytes(*dpid));
    let head = Head::of(after_dpid)?;
    let (message, rest) = after_dpid.split_at_checked(head.length).ok_or(CUT_SHORT)?;
    *records = rest;
    if head.version == UNREACHABLE {
        let cause = "it is no longer connected to Ryu";
        return Ok(Event::switch_lost(dpid, cause.into()));
    }
    Ok(Event::decode(dpid, head.xid, message))
}
