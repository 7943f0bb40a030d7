//! Direct OpenFlow: its transports, its manners beside a controller, and injection by neighbours.

use std::net::TcpListener;
use std::process::Command;

use crate::harness::{LADDER, Lab, Report, TRIANGLE, blame, eventually, ofprobe, stdout, text};

const SWITCHES: [&str; 3] = ["s1", "s2", "s3"];

/// Has each switch listen on a port of its own choice. Returns the `--connect` flags.
fn listen_on(lab: &Lab, scheme: &str) -> Vec<String> {
    SWITCHES
        .iter()
        .flat_map(|switch| {
            let log = || std::fs::read_to_string(lab.dir.join("ovs-vswitchd.log")).unwrap();
            let known = log().matches("listening on port ").count();
            lab.ovs(
                "ovs-vsctl",
                &["set-controller", switch, &format!("p{scheme}:0:127.0.0.1")],
            );
            eventually("a listening port", || {
                log().matches("listening on port ").count() > known
            });
            let port = log()
                .rsplit_once("listening on port ")
                .unwrap()
                .1
                .lines()
                .next()
                .unwrap()
                .to_owned();
            reload(lab, switch);
            ["--connect".to_owned(), format!("{scheme}:127.0.0.1:{port}")]
        })
        .collect()
}

/// Open vSwitch empties the tables when a switch gets its first controller.
fn reload(lab: &Lab, switch: &str) {
    lab.ofctl(&["add-flows", switch, &format!("{TRIANGLE}/{switch}.flows")]);
}

/// Makes certificates as Open vSwitch's manual does. Returns ofprobe's flags for them.
fn certify(lab: &Lab, name: &str) -> Vec<String> {
    let dir = lab.dir.join(name);
    std::fs::create_dir(&dir).unwrap();
    for words in [
        &["init"][..],
        &["req+sign", "switch", "switch"],
        &["req+sign", "probe", "controller"],
    ] {
        stdout(
            Command::new("ovs-pki")
                .current_dir(&dir)
                .args(
                    ["--dir=pki", "--log=pki.log", "--batch"]
                        .map(|flag| flag.replace('=', &format!("={}/", dir.display()))),
                )
                .args(words),
        );
    }
    let path = |name: &str| dir.join(name).to_str().unwrap().to_owned();
    lab.ovs(
        "ovs-vsctl",
        &[
            "set-ssl",
            &path("switch-privkey.pem"),
            &path("switch-cert.pem"),
            &path("pki/controllerca/cacert.pem"),
        ],
    );
    let files = [
        ("private-key", "probe-privkey.pem"),
        ("certificate", "probe-cert.pem"),
        ("ca-cert", "pki/switchca/cacert.pem"),
    ];
    files
        .map(|(flag, name)| format!("--{flag}={}", path(name)))
        .into()
}

#[test]
#[ignore = "needs Open vSwitch"]
fn connects_over_tcp_and_tls_and_refuses_a_stranger() {
    let mut lab = Lab::direct(TRIANGLE);
    lab.source = listen_on(&lab, "tcp");
    lab.sweep(&[]).assert_all_verified();

    let (stranger, keys) = (certify(&lab, "other"), certify(&lab, "own"));
    let targets = listen_on(&lab, "ssl");
    lab.source = [&targets[..], &keys].concat();
    let report = lab.sweep(&[]);
    report.assert_all_verified();
    assert_eq!(
        (
            report.count("rules"),
            report.0["summary"]["evidence"]["caught"].as_u64()
        ),
        (19, Some(10))
    );
    let refused = ofprobe()
        .arg("sweep")
        .args(&targets)
        .args(&keys[..2])
        .arg(&stranger[2])
        .output()
        .unwrap();
    assert!(
        refused.status.code() == Some(2)
            && text(&refused.stderr).contains("invalid peer certificate"),
        "{}",
        text(&refused.stderr)
    );
}

#[test]
#[ignore = "needs Open vSwitch"]
fn listens_for_switches_and_answers_their_echoes() {
    let mut lab = Lab::direct(TRIANGLE);
    let keys = certify(&lab, "own");
    // The switches hang up after two seconds without an echo reply, and the slow sweep takes longer.
    for (scheme, flags) in [("tcp", &["--rate", "30"][..]), ("ssl", &[])] {
        let target = format!(
            "{scheme}:{}",
            TcpListener::bind("127.0.0.1:0")
                .unwrap()
                .local_addr()
                .unwrap()
        );
        for switch in SWITCHES {
            lab.ovs(
                "ovs-vsctl",
                &[
                    "set-controller",
                    switch,
                    &target,
                    "--",
                    "set",
                    "Controller",
                    switch,
                    "max_backoff=1000",
                ],
            );
            reload(&lab, switch);
        }
        lab.source = [&["--listen".into(), target, "--expect=3".into()], &keys[..]].concat();
        let report = lab.sweep(flags);
        report.assert_all_verified();
        assert_eq!(report.count("rules"), 19);
    }
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn beside_ryu_it_shows_ryu_nothing_and_breaks_nothing() {
    let mut lab = Lab::up(
        LADDER,
        &[
            "--no-relay",
            "--app",
            "ryu.app.simple_switch_13",
            "--app",
            "tests/live/witness.py",
        ],
    );
    eventually("the table-miss rules", || {
        lab.tables()
            .iter()
            .filter(|rule| rule.contains("priority=0 "))
            .count()
            == 3
    });
    let before = lab.tables();
    lab.go_direct();
    let sweep = lab.start_sweep(&["--rate", "100"]);
    lab.await_catch_rules();
    assert!(lab.get("/stats/flow/1").contains("\"priority\": 65535"));
    let report = Report::of(sweep.wait_with_output().unwrap());
    assert_eq!(
        (report.blamed(), report.reasons()),
        (vec![], vec!["to-controller"; 6])
    );
    assert_eq!(lab.tables(), before);
    let has_seen = || {
        std::fs::read_to_string(lab.dir.join("ryu.log"))
            .unwrap()
            .contains("witnessed")
    };
    assert!(!has_seen());

    // The learning switch floods what it is given, so the ring must go first.
    lab.fault(&["cut", "s2:2"]);
    let asked = lab.sweep(&["--to-controller", "--switch", "s1"]);
    assert!(!asked.reasons().contains(&"to-controller"));
    eventually("a probe to reach the application", has_seen);
}

#[test]
#[ignore = "needs Open vSwitch"]
fn probes_from_neighbours_cross_the_link_and_find_faults() {
    let lab = Lab::direct(LADDER);
    let received = || -> usize {
        let ports = lab.ofctl(&["dump-ports", "s1"]);
        ports
            .split("rx pkts=")
            .skip(1)
            .map(|rest| rest.split(',').next().unwrap().parse::<usize>().unwrap())
            .sum()
    };
    let flags = ["--inject", "neighbour", "--switch", "s1"];
    lab.sweep(&flags[2..]).assert_all_verified();
    let beacons = received();
    let report = lab.sweep(&flags);
    report.assert_all_verified();
    assert!(received() - 2 * beacons >= report.count("rules"));
    assert!(
        report.list("notes")[0]
            .as_str()
            .unwrap()
            .contains("went through OFPP_TABLE")
    );

    lab.fault(&["remove", "s1", "ip,nw_dst=10.2.1.0/24"]);
    lab.fault(&["change", "s1", "ip,nw_dst=10.4.0.0/16", "output:5"]);
    lab.sweep(&flags).assert_blames(vec![
        blame("missing-rule", "s1", "ip,nw_dst=10.2.1.0/24"),
        blame("wrong-action", "s1", "ip,nw_dst=10.4.0.0/16"),
    ]);
}
