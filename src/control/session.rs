//! Matches requests with their replies, over any channel.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;

use super::channel::{Channel, Event, Events, XID_BITS};
use super::profile::Profile;
use super::refusals::Refusals;
use super::task::catch_panic;
use crate::error::{Error, Result};
use crate::model::{Dpid, MAX_RULES, Network};
use crate::openflow::{OfpError, PacketIn, Reply, Request, Stats, TableSize, Version};

/// How long a switch may stay silent while a reply is due.
const REPLY_TIMEOUT: Duration = Duration::from_secs(5);
/// The transaction id of requests that wait for no reply. Transactions use 1 to [`MAX_XID`].
const UNTRACKED_XID: u32 = 0;
const MAX_XID: u32 = (1 << XID_BITS) - 1;
const MAX_LARGE_REQUESTS: usize = 4;

/// Why a transaction failed.
#[derive(Debug)]
pub(crate) enum TransactError {
    /// The switch answered with an OpenFlow error.
    Refused(OfpError),
    /// The switch did not answer properly, or cannot be reached.
    Failed(Error),
}

type PacketInListener = Arc<dyn Fn(Dpid, PacketIn) + Send + Sync>;

/// Why no more replies will come.
enum Loss {
    Disconnected(String),
    Panicked(Error),
}

/// What a session shares with the tasks that dispatch its events.
#[derive(Default)]
struct State {
    last_xid: u32,
    /// Where to send the replies of each open transaction, by switch and transaction id.
    waiting: HashMap<(Dpid, u32), mpsc::UnboundedSender<Reply>>,
    /// The switches that are lost. The key `None` stands for the whole channel.
    lost: HashMap<Option<Dpid>, Loss>,
    listener: Option<PacketInListener>,
    refusals: Refusals,
}

impl State {
    /// Returns why a switch is lost, if it is. The loss of the whole channel comes first.
    fn loss_of(&self, dpid: Dpid) -> Option<&Loss> {
        self.lost.get(&None).or_else(|| self.lost.get(&Some(dpid)))
    }

    /// Records a loss, and ends the transactions that it affects by dropping their senders.
    fn record_loss(&mut self, dpid: Option<Dpid>, loss: Loss) {
        match dpid {
            Some(lost) => self.waiting.retain(|&(other, _), _| other != lost),
            None => self.waiting.clear(),
        }
        self.lost.entry(dpid).or_insert(loss);
    }
}

/// Sends requests to switches, and hands each reply to the transaction that waits for it.
pub(crate) struct Session {
    channel: Box<dyn Channel>,
    state: Arc<Mutex<State>>,
    /// The channels that each serve one datapath id in place of `channel`, as taps do.
    attached: Mutex<BTreeMap<Dpid, Box<dyn Channel>>>,
    names: Mutex<BTreeMap<Dpid, String>>,
    profiles: Mutex<BTreeMap<Dpid, Profile>>,
    /// The limits of the tables of the switches that need not be asked for them.
    pub(super) known_table_limits: Mutex<BTreeMap<Dpid, Vec<TableSize>>>,
    /// Limits the requests for table features, whose answers are very large.
    pub(super) large_requests: Semaphore,
    /// One task for each channel. Dropping the set stops them.
    dispatchers: Mutex<JoinSet<()>>,
}

impl Session {
    pub fn new(channel: impl Channel + 'static, events: mpsc::UnboundedReceiver<Event>) -> Session {
        let session = Session {
            channel: Box::new(channel),
            state: Arc::default(),
            attached: Mutex::default(),
            names: Mutex::default(),
            profiles: Mutex::default(),
            known_table_limits: Mutex::default(),
            large_requests: Semaphore::new(MAX_LARGE_REQUESTS),
            dispatchers: Mutex::default(),
        };
        session.spawn_dispatcher(events);
        session
    }

    fn spawn_dispatcher(&self, events: mpsc::UnboundedReceiver<Event>) {
        let state = self.state.clone();
        self.dispatchers.lock().spawn(async move {
            if let Err(error) = catch_panic(dispatch_all(&state, events)).await {
                state.lock().record_loss(None, Loss::Panicked(error));
            }
        });
    }

    /// Adds a channel that serves one datapath id. `open` is given the sender for its events.
    pub(super) fn attach(
        &self,
        dpid: Dpid,
        name: &str,
        open: impl FnOnce(Events) -> Box<dyn Channel>,
    ) {
        let (events, received) = mpsc::unbounded_channel();
        self.attached.lock().insert(dpid, open(events));
        self.names.lock().insert(dpid, name.into());
        self.spawn_dispatcher(received);
    }

    pub fn is_attached(&self, dpid: Dpid) -> bool {
        self.attached.lock().contains_key(&dpid)
    }

    /// Records the names of the switches, for use in error messages.
    pub(super) fn name_switches(&self, network: &Network) {
        let mut names = self.names.lock();
        for switch in network.switches.values() {
            names.insert(switch.dpid, switch.name.clone());
        }
    }

    /// Returns the name of a switch, or its datapath id if the name is not known.
    pub fn name(&self, dpid: Dpid) -> String {
        match self.names.lock().get(&dpid) {
            Some(name) => name.clone(),
            None => dpid.to_string(),
        }
    }

    pub(super) fn set_profile(&self, dpid: Dpid, profile: Profile) {
        self.profiles.lock().insert(dpid, profile);
    }

    pub fn profile(&self, dpid: Dpid) -> Profile {
        let known = self.profiles.lock().get(&dpid).copied();
        known.unwrap_or(Profile::plain(Version::V13))
    }

    /// Returns the controller id that a rule must name to send packets to this session.
    pub fn controller_id(&self, dpid: Dpid) -> u16 {
        self.profile(dpid).controller_id
    }

    /// Records an error that the work can go on after. `what` names the request.
    pub fn record_refusal(&self, dpid: Dpid, what: &'static str, error: OfpError) {
        self.state.lock().refusals.record(dpid, what, error);
    }

    /// Returns a sentence for each kind of error that was recorded since the last call.
    pub fn take_refusals(&self) -> Vec<String> {
        let refusals = std::mem::take(&mut self.state.lock().refusals);
        refusals.describe(|dpid| self.name(dpid))
    }

    /// Hands every packet-in from now on to `listener`, in place of any earlier listener.
    pub fn listen(&self, listener: impl Fn(Dpid, PacketIn) + Send + Sync + 'static) {
        self.state.lock().listener = Some(Arc::new(listener));
    }

    /// Sends a request without waiting for its effect. This is meant for packet-outs, and a refusal
    /// is recorded as that of one.
    pub fn send(&self, dpid: Dpid, request: &Request) {
        self.queue(dpid, UNTRACKED_XID, request);
    }

    fn queue(&self, dpid: Dpid, xid: u32, request: &Request) {
        let attached = self.attached.lock();
        let channel = attached.get(&dpid).unwrap_or(&self.channel);
        channel.send(dpid, xid, request);
    }

    /// Sends requests and a barrier, and returns the answers to the queries among them.
    ///
    /// The requests are queued by this call, before the future is polled. The future ends when the
    /// switch has carried them all out.
    pub fn transact(
        &self,
        dpid: Dpid,
        requests: &[Request],
    ) -> impl Future<Output = Result<Vec<Stats>, TransactError>> + use<'_> {
        let (xid, replies) = self.open_transaction(dpid);
        let mut queries = 0;
        for request in requests {
            self.queue(dpid, xid, request);
            if matches!(request, Request::Query(_)) {
                queries += 1;
            }
        }
        self.queue(dpid, xid, &Request::Barrier);
        async move {
            let outcome = self.collect_replies(dpid, replies, queries).await;
            self.state.lock().waiting.remove(&(dpid, xid));
            outcome
        }
    }

    /// Picks a transaction id, and returns it with the receiver of its replies. If the switch is
    /// lost, the receiver is closed already.
    fn open_transaction(&self, dpid: Dpid) -> (u32, mpsc::UnboundedReceiver<Reply>) {
        let (sender, replies) = mpsc::unbounded_channel();
        let mut state = self.state.lock();
        let xid = state.last_xid % MAX_XID + 1;
        state.last_xid = xid;
        if state.loss_of(dpid).is_none() {
            state.waiting.insert((dpid, xid), sender);
        }
        (xid, replies)
    }

    /// Waits for the reply to the barrier, and for the last part of the answer to each query.
    ///
    /// Both are needed. Some switches let the barrier's reply overtake an answer, and FlowVisor
    /// marks every part of an answer as the last.
    async fn collect_replies(
        &self,
        dpid: Dpid,
        mut replies: mpsc::UnboundedReceiver<Reply>,
        queries: usize,
    ) -> Result<Vec<Stats>, TransactError> {
        let mut unanswered = queries;
        let mut has_barrier_reply = false;
        let mut parts = Vec::new();
        let mut entries = 0;
        while unanswered > 0 || !has_barrier_reply {
            let Ok(Some(reply)) = tokio::time::timeout(REPLY_TIMEOUT, replies.recv()).await else {
                return Err(TransactError::Failed(self.no_reply_error(dpid)));
            };
            match reply {
                Reply::Stats { stats, more } => {
                    // An empty part counts as one entry, or empty parts could come for ever.
                    entries += stats.len().max(1);
                    if entries > MAX_RULES {
                        let name = self.name(dpid);
                        let message =
                            format!("switch {name} sent a reply of over {MAX_RULES} entries");
                        return Err(TransactError::Failed(dpid.error(message)));
                    }
                    parts.push(stats);
                    if !more {
                        unanswered = unanswered.saturating_sub(1);
                    }
                }
                Reply::Barrier => has_barrier_reply = true,
                Reply::Error(refusal) => return Err(TransactError::Refused(refusal)),
                _ => {}
            }
        }
        Ok(parts)
    }

    /// Explains why a reply did not come.
    fn no_reply_error(&self, dpid: Dpid) -> Error {
        let name = self.name(dpid);
        let state = self.state.lock();
        let is_channel_lost = state.lost.contains_key(&None);
        match state.loss_of(dpid) {
            Some(Loss::Panicked(error)) => error.clone(),
            Some(Loss::Disconnected(cause)) if is_channel_lost => Error::network(cause),
            Some(Loss::Disconnected(cause)) => dpid.error(format!("switch {name}: {cause}")),
            None => {
                let timeout = humantime::format_duration(REPLY_TIMEOUT);
                dpid.error(format!("switch {name} did not answer within {timeout}"))
            }
        }
    }

    /// Works like [`Session::transact`], but turns a refusal into an error. `what` names the
    /// requests in its message.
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

    /// Turns a failed transaction into an error. `what` names the requests in its message.
    pub fn to_error(&self, failure: TransactError, dpid: Dpid, what: &str) -> Error {
        match failure {
            TransactError::Refused(refusal) => {
                let name = self.name(dpid);
                dpid.error(format!("switch {name} rejected {what}: {refusal}"))
            }
            TransactError::Failed(error) => error,
        }
    }
}

async fn dispatch_all(state: &Mutex<State>, mut events: mpsc::UnboundedReceiver<Event>) {
    while let Some(event) = events.recv().await {
        match event {
            Event::Reply { dpid, xid, reply } => dispatch_reply(state, dpid, xid, reply),
            Event::Lost { dpid, cause } => {
                state.lock().record_loss(dpid, Loss::Disconnected(cause))
            }
            Event::Panicked { dpid, error } => {
                state.lock().record_loss(dpid, Loss::Panicked(error))
            }
        }
    }
}

/// Hands a packet-in to the listener, and any other reply to its transaction.
fn dispatch_reply(state: &Mutex<State>, dpid: Dpid, xid: u32, reply: Reply) {
    if let Reply::PacketIn(packet) = reply {
        // The listener runs without the lock, so that it may use the session.
        let listener = state.lock().listener.clone();
        if let Some(listener) = listener {
            listener(dpid, packet);
        }
    } else if let Reply::Error(error) = reply
        && xid == UNTRACKED_XID
    {
        state.lock().refusals.record(dpid, "a packet-out", error);
    } else if let Some(transaction) = state.lock().waiting.get(&(dpid, xid)) {
        // This fails only if the caller has stopped waiting.
        let _ = transaction.send(reply);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Cookie, PortNo};

    const SWITCH: Dpid = Dpid(1);

    struct SilentChannel;

    impl Channel for SilentChannel {
        fn send(&self, _: Dpid, _: u32, _: &Request) {}
    }

    /// Returns the error of a transaction during which `event` arrives.
    async fn error_after(event: Event) -> Error {
        let (events, received) = mpsc::unbounded_channel();
        let session = Session::new(SilentChannel, received);
        session.listen(|_, _| panic!("no such probe"));
        events.send(event).unwrap();
        session.execute(SWITCH, &[], "a barrier").await.unwrap_err()
    }

    #[tokio::test]
    async fn a_panic_in_the_listener_is_not_blamed_on_the_switch() {
        let packet = PacketIn {
            cookie: Some(Cookie::own(1, 0)),
            in_port: PortNo(1),
            unmatched: false,
            frame: Vec::new(),
        };
        let event = Event::Reply {
            dpid: SWITCH,
            xid: 0,
            reply: Reply::PacketIn(packet),
        };
        let error = error_after(event).await;
        assert!(matches!(error, Error::Internal(text) if text == "no such probe"));
    }

    #[tokio::test]
    async fn a_panic_in_a_channel_is_not_blamed_on_the_switch() {
        for dpid in [Some(SWITCH), None] {
            let error = catch_panic(async { panic!("no such message") })
                .await
                .unwrap_err();
            let error = error_after(Event::Panicked { dpid, error }).await;
            assert!(matches!(error, Error::Internal(text) if text == "no such message"));
        }
    }
}
