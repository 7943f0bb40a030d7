//! What the targets in `fuzz/` do with their bytes. None may panic.

use crate::formats::ofctl::{self, PortNames, Printer};
use crate::formats::{ryu_json, text};
use crate::forward::traces;
use crate::header::{frame, shape};
use crate::model::{Dpid, Group, Rule, Switch};
use crate::openflow::{FlowFilter, Reply, Stats, handshake};
use crate::plan::tag::Tag;

/// Prints each rule, and runs a packet that matches it.
fn exercise(rules: Vec<Rule>, groups: Vec<(u32, Group)>) {
    let mut switch = Switch::described(Dpid(1), "s".into());
    switch.set_rules(rules);
    switch.groups.extend(groups);
    switch
        .groups
        .iter()
        .for_each(|(&id, group)| drop(Printer::of(&switch).group(id, group)));
    for rule in switch.rules().iter().take(8) {
        let mut header = shape::ORDINARY.clone();
        rule.cube().impose(&mut header);
        drop((
            Printer::of(&switch).rule(rule),
            Printer::of(&switch).packet(&header),
        ));
        traces(&switch, &header)
            .iter()
            .flat_map(|trace| &trace.emissions)
            .for_each(|copy| drop(frame::build(&copy.header, &[])));
    }
}

/// The reader of ovs-ofctl's syntax.
pub fn flows(bytes: &[u8]) {
    let Ok(text) = text::decode(bytes) else {
        return;
    };
    drop(ofctl::parse_packets(&text));
    if let Ok(tables) = ofctl::parse(&text, "fuzz", &mut PortNames::default()) {
        exercise(tables.rules, tables.groups);
    }
}

/// The reader of Ryu's JSON.
pub fn ryu_json(bytes: &[u8]) {
    let switches = ryu_json::parse_flows(&String::from_utf8_lossy(bytes)).unwrap_or_default();
    switches
        .into_iter()
        .for_each(|(_, rules)| exercise(rules, Vec::new()));
}

/// The OpenFlow decoder.
pub fn openflow(bytes: &[u8]) {
    drop((
        FlowFilter::decode(bytes),
        handshake::features(bytes),
        handshake::enable_packet_ins(bytes),
    ));
    handshake::offers_our_version(bytes);
    match Reply::decode(bytes) {
        Ok(Reply::Stats {
            stats: Stats::Flows(flows),
            ..
        }) => exercise(
            flows.into_iter().map(|flow| flow.rule).collect(),
            Vec::new(),
        ),
        Ok(Reply::Stats {
            stats: Stats::Groups(groups),
            ..
        }) => exercise(Vec::new(), groups),
        _ => {}
    }
}

/// The frame parser.
pub fn frames(bytes: &[u8]) {
    Tag::find(bytes);
    let header = frame::parse(bytes);
    drop((
        Printer::default().packet(&header),
        frame::parse(&frame::build(&header, &[])),
    ));
}

#[cfg(test)]
mod tests {
    /// `fuzz/seeds/TARGET` has the inputs that the fuzzer starts from, and each that once crashed it.
    #[test]
    fn every_seed_and_past_crash_is_survived() {
        type Target = fn(&[u8]);
        let targets: [(&str, Target); 4] = [
            ("flows", super::flows),
            ("ryu_json", super::ryu_json),
            ("openflow", super::openflow),
            ("frames", super::frames),
        ];
        for (name, target) in targets {
            let files = std::fs::read_dir(format!("fuzz/seeds/{name}")).unwrap();
            assert!(
                files
                    .map(|file| target(&std::fs::read(file.unwrap().path()).unwrap()))
                    .count()
                    > 0,
                "{name}"
            );
        }
    }
}
