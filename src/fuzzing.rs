//! What the targets in `fuzz/` do with their input. The only requirement is that none panics, so
//! all results are thrown away.

use crate::formats::ofctl::{self, PortNames, Printer};
use crate::formats::{ryu_json, text};
use crate::forward::traces;
use crate::header::{frame, shape};
use crate::model::{Dpid, Group, Rule, Switch};
use crate::openflow::{FlowFilter, Reply, Stats, Version, handshake};
use crate::plan::payload_id::PayloadId;

/// Only this many rules of an input are exercised, to keep each run short.
const MAX_EXERCISED_RULES: usize = 8;

/// Prints the groups and the first rules, and forwards a packet that matches each of those rules.
fn exercise(rules: Vec<Rule>, groups: Vec<(u32, Group)>) {
    let mut switch = Switch::described(Dpid(1), "s".into());
    switch.set_rules(rules);
    switch.groups.extend(groups);
    let printer = Printer::of(&switch);
    for (&id, group) in &switch.groups {
        printer.group(id, group);
    }
    for rule in switch.rules().iter().take(MAX_EXERCISED_RULES) {
        let mut header = shape::ORDINARY.clone();
        rule.cube().impose(&mut header);
        printer.rule(rule);
        printer.packet(&header);
        for trace in traces(&switch, &header).iter() {
            for copy in &trace.emissions {
                frame::build(&copy.header, &[]);
            }
        }
    }
}

/// Fuzzes the parser of ovs-ofctl's syntax.
pub fn flows(bytes: &[u8]) {
    let Ok(text) = text::decode(bytes) else {
        return;
    };
    let _ = ofctl::parse_packets(&text);
    if let Ok(tables) = ofctl::parse(&text, "fuzz", &mut PortNames::default()) {
        exercise(tables.rules, tables.groups);
    }
}

/// Fuzzes the parser of Ryu's JSON.
pub fn ryu_json(bytes: &[u8]) {
    let switches = ryu_json::parse_flows(&String::from_utf8_lossy(bytes)).unwrap_or_default();
    for (_, rules) in switches {
        exercise(rules, Vec::new());
    }
}

/// Fuzzes the OpenFlow decoder.
pub fn openflow(bytes: &[u8]) {
    let _ = FlowFilter::decode(bytes);
    let _ = handshake::features(bytes);
    let _ = handshake::enable_packet_ins(Version::V13, bytes);
    handshake::Offer::of(bytes).candidates();
    let Ok(Reply::Stats { stats, .. }) = Reply::decode(bytes) else {
        return;
    };
    match stats {
        Stats::Flows(flows) => {
            let rules = flows.into_iter().map(|flow| flow.rule).collect();
            exercise(rules, Vec::new());
        }
        Stats::Groups(groups) => exercise(Vec::new(), groups),
        _ => {}
    }
}

/// Fuzzes the frame parser.
pub fn frames(bytes: &[u8]) {
    PayloadId::find(bytes);
    let header = frame::parse(bytes);
    Printer::default().packet(&header);
    frame::parse(&frame::build(&header, &[]));
}

#[cfg(test)]
mod tests {
    use std::fs;

    /// Runs a target on the files in `fuzz/seeds/NAME`: the inputs that the fuzzer starts from, and
    /// each input that once crashed the target.
    fn run_on_seeds(name: &str, target: fn(&[u8])) {
        let mut seeds = 0;
        for entry in fs::read_dir(format!("fuzz/seeds/{name}")).unwrap() {
            target(&fs::read(entry.unwrap().path()).unwrap());
            seeds += 1;
        }
        assert!(seeds > 0, "{name} has no seeds");
    }

    #[test]
    fn no_seed_or_past_crash_causes_a_panic() {
        run_on_seeds("flows", super::flows);
        run_on_seeds("ryu_json", super::ryu_json);
        run_on_seeds("openflow", super::openflow);
        run_on_seeds("frames", super::frames);
    }
}
