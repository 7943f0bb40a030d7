//! What ofprobe needs of Ryu, and what it leaves on Ryu's console.

use std::process::{Command, Stdio};

use serde_json::json;

use crate::harness::{
    Lab, Report, Running, TRIANGLE, eventually, ofprobe, printed_json, stdout, text, unused_port,
};

/// Starts a Ryu of the test's own, and a lab under it. Returns once a sweep can reach all switches.
fn lab_under(ryu: &mut Command) -> (Running, Lab) {
    let openflow = unused_port().to_string();
    let http = unused_port().to_string();
    ryu.args([
        "--ofp-listen-host",
        "127.0.0.1",
        "--ofp-tcp-listen-port",
        &openflow,
        "--wsapi-port",
        &http,
    ]);
    let mut lab = Lab::up(
        TRIANGLE,
        &["--controller", &format!("tcp:127.0.0.1:{openflow}")],
    );
    let log = std::fs::File::create(lab.dir.join("ryu.log")).unwrap();
    let ryu = Running(ryu.stdout(Stdio::null()).stderr(log).spawn().unwrap());
    lab.source = vec![format!("http://127.0.0.1:{http}")];
    eventually("the switches", || {
        lab.run("check", &["--expect", "3"]).status.success()
    });
    (ryu, lab)
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn ryu_manager_listens_on_loopback_and_both_consoles_stay_quiet() {
    stdout(ofprobe().args(["ryu-manager", "--version"]));
    let (_ryu, lab) = lab_under(ofprobe().args(["ryu-manager", "ryu.app.simple_switch_15"]));
    lab.await_table_miss_rules(3);
    let log = lab.log("ryu.log");
    assert!(
        log.contains("wsgi starting up on http://127.0.0.1:"),
        "{log}"
    );
    let output = lab.run("sweep", &["--json"]);
    assert_eq!(text(&output.stderr), "");
    Report::of(output).assert_all_verified();
    assert_eq!(lab.log("ryu.log"), log);
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn the_relay_needs_no_other_application() {
    // This is the stock manager, with the one name defined that it needs to start.
    const STOCK: &str = "import eventlet.wsgi; eventlet.wsgi.ALREADY_HANDLED = None; from ryu.cmd \
                         import manager; manager.main()";
    stdout(ofprobe().args(["ryu-manager", "--version"]));
    let cache = std::env::var("XDG_CACHE_HOME")
        .unwrap_or_else(|_| std::env::var("HOME").unwrap() + "/.cache");
    let folder = tempfile::tempdir().unwrap();
    let relay = folder.path().join("ofprobe_relay.py");
    std::fs::write(&relay, stdout(ofprobe().arg("ryu-app"))).unwrap();
    let mut ryu = Command::new(format!("{cache}/ofprobe/ryu-4.34/bin/python"));
    let (_ryu, lab) = lab_under(
        ryu.args(["-c", STOCK])
            .arg(relay)
            .args(["--wsapi-host", "127.0.0.1"]),
    );
    lab.sweep(&[]).assert_all_verified();
    lab.assert_names_planted_faults(&[]);
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn a_relay_of_protocol_1_still_works() {
    let lab = Lab::up(
        TRIANGLE,
        &["--no-relay", "--app", "tests/live/relay_of_protocol_1.py"],
    );
    lab.sweep(&[]).assert_all_verified();
    lab.assert_names_planted_faults(&[]);
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn a_link_that_only_ryu_believes_in_is_neither_used_nor_saved() {
    let topology = "links = [['s1:2', 's2:1'], ['s2:2', 's3:1']]
        switch = [{name = 's1', dpid = 1}, {name = 's2', dpid = 2}, {name = 's3', dpid = 3}]";
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("topology.toml"), topology).unwrap();
    // This application floods Ryu's own LLDP frames.
    let lab = Lab::up(folder.path(), &["--app", "ryu.app.example_switch_13"]);
    eventually("a link from s1 to s3", || {
        let links: serde_json::Value =
            serde_json::from_str(&lab.get("/v1.0/topology/links")).unwrap();
        let mut ends = links
            .as_array()
            .unwrap()
            .iter()
            .map(|link| (&link["src"]["name"], &link["dst"]["name"]));
        ends.any(|(from, to)| from == "s1-eth2" && to == "s3-eth1")
    });
    lab.sweep(&[]).assert_blames(Vec::new());
    let saved = tempfile::tempdir().unwrap();
    let result = printed_json(&lab.run("snapshot", &["--json", saved.path().to_str().unwrap()]));
    assert_eq!(result["summary"]["links"], json!(2));
    let topology = std::fs::read_to_string(saved.path().join("topology.toml")).unwrap();
    assert!(
        topology.contains(r#"["s1:2", "s2:1"]"#) && topology.contains(r#"["s2:2", "s3:1"]"#),
        "{topology}"
    );
}
