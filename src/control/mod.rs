//! Ways to reach switches. Each is a [`Channel`], and a [`Session`] works over any of them.

mod direct;
mod framing;
pub(crate) mod http;
mod outbox;
mod relay;
mod ryu;
mod session;
mod tap;
mod task;
mod tls;
mod transport;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures_util::future::{join_all, try_join_all};
use parking_lot::Mutex;
use tokio::sync::mpsc;

pub(crate) use direct::Direct;
pub(crate) use framing::read_message;
pub(crate) use relay::RELAY_APP;
pub(crate) use ryu::Ryu;
pub(crate) use session::{Session, TransactError};
pub(crate) use task::task_error;
pub(crate) use tls::Keys;

use crate::error::{Error, Result};
use crate::model::{Dpid, Network, Rule, Switch};
use crate::openflow::{Reply, Request};

/// Carries requests to switches, in order for each switch. What comes back arrives as [`Event`]s.
pub(crate) trait Channel: Send + Sync {
    /// Queues a request under a transaction id of at most [`XID_BITS`] bits.
    fn send(&self, dpid: Dpid, xid: u32, request: &Request);

    /// The id under which this channel gets packet-ins. With 0, every controller gets the same.
    fn controller_id(&self, _: Dpid) -> u16 {
        0
    }
}

/// The relay needs the other bits to keep its transactions apart from Ryu's own.
pub(crate) const XID_BITS: u32 = 20;

#[derive(Debug)]
pub(crate) enum Event {
    Reply {
        dpid: Dpid,
        xid: u32,
        reply: Reply,
    },
    /// One switch, or with `None` the whole channel, is lost.
    Lost {
        dpid: Option<Dpid>,
        cause: String,
    },
}

impl Event {
    fn decode(dpid: Dpid, xid: u32, message: &[u8]) -> Event {
        match Reply::decode(message) {
            Ok(reply) => Event::Reply { dpid, xid, reply },
            Err(cause) => Event::Lost {
                dpid: Some(dpid),
                cause: format!("it sent a {cause}"),
            },
        }
    }
}

pub(crate) type Events = mpsc::UnboundedSender<Event>;

/// A network that can be read and probed.
pub(crate) struct LiveNetwork {
    pub session: Arc<Session>,
    /// Switches, ports and the links that the controller knows of, without tables.
    pub topology: Network,
    /// Where tables are read, if not over OpenFlow.
    rest: Option<Ryu>,
    /// Whether a controller has listed the links.
    pub knows_links: bool,
    /// Switches of the outline that have not answered.
    pub unresponsive: BTreeMap<Dpid, Error>,
    /// Addresses at which no switch could be reached, each with the cause.
    pub unreachable: Vec<(String, Error)>,
}

impl LiveNetwork {
    /// A network whose tables are read over OpenFlow.
    pub fn new(session: Session, topology: Network) -> LiveNetwork {
        session.name_switches(&topology);
        LiveNetwork {
            session: Arc::new(session),
            topology,
            rest: None,
            knows_links: false,
            unresponsive: BTreeMap::new(),
            unreachable: Vec::new(),
        }
    }

    /// Reads the tables and groups of these switches into `network`, without ofprobe's own rules.
    pub async fn read_tables(
        &self,
        network: &mut Network,
        switches: &BTreeSet<Dpid>,
    ) -> Result<()> {
        self.read(network, switches, self.rest.as_ref()).await
    }

    /// The same over OpenFlow, whatever was asked for. That is far quicker than REST.
    pub async fn read_tables_over_openflow(
        &self,
        network: &mut Network,
        switches: &BTreeSet<Dpid>,
    ) -> Result<()> {
        self.read(network, switches, None).await
    }

    /// The switches that answer, as they are now, with their ports. Fails if none does.
    pub async fn read_all_over_openflow(&self) -> Result<Vec<Switch>> {
        let skim = async |known: &Switch| {
            let mut alone = Network::of(vec![Switch::with_ports(
                known.dpid,
                self.session.ports(known.dpid).await?,
            )]);
            self.read_tables_over_openflow(&mut alone, &[known.dpid].into())
                .await
                .map(|()| alone.switches.into_values())
        };
        let asked = self
            .topology
            .switches
            .values()
            .filter(|switch| !self.unresponsive.contains_key(&switch.dpid));
        let (read, failed): (Vec<_>, Vec<_>) = join_all(asked.map(skim))
            .await
            .into_iter()
            .partition(Result::is_ok);
        match failed
            .into_iter()
            .find_map(Result::err)
            .or_else(|| self.unresponsive.values().next().cloned())
        {
            Some(error) if read.is_empty() || !matches!(error, Error::Switch { .. }) => Err(error),
            _ => Ok(read.into_iter().flatten().flatten().collect()),
        }
    }

    /// Fails unless every switch has answered.
    pub fn require_all_switches(self) -> Result<LiveNetwork> {
        let failure = self
            .unreachable
            .iter()
            .map(|(_, error)| error)
            .chain(self.unresponsive.values())
            .next()
            .cloned();
        failure.map_or(Ok(self), Err)
    }

    async fn read(
        &self,
        network: &mut Network,
        switches: &BTreeSet<Dpid>,
        rest: Option<&Ryu>,
    ) -> Result<()> {
        let read = async |&dpid: &Dpid| {
            let mut rules = self.rules(dpid, rest).await?;
            rules.retain(|rule| rule.cookie.run().is_none());
            Ok::<_, Error>((dpid, rules, self.session.groups(dpid).await?))
        };
        for (dpid, rules, groups) in try_join_all(
            switches
                .iter()
                .filter(|&&dpid| !self.topology.is_tap(dpid))
                .map(read),
        )
        .await?
        {
            if let Some(switch) = network.switches.get_mut(&dpid) {
                switch.set_rules(rules);
                switch.groups = groups.into_iter().collect();
            }
        }
        Ok(())
    }

    /// `network` with the tables of all its switches.
    pub async fn with_tables(&self, mut network: Network) -> Result<Network> {
        let switches = network.select(&[])?;
        self.read_tables(&mut network, &switches)
            .await
            .map(|()| network)
    }

    async fn rules(&self, dpid: Dpid, rest: Option<&Ryu>) -> Result<Vec<Rule>> {
        if let Some(ryu) = rest {
            match ryu.rules(dpid).await? {
                Ok(rules) => return Ok(rules),
                Err(why) => {
                    // A service would say it at every sweep.
                    static TOLD: Mutex<BTreeSet<Dpid>> = Mutex::new(BTreeSet::new());
                    if TOLD.lock().insert(dpid) {
                        tracing::info!(
                            "{}: reading the tables over OpenFlow, because {why}",
                            self.topology.name(dpid)
                        );
                    }
                }
            }
        }
        Ok(self
            .session
            .flows(dpid, Default::default())
            .await?
            .into_iter()
            .map(|flow| flow.rule)
            .collect())
    }
}
