//! What goes on in a production network while it is swept.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rand::prelude::*;

use crate::harness::Lab;

pub const SWITCHES: [&str; 7] = ["s1", "s2", "s3", "s4", "s5", "x", "y"];
const CHURN: &str = "cookie=0xc4";
const PAUSE: Duration = Duration::from_millis(150);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Condition {
    /// Rules are added, changed and deleted, and expire.
    Churn,
    Traffic,
    /// Some of the traffic carries a DSCP value that marks probes.
    MarkedTraffic,
    SecondSweep,
    LostProbes,
    LimitedPacketIns,
    LateCounters,
    /// The operator has a rule at the priority of the catch rules.
    TopPriority,
}

use Condition::*;

impl Condition {
    pub const ALL: [Condition; 8] = [
        Churn,
        Traffic,
        MarkedTraffic,
        SecondSweep,
        LostProbes,
        LimitedPacketIns,
        LateCounters,
        TopPriority,
    ];

    pub fn begin(self, lab: &Lab) {
        let (fault, amount) = match self {
            LostProbes => ("lose", "1"),
            LimitedPacketIns => ("limit", "100"),
            LateCounters => ("lag", "2s"),
            TopPriority => {
                lab.ofctl(&[
                    "add-flow",
                    "y",
                    &format!("{CHURN},priority=65535,ip,nw_dst=10.6.0.0/17,actions=drop"),
                ]);
                return;
            }
            _ => return,
        };
        for switch in SWITCHES {
            lab.fault(&[fault, switch, amount]);
        }
    }

    /// Keeps the rule changes or the traffic going, until `is_over` is set.
    pub fn keep_up(self, lab: &Lab, seed: u64, is_over: &AtomicBool) {
        let random = &mut StdRng::seed_from_u64(seed);
        while matches!(self, Churn | Traffic | MarkedTraffic) && !is_over.load(Ordering::Relaxed) {
            match self {
                Churn => churn(lab, random),
                _ => send(lab, if self == MarkedTraffic { 12 } else { 0 }, random),
            }
            std::thread::sleep(PAUSE);
        }
    }
}

fn churn(lab: &Lab, random: &mut StdRng) {
    let switch = SWITCHES.choose(random).unwrap();
    let actions = ["drop", "output:9"].choose(random).unwrap();
    let (priority, net) = [
        (20, "10.6.128.0/17"),
        (20, "10.7.0.0/17"),
        (5, "10.6.0.0/15"),
        (20, "10.8.0.0/16"),
    ]
    .choose(random)
    .unwrap();
    let rule = format!("priority={priority},ip,nw_dst={net}");
    let timeout = ["", ",hard_timeout=1", ",idle_timeout=1"]
        .choose(random)
        .unwrap();
    match random.random_range(0..4) {
        0 => lab.ofctl(&["--strict", "del-flows", switch, &rule]),
        1 => lab.ofctl(&[
            "--strict",
            "mod-flows",
            switch,
            &format!("{rule},actions={actions}"),
        ]),
        _ => lab.ofctl(&[
            "add-flow",
            switch,
            &format!("{CHURN},{rule}{timeout},actions={actions}"),
        ]),
    };
}

/// Nothing goes to 10.5.0.0/16, where a planted loop would keep it for ever.
fn send(lab: &Lab, tos: u8, random: &mut StdRng) {
    let (port, address) = [
        ("s1-eth9", "10.6.1.1"),
        ("s1-eth9", "239.0.0.1"),
        ("s3-eth9", "10.7.200.1"),
        ("x-eth9", "10.6.200.1"),
    ]
    .choose(random)
    .unwrap();
    let frame = format!(
        "eth(src=02:00:00:00:00:01,dst=02:00:00:00:00:02),eth_type(0x0800),\
         ipv4(src=10.0.0.1,dst={address},proto=17,tos={tos},ttl=64,frag=no),udp(src=1,dst=2)"
    );
    let length = random.random_range(64..1400).to_string();
    let frames = [&*frame, "--len", &length].repeat(random.random_range(1..9));
    lab.ovs(
        "ovs-appctl",
        &[&["netdev-dummy/receive", port][..], &frames].concat(),
    );
}

/// Takes away the rules that the conditions have added.
pub fn remove_added_rules(lab: &Lab) {
    for switch in SWITCHES {
        lab.ofctl(&["del-flows", switch, &format!("{CHURN}/-1")]);
    }
}
