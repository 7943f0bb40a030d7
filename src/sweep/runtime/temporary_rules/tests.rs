//! Temporary rules on a switch that refuses one of them.

use super::*;
use crate::control::{Channel, Event, Events};
use crate::header::{Cube, Field};
use crate::openflow::{OfpError, Reply, Stats};
use crate::plan::Markers;

const DPID: Dpid = Dpid(1);
const DURATION: Duration = Duration::from_secs(8);
const REFUSED_ADDRESS: u128 = 2;
const TABLE_FULL: OfpError = OfpError {
    is_of_v10: false,
    kind: 5,
    code: 1,
};

/// A switch that refuses the catch rule for one address, and accepts every other rule.
struct RefusingSwitch(Events);

impl Channel for RefusingSwitch {
    fn send(&self, dpid: Dpid, xid: u32, request: &Request) {
        let reply = match request {
            Request::Add(rule) if rule.key == catch_rule(REFUSED_ADDRESS).key => {
                Reply::Error(TABLE_FULL)
            }
            Request::Query(_) => Reply::Stats {
                stats: Stats::Tables(Vec::new()),
                more: false,
            },
            Request::Barrier => Reply::Barrier,
            _ => return,
        };
        self.0.send(Event::Reply { dpid, xid, reply }).unwrap();
    }
}

fn catch_rule(address: u128) -> Rule {
    Markers::catch_rule(Cube::default().with(Field::EthSrc, address))
}

fn lease() -> Arc<TemporaryRules> {
    let (events, received) = tokio::sync::mpsc::unbounded_channel();
    let session = Session::new(RefusingSwitch(events), received);
    Arc::new(TemporaryRules::new(Arc::new(session), 1, DURATION))
}

async fn is_refused(lease: &TemporaryRules, addresses: &[u128]) -> bool {
    let rules = addresses.iter().copied().map(catch_rule).collect();
    match lease.install(DPID, Role::Catch, rules).await {
        Ok(()) => false,
        Err(InstallError::Refused(_)) => true,
        Err(InstallError::Failed(error)) => panic!("{error}"),
    }
}

#[tokio::test(start_paused = true)]
async fn a_refused_rule_is_not_taken_for_installed() {
    let lease = lease();
    assert!(is_refused(&lease, &[1, REFUSED_ADDRESS, 3]).await);
    assert_eq!(lease.update_peak().in_all, 2);
    assert!(is_refused(&lease, &[REFUSED_ADDRESS]).await);
    assert!(!is_refused(&lease, &[1, 3]).await);
}

#[tokio::test(start_paused = true)]
async fn every_task_that_needs_a_refused_rule_learns_of_the_refusal() {
    let lease = lease();
    let installations = (0..3).map(|_| is_refused(&lease, &[REFUSED_ADDRESS]));
    assert_eq!(join_all(installations).await, [true; 3]);
}

#[tokio::test(start_paused = true)]
async fn a_refused_rule_does_not_keep_the_others_from_being_renewed() {
    let lease = lease();
    assert!(is_refused(&lease, &[1, REFUSED_ADDRESS]).await);
    let renewal = tokio::time::timeout(3 * DURATION, lease.clone().renew_forever());
    assert!(renewal.await.is_err());
    lease.ensure_not_expired(DPID).unwrap();
}
