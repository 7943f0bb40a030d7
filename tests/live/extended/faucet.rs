//! A direct sweep beside Faucet, a controller that learns from every unknown source.

use std::path::Path;
use std::process::{Child, Command, Stdio};

use crate::harness::{LADDER, Lab, eventually, network_like, unused_port};

/// `make test-extended` installs it here.
const FAUCET: &str = "target/faucet/bin";
const TOPOLOGY: &str = "links = [['s1:1', 's2:1']]
    switch = [{name = 's1', dpid = 1, ports = [2, 3]}, {name = 's2', dpid = 2, ports = [2, 3]}]";
const CONFIG: &str = "
vlans:
  office: {vid: 100}
acls:
  no-telnet:
    - rule: {dl_type: 0x800, ip_proto: 6, tcp_dst: 23, actions: {allow: 0}}
    - rule: {actions: {allow: 1}}
dps:
  s1:
    dp_id: 1
    hardware: Open vSwitch
    interfaces:
      1: {tagged_vlans: [office]}
      2: {native_vlan: office, acls_in: [no-telnet]}
      3: {native_vlan: office}
  s2:
    dp_id: 2
    hardware: Open vSwitch
    interfaces:
      1: {tagged_vlans: [office]}
      2: {native_vlan: office}
      3: {native_vlan: office}
";

struct Faucet(Child);

impl Drop for Faucet {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

fn start(dir: &Path, port: u16) -> Faucet {
    let programs = std::fs::canonicalize(FAUCET).expect("`make test-extended` installs Faucet");
    std::fs::write(dir.join("faucet.yaml"), CONFIG).unwrap();
    let mut command = Command::new(programs.join("faucet"));
    command
        .args([
            "--ryu-ofp-listen-host=127.0.0.1",
            &format!("--ryu-ofp-tcp-listen-port={port}"),
        ])
        .env("PATH", &programs);
    command.envs(
        [
            ("FAUCET_CONFIG", "faucet.yaml"),
            ("FAUCET_LOG", "faucet.log"),
            ("FAUCET_EXCEPTION_LOG", "exceptions.log"),
        ]
        .map(|(name, file)| (name, dir.join(file))),
    );
    command
        .env("FAUCET_PROMETHEUS_ADDR", "127.0.0.1")
        .env("FAUCET_PROMETHEUS_PORT", unused_port().to_string());
    Faucet(
        command
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
    )
}

fn hosts_learned(lab: &Lab) -> usize {
    lab.log("faucet.log").matches("L2 learned").count()
}

/// Sends frames from a host until Faucet has learned it. A frame that comes before Faucet's rules
/// are installed is dropped.
fn introduce_host(lab: &Lab, interface: &str, address: &str) {
    let frame = format!("eth(src={address},dst=ff:ff:ff:ff:ff:ff),eth_type(0x1234)");
    let to_host = format!("dl_dst={address}");
    eventually("Faucet to learn a host on both switches", || {
        lab.ovs("ovs-appctl", &["netdev-dummy/receive", interface, &frame]);
        lab.tables()
            .iter()
            .filter(|rule| rule.contains(&to_host))
            .count()
            == 2
    });
}

/// The packet counts of the rules that output to the controller.
fn packets_to_faucet(lab: &Lab) -> Vec<String> {
    // Frames from links are counted late, unless the flow cache is emptied first.
    lab.ovs("ovs-appctl", &["revalidator/purge"]);
    let mut counts = Vec::new();
    for switch in ["s1", "s2"] {
        let dump = lab.ofctl(&["dump-flows", switch, "out_port=CONTROLLER"]);
        let words = dump.split_whitespace();
        counts.extend(
            words
                .filter(|word| word.starts_with("n_packets="))
                .map(String::from),
        );
    }
    counts
}

#[test]
#[ignore = "needs Open vSwitch and Faucet"]
fn a_sweep_beside_faucet_finds_nothing_false_and_teaches_it_no_host() {
    let files = [
        ("topology.toml", TOPOLOGY),
        ("s1.flows", ""),
        ("s2.flows", ""),
    ];
    let folder = network_like(LADDER, &files);
    std::fs::remove_file(folder.path().join("s3.flows")).unwrap();
    let port = unused_port();
    let mut lab = Lab::up(
        folder.path(),
        &["--controller", &format!("tcp:127.0.0.1:{port}")],
    );
    let _faucet = start(&lab.dir, port);
    introduce_host(&lab, "s1-eth2", "02:00:00:00:00:01");
    introduce_host(&lab, "s2-eth3", "02:00:00:00:00:02");
    let before = (lab.tables(), hosts_learned(&lab), packets_to_faucet(&lab));

    let report = lab.sweep(&[]);
    report.assert_blames(Vec::new());
    assert!(
        report.count("verified") * 3 > report.count("rules") * 2,
        "{:#}",
        report.0
    );
    assert!(
        report.reasons().contains(&"to-controller") && !report.reasons().contains(&"inconclusive"),
        "{:#}",
        report.0
    );
    // Faucet runs on os-ken.
    lab.go_by_ovs();
    assert_eq!(lab.sweep(&[]).blamed(), []);
    assert_eq!(
        (lab.tables(), hosts_learned(&lab), packets_to_faucet(&lab)),
        before
    );
    eventually("Faucet to be connected still", || {
        let query = ["--bare", "--columns=is_connected", "list", "Controller"];
        lab.ovs("ovs-vsctl", &query).matches("true").count() == 2
    });
}
