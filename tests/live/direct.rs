//! Direct OpenFlow: its transports, its behaviour beside a controller, and injection by neighbours.

use std::process::Command;

use crate::harness::{
    LADDER, Lab, Report, TRIANGLE, assert_cannot_finish, blame, eventually, ofprobe, stdout, text,
    unused_port,
};

const SWITCHES: [&str; 3] = ["s1", "s2", "s3"];

/// Has each switch listen on a port of its own choice. Returns the `--connect` flags.
fn listen_on(lab: &Lab, scheme: &str) -> Vec<String> {
    let mut flags = Vec::new();
    for switch in SWITCHES {
        let known = listening_ports(lab).len();
        lab.ovs(
            "ovs-vsctl",
            &["set-controller", switch, &format!("p{scheme}:0:127.0.0.1")],
        );
        eventually("a listening port", || listening_ports(lab).len() > known);
        let port = listening_ports(lab).pop().unwrap();
        reload(lab, switch);
        flags.extend(["--connect".to_owned(), format!("{scheme}:127.0.0.1:{port}")]);
    }
    flags
}

/// The ports on which Open vSwitch has logged that it listens, oldest first.
fn listening_ports(lab: &Lab) -> Vec<String> {
    let log = lab.log("ovs-vswitchd.log");
    let announcements = log
        .lines()
        .filter_map(|line| line.split_once("listening on port "));
    announcements.map(|(_, port)| port.to_owned()).collect()
}

/// The frames that s1 has received, on all ports together.
fn frames_received(lab: &Lab) -> usize {
    let ports = lab.ofctl(&["dump-ports", "s1"]);
    let counts = ports.split("rx pkts=").skip(1);
    counts
        .map(|rest| rest.split(',').next().unwrap().parse::<usize>().unwrap())
        .sum()
}

fn has_logged_a_frame(lab: &Lab) -> bool {
    lab.log("ryu.log").contains("logged frame")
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
    let dir = dir.display();
    lab.ovs(
        "ovs-vsctl",
        &[
            "set-ssl",
            &format!("{dir}/switch-privkey.pem"),
            &format!("{dir}/switch-cert.pem"),
            &format!("{dir}/pki/controllerca/cacert.pem"),
        ],
    );
    let files = [
        ("private-key", "probe-privkey.pem"),
        ("certificate", "probe-cert.pem"),
        ("ca-cert", "pki/switchca/cacert.pem"),
    ];
    files
        .map(|(flag, name)| format!("--{flag}={dir}/{name}"))
        .into()
}

#[test]
#[ignore = "needs Open vSwitch"]
fn connects_over_tcp_and_tls_and_refuses_a_stranger() {
    let mut lab = Lab::direct(TRIANGLE);
    lab.source = listen_on(&lab, "tcp");
    lab.sweep(&[]).assert_all_verified();

    let stranger = certify(&lab, "other");
    let keys = certify(&lab, "own");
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
fn a_certificate_of_version_1_gets_the_remedy() {
    let lab = Lab::direct(TRIANGLE);
    let mut keys = certify(&lab, "own");
    let dir = lab.dir.join("own");
    // Without extensions, OpenSSL signs a certificate of version 1.
    for (name, authority) in [("switch", "switchca"), ("probe", "controllerca")] {
        let arguments = format!(
            "x509 -req -in {name}-req.pem -CA pki/{authority}/cacert.pem -CAkey \
             pki/{authority}/private/cakey.pem -set_serial 9 -out {name}-old.pem"
        );
        stdout(
            Command::new("openssl")
                .current_dir(&dir)
                .args(arguments.split(' ')),
        );
    }
    // Open vSwitch loads a new certificate only together with a new key file.
    std::fs::copy(dir.join("switch-privkey.pem"), dir.join("key.pem")).unwrap();
    let path = dir.display();
    lab.vsctl(&format!(
        "set SSL . certificate={path}/switch-old.pem private_key={path}/key.pem"
    ));
    let targets = listen_on(&lab, "ssl");
    let sweep = |keys: &[String]| {
        ofprobe()
            .arg("sweep")
            .args(&targets)
            .args(keys)
            .output()
            .unwrap()
    };
    assert_cannot_finish(
        &sweep(&keys),
        "the switch's certificate is of X.509 version 1",
    );
    keys[1] = keys[1].replace("probe-cert", "probe-old");
    assert_cannot_finish(
        &sweep(&keys),
        "probe-old.pem: this certificate is of X.509 version 1",
    );
}

#[test]
#[ignore = "needs Open vSwitch"]
fn listens_for_switches_and_answers_their_echoes() {
    let mut lab = Lab::direct(TRIANGLE);
    let keys = certify(&lab, "own");
    // The switches hang up after two seconds without an echo reply, and the slow sweep takes
    // longer.
    for (scheme, flags) in [("tcp", &["--rate", "30"][..]), ("ssl", &[])] {
        let target = format!("{scheme}:127.0.0.1:{}", unused_port());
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
            "tests/live/packet_logger.py",
        ],
    );
    lab.await_table_miss_rules(3);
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
    assert!(!has_logged_a_frame(&lab));

    // The learning switch floods what it is given, so the ring must go first.
    lab.fault(&["cut", "s2:2"]);
    let asked = lab.sweep(&["--to-controller", "--switch", "s1"]);
    assert!(!asked.reasons().contains(&"to-controller"));
    eventually("a probe to reach the application", || {
        has_logged_a_frame(&lab)
    });
}

#[test]
#[ignore = "needs Open vSwitch"]
fn probes_from_neighbours_cross_the_link_and_find_faults() {
    let lab = Lab::direct(LADDER);
    let flags = ["--inject", "neighbour", "--switch", "s1"];
    lab.sweep(&flags[2..]).assert_all_verified();
    let link_probes = frames_received(&lab);
    let report = lab.sweep(&flags);
    report.assert_all_verified();
    assert!(frames_received(&lab) - 2 * link_probes >= report.count("rules"));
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
