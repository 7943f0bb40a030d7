//! Sweeps of real Open vSwitch.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use serde_json::Value;

use crate::floor::Floor;
use crate::generate;
use crate::lab::Lab;
use crate::measure::Target::AtMost;
use crate::measure::{data, median, ofprobe, ratio, seconds};

const METHODS: [&str; 4] = ["rule", "hedge", "open", "open-sequential"];

/// The median time of some sweeps, each of which must find this many faulty rules, and the last
/// report.
fn sweep(lab: &Lab, flags: &[&str], faults: usize, runs: usize) -> (f64, Value) {
    let (times, mut reports): (Vec<f64>, Vec<Value>) =
        (0..runs).map(|_| seconds(|| lab.sweep(flags))).unzip();
    for report in &reports {
        let of_probes = report["findings"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|found| found["basis"] == "probes");
        assert!(
            of_probes.count() == faults && report["summary"]["faulty"] == faults,
            "{flags:?}: {:#}",
            report["findings"]
        );
        assert!(
            report["summary"]["unverified"].as_u64().unwrap() <= 8,
            "{flags:?}: {:#}",
            report["unverified"]
        );
    }
    (median(times), reports.swap_remove(0))
}

/// The priority with which a line of flows begins.
fn priority(line: &str) -> u16 {
    let number = line["priority=".len()..].split([',', ' ']).next();
    number.unwrap().parse().unwrap()
}

/// On each of ten switches, one rule of the longest prefix goes missing and one does something
/// else.
fn plant_twenty(lab: &Lab, network: &Path) {
    let names = lab
        .targets()
        .map(|target| Path::new(target).file_stem().unwrap().to_str().unwrap());
    for (number, name) in names.take(10).enumerate() {
        let flows = std::fs::read_to_string(network.join(format!("{name}.flows"))).unwrap();
        let top = flows.lines().map(priority).max().unwrap();
        let rules: Vec<_> = flows
            .lines()
            .filter(|line| priority(line) == top)
            .map(|line| line.split_once(" actions=").unwrap())
            .collect();
        let (lost, _) = rules[number % (rules.len() - 1)];
        let (changed, actions) = rules[rules.len() - 1];
        lab.command(&["fault", "remove", name, lost]);
        lab.command(&[
            "fault",
            "change",
            name,
            changed,
            if actions == "drop" {
                "output:1"
            } else {
                "drop"
            },
        ]);
    }
}

pub fn sweeps() {
    let stand_in = generate::fat_tree(4, 192, 1);
    let network = data("stanford").unwrap_or(stand_in.path().into());
    let lab = Lab::up(&network, false);
    let floor = Floor::of(&lab, &network);
    let (floors, directs): (Vec<f64>, Vec<f64>) = (0..5)
        .map(|_| (floor.seconds(), sweep(&lab, &[], 0, 1).0))
        .unzip();
    let direct = median(directs);
    ratio(
        "direct sweep of the backbone / one frame for each rule",
        direct,
        median(floors),
        "s",
        AtMost(2.5),
    );
    plant_twenty(&lab, &network);
    ratio(
        "with 20 faults / healthy",
        sweep(&lab, &[], 20, 5).0,
        direct,
        "s",
        AtMost(2.0),
    );
    drop(lab);

    let lab = Lab::up(&network, true);
    ratio(
        "through the relay / direct",
        sweep(&lab, &["--tables", "openflow"], 0, 5).0,
        direct,
        "s",
        AtMost(2.0),
    );
    for method in METHODS {
        let (took, report) = sweep(&lab, &["--method", method, "--seed", "1"], 0, 1);
        let [planned, sent, catching, most] = [
            "probes",
            "probes_sent",
            "catch_rules",
            "catch_rules_per_switch",
        ]
        .map(|name| &report["summary"][name]);
        println!(
            "{method} through Ryu, tables over REST: {took:.1} s; \
             {planned} planned, {sent} sent; {catching} catch rules, {most} on a switch"
        );
    }
}

pub fn many_switches() {
    let lab = Lab::up(generate::ladder(100, 50).path(), false);
    let healthy = sweep(&lab, &[], 0, 1).0;
    lab.command(&["fault", "remove", "b77", "ip,nw_dst=10.7.0.0/16"]);
    println!(
        "200 switches of 50 rules, direct: {healthy:.1} s, and with a fault {:.1} s",
        sweep(&lab, &[], 1, 1).0
    );
}

pub fn path_lengths() {
    const ROUTE: &str = "ip,nw_dst=10.0.0.0/16";
    println!("seconds (probes sent) by {}", METHODS.join(" | "));
    for hops in [5, 10, 15, 20, 25] {
        let network = generate::line(hops);
        let switch = format!("s{}", hops - 1);
        let lab = Lab::up(network.path(), false);
        for (effect, actions) in [
            ("healthy", None),
            ("drop", Some("drop")),
            ("loop", Some("output:3")),
        ] {
            lab.command(&["fault", "clear"]);
            if let Some(actions) = actions {
                lab.command(&["fault", "change", &switch, ROUTE, actions]);
            }
            let cells = METHODS.map(|method| {
                let (took, report) = sweep(&lab, &["--method", method], actions.iter().count(), 1);
                let finding = &report["findings"][0];
                assert!(
                    actions.is_none()
                        || finding["switch"] == *switch && finding["effect"] == effect,
                    "{finding:#}"
                );
                format!("{took:.2} ({})", report["summary"]["probes_sent"])
            });
            println!("| {hops} | {effect} | {} |", cells.join(" | "));
        }
    }
}

/// The value of one series among the metrics of the service at this URL.
fn metric(url: &str, series: &str) -> f64 {
    let mut stream = std::net::TcpStream::connect(url.trim_start_matches("http://")).unwrap();
    write!(stream, "GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    let reply = std::io::read_to_string(stream).unwrap();
    let value = reply
        .lines()
        .find_map(|line| line.strip_prefix(series)?.trim().parse().ok());
    value.unwrap()
}

fn resident_megabytes(process: u32) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
    let kilobytes: f64 = line.unwrap().trim_end_matches("kB").trim().parse().unwrap();
    kilobytes / 1024.0
}

pub fn service_memory() {
    let lab = Lab::up(Path::new("topologies/triangle"), true);
    let folder = tempfile::tempdir().unwrap();
    lab.command(&["fault", "change", "s2", "ip,nw_dst=10.0.1.0/24", "output:3"]);
    let config = format!(
        "listen = '127.0.0.1:0'\nryu = {}\n[[schedule]]\nevery = '1ms'",
        lab.address["url"]
    );
    std::fs::write(folder.path().join("config"), config).unwrap();
    let mut service = ofprobe(&["serve", "--config", "config"])
        .current_dir(folder.path())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let url = BufReader::new(service.stdout.take().unwrap())
        .lines()
        .next()
        .unwrap()
        .unwrap();
    // The allocator gives pages back now and then, so each figure is the median over 100 sweeps.
    let hundreds = [100.0, 200.0, 300.0, 400.0, 500.0].map(|sweeps| {
        let mut samples = vec![resident_megabytes(service.id())];
        while metric(
            &url,
            r#"ofprobe_sweeps_total{trigger="schedule",state="done"}"#,
        ) < sweeps
            && metric(&url, "ofprobe_last_sweep_failed") == 0.0
        {
            std::thread::sleep(Duration::from_millis(200));
            samples.push(resident_megabytes(service.id()));
        }
        median(samples)
    });
    let outcome = [
        metric(&url, r#"ofprobe_open_findings{severity="error"}"#),
        metric(
            &url,
            r#"ofprobe_sweeps_total{trigger="schedule",state="failed"}"#,
        ),
    ];
    service.kill().and_then(|()| service.wait()).unwrap();
    assert_eq!(outcome, [1.0, 0.0]);
    println!("resident MB in each hundred sweeps: {hundreds:.1?}");
    ratio(
        "the service's memory in the fifth hundred / the second",
        hundreds[4],
        hundreds[1],
        "MB",
        AtMost(1.1),
    );
}
