//! The channel through `ofprobe_relay.py`: raw OpenFlow in batches over Ryu's HTTP port.
//!
//! A batch, either way, is a run of records: a datapath id in 8 bytes, and then one message.

use std::sync::Arc;

use reqwest::header::CONTENT_TYPE;
use reqwest::{Method, StatusCode};
use serde::Deserialize;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::outbox::Outbox;
use super::{Channel, Event, Events, Ryu, Session};
use crate::error::{Error, Result};
use crate::model::Dpid;
use crate::openflow::{Head, Malformed, Request};

/// The Ryu application, as `ofprobe ryu-app` prints it.
pub(crate) const RELAY_APP: &str = include_str!("ofprobe_relay.py");

const SESSIONS: &str = "/ofprobe/v1/sessions";
const TOKEN_VARIABLE: &str = "OFPROBE_RELAY_TOKEN";
/// The version byte of a record that says the relay cannot reach that switch.
const UNREACHABLE: u8 = 0;

struct Relay {
    outbox: Arc<Outbox>,
    /// Dropping the set stops them. The relay forgets a session that is no longer polled.
    _pumps: JoinSet<()>,
}

impl Channel for Relay {
    fn send(&self, dpid: Dpid, xid: u32, request: &Request) {
        self.outbox.put(|records| {
            records.extend(dpid.0.to_be_bytes());
            request.encode(xid, records);
        });
    }
}

pub(super) async fn open(ryu: &Ryu) -> Result<Session> {
    #[derive(Deserialize)]
    struct Opened {
        session: u64,
    }
    let (status, body) = ryu.exchange(post(ryu, SESSIONS, Vec::new())).await?;
    if status == StatusCode::NOT_FOUND {
        return Err(Error::network(format!(
            "Ryu at {} does not have the ofprobe relay loaded. Save it, and restart Ryu with it beside your own applications:\n\n    \
             ofprobe ryu-app > ofprobe_relay.py\n    \
             ryu-manager --observe-links ryu.app.ofctl_rest ryu.app.rest_topology ofprobe_relay.py YOUR_APPS",
            ryu.address()
        )));
    }
    let opened: Opened = serde_json::from_slice(&body).map_err(|_| refused(ryu, status))?;
    let path = format!("{SESSIONS}/{}", opened.session);
    let (events, received) = mpsc::unbounded_channel();
    let (outbox, mut pumps) = (Arc::<Outbox>::default(), JoinSet::new());
    pumps.spawn(until_lost(
        send_batches(ryu.clone(), path.clone(), outbox.clone()),
        events.clone(),
    ));
    pumps.spawn(until_lost(
        receive_batches(ryu.clone(), path, events.clone()),
        events,
    ));
    Ok(Session::new(
        Relay {
            outbox,
            _pumps: pumps,
        },
        received,
    ))
}

fn request(ryu: &Ryu, method: Method, path: &str) -> reqwest::RequestBuilder {
    // Not `Authorization`, which a proxy in front of Ryu may need for itself.
    match std::env::var(TOKEN_VARIABLE) {
        Ok(token) => ryu
            .request(method, path)
            .header("X-Ofprobe-Token", token.trim()),
        Err(_) => ryu.request(method, path),
    }
}

fn post(ryu: &Ryu, path: &str, body: Vec<u8>) -> reqwest::RequestBuilder {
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

async fn until_lost(pump: impl Future<Output = Result<()>>, events: Events) {
    if let Err(error) = pump.await {
        let _ = events.send(Event::Lost {
            dpid: None,
            cause: error.to_string(),
        });
    }
}

/// One batch at a time, which keeps the order.
async fn send_batches(ryu: Ryu, path: String, outbox: Arc<Outbox>) -> Result<()> {
    loop {
        let (status, _) = ryu
            .exchange(post(&ryu, &path, outbox.next_batch().await))
            .await?;
        status
            .is_success()
            .then_some(())
            .ok_or_else(|| refused(&ryu, status))?;
    }
}

async fn receive_batches(ryu: Ryu, path: String, events: Events) -> Result<()> {
    loop {
        let (status, body) = ryu.exchange(request(&ryu, Method::GET, &path)).await?;
        status
            .is_success()
            .then_some(())
            .ok_or_else(|| refused(&ryu, status))?;
        let mut rest = &body[..];
        while !rest.is_empty() {
            let event = take_record(&mut rest).map_err(|cause| {
                Error::network(format!("the relay at {} sent a {cause}", ryu.address()))
            })?;
            let _ = events.send(event);
        }
    }
}

fn take_record(rest: &mut &[u8]) -> Result<Event, Malformed> {
    const CUT_SHORT: Malformed = Malformed("a record is cut short");
    let (dpid, tail) = rest.split_first_chunk().ok_or(CUT_SHORT)?;
    let (dpid, head) = (Dpid(u64::from_be_bytes(*dpid)), Head::of(tail)?);
    let message;
    (message, *rest) = tail.split_at_checked(head.length).ok_or(CUT_SHORT)?;
    Ok(match head.version {
        UNREACHABLE => Event::Lost {
            dpid: Some(dpid),
            cause: "it is no longer connected to Ryu".into(),
        },
        _ => Event::decode(dpid, head.xid, message),
    })
}
