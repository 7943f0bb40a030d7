//! Reads flow tables from Ryu's REST API, and notices when its dump cannot be trusted.

use std::time::Duration;

use reqwest::StatusCode;

use super::client::Ryu;
use crate::control::session::Session;
use crate::error::Result;
use crate::formats::ryu_json;
use crate::model::{Action, Dpid, Rule};
use crate::openflow::Version;

/// The most flows that Ryu is asked to print. It prints about 2,000 a second, and meanwhile answers
/// no switch. After ten seconds of that, the switches disconnect.
const MAX_FLOWS: usize = 1500;
const DUMP_TIMEOUT: Duration = Duration::from_secs(30);

/// What the REST API says about the rules of one switch.
pub(in crate::control) enum RestDump {
    Exact(Vec<Rule>),
    /// The rules must be read over OpenFlow, for this reason.
    Unusable(String),
}

impl Ryu {
    pub(in crate::control) async fn rules(
        &self,
        session: &Session,
        dpid: Dpid,
    ) -> Result<RestDump> {
        match session.profile(dpid).version {
            Version::V10 => {
                let reason = "over OpenFlow 1.0, Ryu's dump leaves out masks and other extensions";
                return Ok(RestDump::Unusable(reason.into()));
            }
            Version::V15 => {
                let reason = "over OpenFlow 1.5, Ryu's dump is always empty";
                return Ok(RestDump::Unusable(reason.into()));
            }
            Version::V13 | Version::V14 => {}
        }
        let Some(count) = session.flow_count(dpid).await? else {
            let reason = "the switch does not say how many flows it has";
            return Ok(RestDump::Unusable(reason.into()));
        };
        if count > MAX_FLOWS {
            let reason = format!("printing {count} flows would hold Ryu up");
            return Ok(RestDump::Unusable(reason));
        }
        let path = format!("/stats/flow/{}", dpid.0);
        let (status, body) = self.get(&path, DUMP_TIMEOUT).await?;
        if status != StatusCode::OK {
            let reason = format!("Ryu's /stats/flow answered {status}");
            return Ok(RestDump::Unusable(reason));
        }
        Ok(parse_dump(&body, count))
    }
}

/// Parses a dump that should hold `count` flows.
fn parse_dump(body: &[u8], count: usize) -> RestDump {
    let rules: Vec<Rule> = match ryu_json::parse_flows(&String::from_utf8_lossy(body)) {
        Ok(switches) => switches.into_iter().flat_map(|(_, rules)| rules).collect(),
        Err(cause) => return RestDump::Unusable(format!("Ryu's dump cannot be read: {cause}")),
    };
    // If a switch pauses for a second, Ryu answers 200 with the flows that it has so far.
    let listed = rules.len();
    if listed != count {
        return RestDump::Unusable(format!(
            "Ryu's dump is incomplete: {listed} of {count} flows"
        ));
    }
    if rules.iter().any(lacks_details) {
        return RestDump::Unusable("Ryu's dump leaves out details of some of its rules".into());
    }
    RestDump::Exact(rules)
}

/// Returns whether Ryu's JSON may have lost a part of this rule.
///
/// Ryu does not print extensions exactly. It also leaves out how many bytes of a packet go to the
/// controller, though for its own LLDP rule that is known to be all of them.
fn lacks_details(rule: &Rule) -> bool {
    // ofprobe's own rules are dropped anyway.
    if rule.cookie.run().is_some() {
        return false;
    }
    if !rule.key.matches.opaque.is_empty() {
        return true;
    }
    rule.instructions.actions().any(|action| {
        let is_extension = matches!(action, Action::Opaque(_));
        let goes_to_controller = matches!(action, Action::Controller { .. });
        is_extension || (goes_to_controller && !rule.is_link_discovery())
    })
}
