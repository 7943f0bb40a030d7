//! Requests matched with their answers, over any channel.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::{Channel, Event, Events, XID_BITS};
use crate::error::{Error, Result};
use crate::model::{Dpid, Group, MAX_RULES, Network, PortNo};
use crate::openflow::{
    Counter, FlowFilter, FlowStats, MeterCounter, OfpError, PacketIn, Query, Reply, Request, Stats,
};

/// How long a switch may stay silent while it owes an answer.
const PATIENCE: Duration = Duration::from_secs(5);
/// The id of requests that wait for no answer.
const UNTRACKED: u32 = 0;

/// Why a transaction failed.
#[derive(Debug)]
pub(crate) enum TransactError {
    Refused(OfpError),
    Failed(Error),
}

type Listener = Arc<dyn Fn(Dpid, PacketIn) + Send + Sync>;

#[derive(Default)]
struct State {
    last_xid: u32,
    waiting: HashMap<(Dpid, u32), mpsc::UnboundedSender<Reply>>,
    lost: HashMap<Option<Dpid>, String>,
    listener: Option<Listener>,
}

pub(crate) struct Session {
    channel: Box<dyn Channel>,
    state: Arc<Mutex<State>>,
    /// Channels that stand in for single switches.
    attached: Mutex<BTreeMap<Dpid, Box<dyn Channel>>>,
    names: Mutex<BTreeMap<Dpid, String>>,
    dispatchers: Mutex<JoinSet<()>>,
}

impl Session {
    pub fn new(channel: impl Channel + 'static, events: mpsc::UnboundedReceiver<Event>) -> Session {
        let session = Session {
            channel: Box::new(channel),
            state: Arc::default(),
            attached: Mutex::default(),
            names: Mutex::default(),
            dispatchers: Mutex::default(),
        };
        session.dispatch_from(events);
        session
    }

    fn dispatch_from(&self, mut events: mpsc::UnboundedReceiver<Event>) {
        let state = self.state.clone();
        self.dispatchers.lock().spawn(async move {
            while let Some(event) = events.recv().await {
                dispatch(&state, event);
            }
        });
    }

    /// Has one more channel answer for this datapath id.
    pub(super) fn attach(
        &self,
        dpid: Dpid,
        name: &str,
        open: impl FnOnce(Events) -> Box<dyn Channel>,
    ) {
        let (events, received) = mpsc::unbounded_channel();
        self.attached.lock().insert(dpid, open(events));
        self.names.lock().insert(dpid, name.into());
        self.dispatch_from(received);
    }

    pub fn is_attached(&self, dpid: Dpid) -> bool {
        self.attached.lock().contains_key(&dpid)
    }

    fn queue(&self, dpid: Dpid, xid: u32, request: &Request) {
        self.attached
            .lock()
            .get(&dpid)
            .unwrap_or(&self.channel)
            .send(dpid, xid, request);
    }

    /// Lets errors call switches by name.
    pub(super) fn name_switches(&self, network: &Network) {
        self.names.lock().extend(
            network
                .switches
                .values()
                .map(|switch| (switch.dpid, switch.name.clone())),
        );
    }

    pub fn name(&self, dpid: Dpid) -> String {
        self.names
            .lock()
            .get(&dpid)
            .cloned()
            .unwrap_or_else(|| dpid.to_string())
    }

    pub fn controller_id(&self, dpid: Dpid) -> u16 {
        self.channel.controller_id(dpid)
    }

    /// Hands every packet-in from now on to `listener`, in place of any earlier one.
    pub fn listen(&self, listener: impl Fn(Dpid, PacketIn) + Send + Sync + 'static) {
        self.state.lock().listener = Some(Arc::new(listener));
    }

    /// Sends a request without waiting for its effect.
    pub fn send(&self, dpid: Dpid, request: &Request) {
        self.queue(dpid, UNTRACKED, request);
    }

    /// Queues requests at once. The future ends when the switch has carried them all out.
    pub fn transact(
        &self,
        dpid: Dpid,
        requests: &[Request],
    ) -> impl Future<Output = Result<Vec<Stats>, TransactError>> + use<'_> {
        let (sender, mut replies) = mpsc::unbounded_channel();
        let mut state = self.state.lock();
        state.last_xid = state.last_xid % ((1 << XID_BITS) - 1) + 1;
        let xid = state.last_xid;
        if !state.lost.contains_key(&None) && !state.lost.contains_key(&Some(dpid)) {
            state.waiting.insert((dpid, xid), sender);
        }
        drop(state);
        requests
            .iter()
            .chain([&Request::Barrier])
            .for_each(|request| self.queue(dpid, xid, request));
        // Some switches let a barrier's reply overtake the last part of a long answer.
        let mut owed = 1 + requests
            .iter()
            .filter(|request| matches!(request, Request::Query(_)))
            .count();
        async move {
            let (mut answers, mut entries) = (Vec::new(), 0);
            let outcome = loop {
                match tokio::time::timeout(PATIENCE, replies.recv()).await {
                    Ok(Some(Reply::Stats { stats, more })) => {
                        // A part counts too, or empty ones could come for ever.
                        entries += stats.len().max(1);
                        if entries > MAX_RULES {
                            let name = self.name(dpid);
                            break Err(TransactError::Failed(dpid.error(format!(
                                "switch {name} sent a reply of over {MAX_RULES} entries"
                            ))));
                        }
                        answers.push(stats);
                        owed -= usize::from(!more);
                    }
                    Ok(Some(Reply::Barrier)) => owed -= 1,
                    Ok(Some(Reply::Error(refusal))) => break Err(TransactError::Refused(refusal)),
                    Ok(Some(_)) => {}
                    Ok(None) | Err(_) => break Err(TransactError::Failed(self.silence(dpid))),
                }
                if owed == 0 {
                    break Ok(answers);
                }
            };
            self.state.lock().waiting.remove(&(dpid, xid));
            outcome
        }
    }

    fn silence(&self, dpid: Dpid) -> Error {
        let (state, name) = (self.state.lock(), self.name(dpid));
        match (state.lost.get(&None), state.lost.get(&Some(dpid))) {
            (Some(cause), _) => Error::network(cause),
            (_, Some(cause)) => dpid.error(format!("switch {name}: {cause}")),
            _ => dpid.error(format!(
                "switch {name} did not answer within {}",
                humantime::format_duration(PATIENCE)
            )),
        }
    }

    /// As [`Session::transact`], with a refusal made an error that says `what` was refused.
    pub async fn execute(
        &self,
        dpid: Dpid,
        requests: &[Request],
        what: &str,
    ) -> Result<Vec<Stats>> {
        self.transact(dpid, requests)
            .await
            .map_err(|failure| self.to_error(failure, dpid, what))
    }

    pub fn to_error(&self, failure: TransactError, dpid: Dpid, what: &str) -> Error {
        match failure {
            TransactError::Refused(refusal) => dpid.error(format!(
                "switch {} rejected {what}: {refusal}",
                self.name(dpid)
            )),
            TransactError::Failed(error) => error,
        }
    }

    pub async fn flows(&self, dpid: Dpid, filter: FlowFilter) -> Result<Vec<FlowStats>> {
        let parts = self
            .execute(
                dpid,
                &[Request::Query(Query::Flows(filter))],
                "a request for its flows",
            )
            .await?;
        Ok(parts
            .into_iter()
            .flat_map(|part| {
                if let Stats::Flows(flows) = part {
                    flows
                } else {
                    Vec::new()
                }
            })
            .collect())
    }

    /// For queries that a switch need not support.
    async fn optional(&self, dpid: Dpid, query: Query) -> Result<Vec<Stats>> {
        match self.transact(dpid, &[Request::Query(query)]).await {
            Ok(parts) => Ok(parts),
            Err(TransactError::Refused(_)) => Ok(Vec::new()),
            Err(TransactError::Failed(error)) => Err(error),
        }
    }

    pub async fn groups(&self, dpid: Dpid) -> Result<Vec<(u32, Group)>> {
        let parts = self.optional(dpid, Query::Groups).await?;
        Ok(parts
            .into_iter()
            .flat_map(|part| {
                if let Stats::Groups(groups) = part {
                    groups
                } else {
                    Vec::new()
                }
            })
            .collect())
    }

    pub async fn ports(&self, dpid: Dpid) -> Result<BTreeMap<PortNo, crate::model::Port>> {
        let parts = self
            .execute(
                dpid,
                &[Request::Query(Query::Ports)],
                "a request for its ports",
            )
            .await?;
        Ok(parts
            .into_iter()
            .flat_map(|part| {
                if let Stats::Ports(ports) = part {
                    ports
                } else {
                    Vec::new()
                }
            })
            .collect())
    }

    pub async fn meter_counters(&self, dpid: Dpid) -> Result<BTreeMap<u32, MeterCounter>> {
        let parts = self.optional(dpid, Query::MeterCounters).await?;
        Ok(parts
            .into_iter()
            .flat_map(|part| {
                if let Stats::MeterCounters(meters) = part {
                    meters
                } else {
                    Vec::new()
                }
            })
            .collect())
    }

    /// What each port has transmitted, where it keeps count.
    pub async fn port_counters(&self, dpid: Dpid) -> Result<BTreeMap<PortNo, Counter>> {
        let parts = self.optional(dpid, Query::PortCounters).await?;
        let all = parts.into_iter().flat_map(|part| {
            if let Stats::PortCounters(counters) = part {
                counters
            } else {
                Vec::new()
            }
        });
        Ok(all
            .filter_map(|(port, counter)| Some((port, counter?)))
            .collect())
    }
}

fn dispatch(state: &Mutex<State>, event: Event) {
    let mut state = state.lock();
    match event {
        Event::Reply {
            dpid,
            reply: Reply::PacketIn(packet),
            ..
        } => {
            let listener = state.listener.clone();
            drop(state);
            listener.inspect(|listener| listener(dpid, packet));
        }
        Event::Reply { dpid, xid, reply } => {
            // The asker may have given up.
            let _ = state
                .waiting
                .get(&(dpid, xid))
                .map(|asker| asker.send(reply));
        }
        Event::Lost { dpid, cause } => {
            state
                .waiting
                .retain(|&(waited_for, _), _| dpid.is_some_and(|dpid| dpid != waited_for));
            state.lost.entry(dpid).or_insert(cause);
        }
    }
}
