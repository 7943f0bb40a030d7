//! Real hosts and a tap, on veth pairs in private network namespaces.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use nix::sys::signal::Signal;

use crate::harness::{Lab, Report, TRIANGLE, blame, network_like, signal, stdout, text};

const OFPROBE: &str = env!("CARGO_BIN_EXE_ofprobe");
const METHODS: [&str; 3] = ["rule", "hedge", "open"];

/// A network namespace. It lasts until the input of the process that holds it is closed.
struct Namespace(Child);

impl Namespace {
    fn held_by(unshare: &mut Command) -> Namespace {
        let holder = unshare
            .args(["--net", "sh", "-c", "echo; exec cat"])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let mut holder = holder.spawn().unwrap();
        let ready = BufReader::new(holder.stdout.take().unwrap()).lines().next();
        assert!(
            ready.is_some(),
            "this machine allows no user and network namespaces"
        );
        Namespace(holder)
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new("nsenter");
        command.args([
            "--user",
            "--net",
            "--preserve-credentials",
            "--target",
            &self.0.id().to_string(),
            program,
        ]);
        command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        command
    }

    fn ip(&self, arguments: &str) -> String {
        stdout(self.command("ip").args(arguments.split(' ')))
    }

    /// Without an IPv6 address, the interface sends nothing of its own accord.
    fn bring_up(&self, interface: &str) {
        // A kernel without IPv6 refuses this, and has no need of it.
        self.command("ip")
            .args(["link", "set", interface, "addrgenmode", "none"])
            .output()
            .unwrap();
        self.ip(&format!("link set {interface} up"));
    }

    /// A host on the far end of a new interface.
    fn host(&self, interface: &str, address: &str) -> Namespace {
        let host = Namespace::held_by(self.command("unshare").stderr(Stdio::inherit()));
        self.ip(&format!(
            "link add {interface} type veth peer name eth0 netns {}",
            host.0.id()
        ));
        self.bring_up(interface);
        host.bring_up("eth0");
        host.ip(&format!("address add {address}/16 dev eth0"));
        host
    }

    fn frames(&self, direction: &str) -> u64 {
        let links: serde_json::Value =
            serde_json::from_str(&self.ip("-json -stats link show eth0")).unwrap();
        links[0]["stats64"][direction]["packets"].as_u64().unwrap()
    }

    fn sweep(&self, lab: &Lab, flags: &[&str]) -> Report {
        Report::of(
            self.command(OFPROBE)
                .args(["sweep", "--json"])
                .args(&lab.source)
                .args(flags)
                .output()
                .unwrap(),
        )
    }
}

/// Rules for the hosts' own addresses, so that probes are sent to the hosts.
fn flows_for_hosts(local: &str, remote: &str) -> String {
    let kinds = [
        "icmp,icmp_type=8",
        "icmp,icmp_type=0",
        "tcp,tp_dst=22",
        "udp",
        "arp,arp_op=1",
        "arp,arp_op=2",
    ];
    let mut flows = String::new();
    for kind in kinds {
        flows += &format!("{kind},nw_dst={local} actions=1\n{kind},nw_dst={remote} actions=2\n");
    }
    flows
}

/// The namespace in which the lab's switches and the near ends of the veth pairs are.
fn lab_namespace() -> Namespace {
    Namespace::held_by(Command::new("unshare").arg("--map-root-user"))
}

#[test]
#[ignore = "needs Open vSwitch and network namespaces"]
fn hosts_answer_no_probe_learn_nothing_and_lose_no_ping() {
    let lab_namespace = lab_namespace();
    let hosts = [
        lab_namespace.host("h1", "10.0.1.2"),
        lab_namespace.host("h2", "10.0.2.2"),
    ];
    let files = [
        ("s1.flows", &flows_for_hosts("10.0.1.2", "10.0.2.2")[..]),
        ("s2.flows", &flows_for_hosts("10.0.2.2", "10.0.1.2")),
    ];
    let attach = [
        "--controller",
        "none",
        "--attach",
        "s1:1=h1",
        "--attach",
        "s2:1=h2",
    ];
    let lab = Lab::up_by(
        lab_namespace.command(OFPROBE),
        network_like(TRIANGLE, &files).path(),
        &attach,
    );

    for method in METHODS {
        let report = lab.sweep(&["--method", method]);
        report.assert_blames(Vec::new());
        assert!(
            report.reasons().iter().all(|&reason| reason == "edge-port"),
            "{:#}",
            report.0
        );
    }
    for host in &hosts {
        assert!(host.frames("rx") > 10, "the probes did not get to the host");
        assert_eq!(
            (host.frames("tx"), host.ip("neighbour show")),
            (0, String::new())
        );
    }

    let mut ping = hosts[0]
        .command("ping")
        .args(["-n", "-i", "0.02", "10.0.2.2"])
        .spawn()
        .unwrap();
    let lines = BufReader::new(ping.stdout.take().unwrap())
        .lines()
        .map(Result::unwrap);
    let mut replies = lines.filter_map(|line| {
        line.split_once("icmp_seq=")?
            .1
            .split_once(" ttl=")?
            .0
            .parse::<u64>()
            .ok()
    });
    assert_eq!(replies.next(), Some(1));
    for method in METHODS {
        lab.sweep(&["--method", method]).assert_blames(Vec::new());
    }
    let sent = hosts[0].frames("tx");
    assert_eq!(
        Vec::from_iter(replies.by_ref().take(sent as usize)),
        Vec::from_iter(2..sent + 2)
    );
    signal(&ping, Signal::SIGINT);
    ping.wait().unwrap();
}

#[test]
#[ignore = "needs Open vSwitch and network namespaces"]
fn a_tap_sees_the_last_hop() {
    let lab_namespace = lab_namespace();
    lab_namespace.ip("link add edge type veth peer name probe");
    lab_namespace.bring_up("edge");
    lab_namespace.bring_up("probe");
    let lab = Lab::up_by(
        lab_namespace.command(OFPROBE),
        TRIANGLE,
        &["--controller", "none", "--attach", "s3:1=edge"],
    );
    let with_tap = METHODS.map(|method| ["--method", method, "--tap", "s3:1=probe"]);
    for flags in &with_tap {
        lab_namespace.sweep(&lab, flags).assert_all_verified();
    }

    // The frame still leaves by the right port, and has the right length.
    lab.fault(&[
        "change",
        "s3",
        "ip,nw_dst=10.0.3.0/24",
        "mod_nw_dst:10.9.9.9,output:1",
    ]);
    lab.sweep(&[]).assert_all_verified();
    for flags in &with_tap {
        let report = lab_namespace.sweep(&lab, flags);
        report.assert_blames(vec![blame("wrong-action", "s3", "ip,nw_dst=10.0.3.0/24")]);
        assert_eq!(report.list("findings")[0]["effect"], "rewrite");
    }

    let mut unprivileged = lab_namespace.command("setpriv");
    unprivileged
        .args([
            "--bounding-set",
            "-net_raw",
            OFPROBE,
            "sweep",
            "--tap",
            "s3:1=probe",
        ])
        .args(&lab.source);
    let output = unprivileged.output().unwrap();
    assert!(
        output.status.code() == Some(2) && text(&output.stderr).contains("needs CAP_NET_RAW"),
        "{output:?}"
    );
}
