//! Ryu's stock REST API: switches, ports, links and flow tables.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use reqwest::{Client, RequestBuilder, StatusCode, Url};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::sync::Semaphore;

use super::{LiveNetwork, http, relay};
use crate::error::{Error, Result};
use crate::formats::ryu_json;
use crate::model::{Action, Dpid, Endpoint, Network, Port, PortNo, Rule, Switch};

/// `NAME:PASSWORD`, and a bearer token, for a proxy in front of Ryu. A command line is no place for either.
const USER_VARIABLE: &str = "OFPROBE_RYU_USER";
const TOKEN_VARIABLE: &str = "OFPROBE_RYU_TOKEN";
/// The relay drops a session whose backlog is larger.
const MAX_REPLY: u64 = 256 << 20;
const ANSWER_TIMEOUT: Duration = Duration::from_secs(8);
/// Ryu prints about 2,000 flows a second, and meanwhile answers no switch. After ten seconds they hang up.
const MAX_FLOWS: u64 = 1500;
const DUMP_TIMEOUT: Duration = Duration::from_secs(30);
/// Ryu has one thread, and gives up on a switch after a second. Many dumps at once would starve.
const PARALLEL_REQUESTS: usize = 4;

#[derive(Clone)]
pub(crate) struct Ryu {
    client: Client,
    base: Url,
    turns: Arc<Semaphore>,
}

#[derive(Deserialize)]
struct PortEntry {
    port_no: Value,
    name: String,
    config: u32,
    state: u32,
}

#[derive(Deserialize)]
struct LinkEntry {
    src: LinkEnd,
    dst: LinkEnd,
}

/// Both numbers are in hex.
#[derive(Deserialize)]
struct LinkEnd {
    dpid: String,
    port_no: String,
}

impl Ryu {
    pub fn new(url: &str) -> Result<Ryu> {
        let complete = if url.contains("://") {
            url.to_owned()
        } else {
            format!("http://{url}")
        };
        let wrong = || {
            Error::input("Ryu is named by the URL of its REST API, such as http://127.0.0.1:8080")
        };
        let base = http::parse_url(&complete).ok_or_else(wrong)?;
        let client = http::client(&base)?;
        Ok(Ryu {
            client,
            base,
            turns: Arc::new(Semaphore::new(PARALLEL_REQUESTS)),
        })
    }

    /// The URL without credentials, fit to be shown.
    pub fn address(&self) -> String {
        format!(
            "{}{}",
            self.base.origin().ascii_serialization(),
            self.base.path().trim_end_matches('/')
        )
    }

    pub(super) fn request(&self, method: reqwest::Method, path: &str) -> RequestBuilder {
        let mut url = self.base.clone();
        url.set_path(&format!("{}{path}", self.base.path().trim_end_matches('/')));
        let request = self.client.request(method, url).timeout(ANSWER_TIMEOUT);
        match [USER_VARIABLE, TOKEN_VARIABLE].map(|name| std::env::var(name).ok()) {
            _ if !self.base.username().is_empty() => request,
            [_, Some(token)] => request.bearer_auth(token.trim()),
            [Some(user), _] => match user.split_once(':') {
                Some((name, password)) => request.basic_auth(name, Some(password)),
                None => request.basic_auth(user, None::<&str>),
            },
            _ => request,
        }
    }

    pub(super) async fn exchange(&self, request: RequestBuilder) -> Result<(StatusCode, Vec<u8>)> {
        let failed = |error| {
            Error::network(format!(
                "cannot reach Ryu at {}: {}",
                self.address(),
                http::root_cause(error)
            ))
        };
        let (mut response, mut body) = (request.send().await.map_err(failed)?, Vec::new());
        let announced = response.content_length().unwrap_or(0);
        while let Some(chunk) = response.chunk().await.map_err(failed)? {
            if announced.max((body.len() + chunk.len()) as u64) > MAX_REPLY {
                return Err(Error::network(format!(
                    "Ryu at {} sent a reply of over {} MiB",
                    self.address(),
                    MAX_REPLY >> 20
                )));
            }
            body.extend(&chunk);
        }
        Ok((response.status(), body))
    }

    async fn get(&self, path: &str, timeout: Duration) -> Result<(StatusCode, Vec<u8>)> {
        let _turn = self.turns.acquire().await;
        self.exchange(self.request(reqwest::Method::GET, path).timeout(timeout))
            .await
    }

    /// `remedy` says what to do if the route does not exist.
    async fn json<T: DeserializeOwned>(&self, path: &str, remedy: &str) -> Result<T> {
        let (status, body) = self.get(path, ANSWER_TIMEOUT).await?;
        let cause = match status {
            StatusCode::OK => match serde_json::from_slice(&body) {
                Ok(value) => return Ok(value),
                Err(cause) => format!("is not what Ryu sends ({cause})"),
            },
            StatusCode::NOT_FOUND => format!("was not found: {remedy}"),
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
                format!("answered {status}; check {USER_VARIABLE} or {TOKEN_VARIABLE}")
            }
            status => format!("answered {status}"),
        };
        Err(Error::network(format!("{}{path} {cause}", self.address())))
    }

    pub async fn switches(&self) -> Result<Vec<Dpid>> {
        let dpids: Vec<u64> = self
            .json("/stats/switches", "start Ryu with ryu.app.ofctl_rest")
            .await?;
        Ok(dpids.into_iter().map(Dpid).collect())
    }

    pub async fn links(&self) -> Result<Vec<(Endpoint, Endpoint)>> {
        let links: Vec<LinkEntry> = self
            .json(
                "/v1.0/topology/links",
                "start Ryu with --observe-links ryu.app.rest_topology",
            )
            .await?;
        let end = |end: &LinkEnd| {
            let (dpid, port) = (
                u64::from_str_radix(&end.dpid, 16).ok()?,
                u32::from_str_radix(&end.port_no, 16).ok()?,
            );
            Some(Endpoint {
                dpid: Dpid(dpid),
                port: PortNo(port),
            })
        };
        let links: Option<Vec<_>> = links
            .iter()
            .map(|link| end(&link.src).zip(end(&link.dst)))
            .collect();
        links.ok_or_else(|| {
            Error::network(format!(
                "Ryu at {} lists a link whose ends are not hex numbers",
                self.address()
            ))
        })
    }

    /// The switch with its ports. It has none if it did not answer Ryu in time.
    async fn switch(&self, dpid: Dpid) -> Result<Switch> {
        let reply: std::collections::BTreeMap<String, Vec<PortEntry>> = self
            .json(
                &format!("/stats/portdesc/{}", dpid.0),
                "the switch has disconnected",
            )
            .await?;
        let ports = reply.into_values().flatten().filter_map(|entry| {
            let number = entry
                .port_no
                .as_str()
                .map_or_else(|| PortNo::parse(&entry.port_no.to_string()), PortNo::parse)?;
            Some((
                number,
                Port::from_flags(entry.name, entry.config, entry.state),
            ))
        });
        Ok(Switch::with_ports(dpid, ports.collect()))
    }

    /// Opens the relay, and lists the switches and their ports.
    pub async fn connect(&self, rest_tables: bool) -> Result<LiveNetwork> {
        let dpids = self.switches().await?;
        let session = relay::open(self).await?;
        if dpids.is_empty() {
            return Err(Error::network(format!(
                "no switch is connected to Ryu at {}",
                self.address()
            )));
        }
        let mut switches = try_join_all(dpids.iter().map(|&dpid| self.switch(dpid))).await?;
        // Ryu waits only a second. Asking again gets the ports, or shows that the switch has stalled.
        let ask_again = async |switch: &mut Switch| match session.ports(switch.dpid).await {
            Ok(ports) => {
                *switch = Switch::with_ports(switch.dpid, ports);
                None
            }
            Err(error) => Some((switch.dpid, error)),
        };
        let silent = join_all(
            switches
                .iter_mut()
                .filter(|switch| switch.ports.is_empty())
                .map(ask_again),
        )
        .await;
        let (rest, silent) = (
            rest_tables.then(|| self.clone()),
            silent.into_iter().flatten().collect(),
        );
        Ok(LiveNetwork {
            rest,
            unresponsive: silent,
            ..LiveNetwork::new(session, Network::of(switches))
        })
    }

    /// Adds the links that Ryu has discovered.
    pub async fn read_links(&self, network: &mut Network) -> Result<()> {
        for (a, b) in self.links().await? {
            if network.switches.contains_key(&a.dpid) && network.switches.contains_key(&b.dpid) {
                network.connect(a, b);
            }
        }
        if network.switches.len() > 1 && network.links().next().is_none() {
            return Err(Error::network(format!(
                "Ryu at {} has discovered no links between its {} switches; start it with --observe-links, and give it a few seconds",
                self.address(),
                network.switches.len()
            )));
        }
        Ok(())
    }

    /// A switch's rules, or the reason why Ryu's account of them cannot be trusted.
    pub(super) async fn rules(&self, dpid: Dpid) -> Result<Result<Vec<Rule>, String>> {
        let (_, body) = self
            .get(&format!("/stats/aggregateflow/{}", dpid.0), ANSWER_TIMEOUT)
            .await?;
        let totals: Value = serde_json::from_slice(&body).unwrap_or_default();
        let count = match totals[dpid.0.to_string()][0]["flow_count"].as_u64() {
            None => {
                return Ok(Err(
                    "the switch did not tell Ryu how many flows it has".into()
                ));
            }
            Some(count) if count > MAX_FLOWS => {
                return Ok(Err(format!("printing {count} flows would hold Ryu up")));
            }
            Some(count) => count,
        };
        let (status, body) = self
            .get(&format!("/stats/flow/{}", dpid.0), DUMP_TIMEOUT)
            .await?;
        if status != StatusCode::OK {
            return Ok(Err(format!("Ryu's /stats/flow answered {status}")));
        }
        let rules: Vec<Rule> = match ryu_json::parse_flows(&String::from_utf8_lossy(&body)) {
            Ok(switches) => switches.into_iter().flat_map(|(_, rules)| rules).collect(),
            Err(cause) => return Ok(Err(format!("Ryu's dump cannot be read: {cause}"))),
        };
        // If a switch pauses for a second, Ryu answers 200 with the flows it has so far.
        Ok(match rules.len() {
            listed if listed as u64 != count => Err(format!(
                "Ryu's dump is incomplete: {listed} of {count} flows"
            )),
            _ if rules.iter().any(is_blurred) => {
                Err("Ryu's dump leaves out details of some of its rules".into())
            }
            _ => Ok(rules),
        })
    }
}

/// Ryu prints extensions loosely, and omits how much of a packet goes to the controller. For its
/// own LLDP rule that is known to be all of it.
fn is_blurred(rule: &Rule) -> bool {
    let is_vague = |action: &Action| {
        matches!(action, Action::Opaque(_))
            || matches!(action, Action::Controller { .. }) && !rule.is_link_discovery()
    };
    rule.cookie.run().is_none()
        && (!rule.key.matches.opaque.is_empty() || rule.instructions.actions().any(is_vague))
}
