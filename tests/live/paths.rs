//! Hedge and Open: long paths, loops, and what is left when they end.

use std::fmt::Write;
use std::process::{Child, Command};

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::harness::{
    LINE, Lab, OWN_COOKIE, blame, eventually, network_like, ofprobe, signal, stdout,
};

/// These packets go round for ever once s4 sends them out of port 4.
const LOOPING: &str = "ip,nw_dst=10.5.0.0/16";

/// A rate at which a probe stays in the loop for a while.
pub const SLOWLY: &str = "25";

/// The frames that have crossed the link from s2 to s3, by Open vSwitch's own count.
fn crossings(lab: &Lab) -> u64 {
    let ports = lab.ofctl(&["dump-ports", "s2", "2"]);
    ports
        .split("tx pkts=")
        .nth(1)
        .unwrap()
        .split(',')
        .next()
        .unwrap()
        .parse()
        .unwrap()
}

fn json_of(command: &mut Command) -> Value {
    serde_json::from_str(&stdout(command.arg("--json"))).unwrap()
}

/// Whether a frame is going round the loop.
pub fn circulates(lab: &Lab) -> bool {
    // Open vSwitch forwards frames between any two requests, so a loop raises the count every time.
    // Ryu's LLDP frames raise it only now and then.
    (0..4).all(|_| {
        let counts = [(); 3].map(|()| crossings(lab));
        counts[0] < counts[2]
    })
}

/// Runs an Open sweep at [`SLOWLY`] step by step, and leaves it stopped with a probe in the loop.
pub fn stop_with_probe_in_loop(lab: &Lab, sweeper: &Child) {
    eventually("a probe to get into the loop", || {
        signal(sweeper, Signal::SIGSTOP);
        let is_in_loop = circulates(lab);
        if !is_in_loop {
            signal(sweeper, Signal::SIGCONT);
        }
        is_in_loop
    });
}

#[test]
#[ignore = "needs Open vSwitch"]
fn slow_a_fault_on_25_hops_of_50_switches_is_found_with_few_catch_rules() {
    // Two rails of 25 switches, with a rung at each step. Traffic runs along each rail.
    let folder = tempfile::tempdir().unwrap();
    let mut links = String::new();
    let mut switches = String::new();
    for (dpid, (rail, step)) in (1..).zip(
        ["a", "b"]
            .into_iter()
            .flat_map(|rail| (1..=25).map(move |step| (rail, step))),
    ) {
        write!(
            switches,
            "{{name = '{rail}{step}', dpid = {dpid}, ports = [1, 2, 3]}},"
        )
        .unwrap();
        if step < 25 {
            write!(links, "['{rail}{step}:2', '{rail}{}:1'],", step + 1).unwrap();
        }
        if rail == "a" {
            write!(links, "['a{step}:3', 'b{step}:3'],").unwrap();
        }
        let flows: String = (0..4)
            .map(|net| format!("ip,nw_dst=10.{net}.0.0/16 actions=output:{}\n", 1 + net % 2))
            .collect();
        std::fs::write(folder.path().join(format!("{rail}{step}.flows")), flows).unwrap();
    }
    std::fs::write(
        folder.path().join("topology.toml"),
        format!("links = [{links}]\nswitch = [{switches}]"),
    )
    .unwrap();
    let lab = Lab::direct(folder.path());
    lab.fault(&["remove", "a19", "ip,nw_dst=10.1.0.0/16"]);
    for method in ["hedge", "open", "open-sequential"] {
        let report = lab.sweep(&["--method", method]);
        report.assert_blames(vec![blame("missing-rule", "a19", "ip,nw_dst=10.1.0.0/16")]);
        assert_eq!(report.list("findings")[0]["effect"], "drop");
        assert_eq!(
            (report.count("probes"), report.count("verified")),
            (8, 199),
            "{method}"
        );
        assert!(
            report.count("catch_rules_per_switch") <= 8,
            "{:#}",
            report.0["summary"]
        );
    }
}

#[test]
#[ignore = "needs Open vSwitch"]
fn a_loop_in_the_tables_is_a_finding_by_every_method() {
    let flows = format!("priority=10,{LOOPING} actions=output:4");
    let lab = Lab::direct(network_like(LINE, &[("s4.flows", &flows)]).path());
    for method in ["rule", "hedge", "open", "open-sequential"] {
        let report = lab.sweep(&["--method", method]);
        let [finding] = report.list("findings") else {
            panic!("{:#}", report.0)
        };
        let mut cycle: Vec<String> = serde_json::from_value(finding["cycle"].clone()).unwrap();
        cycle.sort();
        assert_eq!(
            json!([finding["kind"], cycle]),
            json!(["loop", ["s2:5", "s3:1", "s4:1"]])
        );
        assert_eq!(
            finding["observed"],
            "a probe at each hop went on to the next"
        );
        assert!(!circulates(&lab), "{method}");
    }
}

#[test]
#[ignore = "needs Open vSwitch"]
fn no_probe_circulates_after_a_sweep_a_signal_or_clean() {
    let lab = Lab::direct(LINE);
    lab.fault(&["change", "s4", LOOPING, "output:4"]);
    let before = lab.tables();
    for method in ["hedge", "open"] {
        lab.sweep(&["--method", method])
            .assert_blames(vec![blame("wrong-action", "s4", LOOPING)]);
        assert!(!circulates(&lab), "{method}");
    }

    // Only Open's probes can get into the loop.
    let sweep = lab.start_sweep(&["--method", "open", "--rate", SLOWLY]);
    stop_with_probe_in_loop(&lab, &sweep);
    signal(&sweep, Signal::SIGINT);
    signal(&sweep, Signal::SIGCONT);
    sweep.wait_with_output().unwrap();
    assert!(!circulates(&lab));
    assert_eq!(lab.tables(), before);

    // What SIGKILL can leave behind: a probe that nothing catches.
    let plan = json_of(ofprobe().args(["plan", LINE, "--method", "open"]));
    let mut probes = plan["probes"].as_array().unwrap().iter();
    let looping =
        probes.find(|probe| probe["switch"] == "s1" && probe["rules"][0]["match"] == LOOPING);
    let frame = &looping.unwrap()["frame"];
    lab.ovs(
        "ovs-appctl",
        &["netdev-dummy/receive", "s1-eth9", frame.as_str().unwrap()],
    );
    eventually("the probe to circulate", || circulates(&lab));
    assert_eq!(
        json_of(ofprobe().arg("clean").args(&lab.source))["drained"],
        1
    );
    assert!(!circulates(&lab));
    assert!(lab.tables().iter().all(|rule| !rule.contains(OWN_COOKIE)));
}

#[test]
#[ignore = "needs Open vSwitch"]
fn a_drop_rule_that_leaks_to_the_probes_own_port_is_found() {
    let lab = Lab::direct(
        network_like(
            LINE,
            &[("s5.flows", "priority=10,ip,nw_dst=10.5.0.0/16 actions=drop")],
        )
        .path(),
    );
    // Paths come in to s5 by port 1.
    lab.fault(&["change", "s5", "ip,nw_dst=10.5.0.0/16", "output:1"]);
    for method in ["hedge", "open"] {
        lab.sweep(&["--method", method]).assert_blames(vec![blame(
            "wrong-action",
            "s5",
            "ip,nw_dst=10.5.0.0/16",
        )]);
    }
}
