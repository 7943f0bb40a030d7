//! The lab itself, the demo, and the shipped topologies.

use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::harness::{LADDER, Lab, TRIANGLE, blame, ofprobe, stdout};

fn mentions(file: &Path, dir: &Path) -> bool {
    std::fs::read(file)
        .is_ok_and(|bytes| String::from_utf8_lossy(&bytes).contains(dir.to_str().unwrap()))
}

/// The living processes that were started with this directory in their arguments or environment.
fn processes_in(dir: &Path) -> usize {
    let processes = std::fs::read_dir("/proc")
        .unwrap()
        .flatten()
        .map(|entry| entry.path());
    processes
        .filter(|process| {
            mentions(&process.join("cmdline"), dir) || mentions(&process.join("environ"), dir)
        })
        .count()
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn lab_down_leaves_no_process_or_file() {
    let lab = Lab::up(TRIANGLE, &[]);
    assert_eq!(processes_in(&lab.dir), 4);
    stdout(&mut lab.lab(&["down"]));
    assert_eq!((processes_in(&lab.dir), lab.dir.exists()), (0, false));
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn the_demo_finds_what_it_planted_and_cleans_up() {
    let temporary = tempfile::tempdir().unwrap();
    let printed = stdout(
        ofprobe()
            .arg("demo")
            .env("TMPDIR", temporary.path())
            .current_dir("/"),
    );
    assert!(
        printed.ends_with("Found 3 of the 3 planted faults, with 0 false alarms.\n"),
        "{printed}"
    );
    assert_eq!(
        (
            processes_in(temporary.path()),
            std::fs::read_dir(&temporary).unwrap().count()
        ),
        (0, 0)
    );
}

/// What Ryu reports of s1's rules, without what changes by itself.
fn reported(lab: &Lab) -> Vec<String> {
    let flows: Value = serde_json::from_str(&lab.get("/stats/flow/1")).unwrap();
    let mut rules = Vec::new();
    for flow in flows["1"].as_array().unwrap() {
        let fields = ["priority", "cookie", "match", "actions"];
        rules.push(fields.map(|field| flow[field].to_string()).join(" "));
    }
    rules.sort();
    rules
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn rule_faults_do_not_show_in_the_dump() {
    let lab = Lab::up(LADDER, &[]);
    let dump = reported(&lab);
    let healthy = lab.tables();
    let faults: [&[&str]; 4] = [
        &["remove", "s1", "ip,nw_dst=10.3.0.0/16"],
        &["change", "s1", "ip,nw_dst=10.4.0.0/16", "drop"],
        &[
            "swap",
            "s1",
            "ip,nw_dst=10.2.1.0/24",
            "ip,nw_dst=10.2.0.0/16",
        ],
        &["add", "s1", "priority=500,tcp,actions=drop"],
    ];
    for fault in faults {
        let before = lab.tables();
        lab.fault(fault);
        assert_ne!(lab.tables(), before, "{fault:?}");
        assert_eq!(reported(&lab), dump, "{fault:?}");
    }
    lab.fault(&["clear"]);
    assert_eq!(lab.tables(), healthy);
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn slow_a_fat_tree_needs_one_catch_rule_a_switch() {
    let lab = Lab::up("topologies/fat-tree", &[]);
    let report = lab.sweep(&[]);
    report.assert_all_verified();
    assert_eq!(
        (report.count("rules"), report.count("catch_rules")),
        (lab.tables().len(), 20)
    );

    lab.fault(&["remove", "core1", "ip,nw_dst=10.2.0.0/16"]);
    lab.sweep(&["--switch", "agg11", "--switch", "0x2"])
        .assert_all_verified();
    for name in ["core1", "1", "0x1", "0000000000000001"] {
        let report = lab.sweep(&["--switch", name]);
        report.assert_blames(vec![blame(
            "missing-rule",
            "core1",
            "ip,nw_dst=10.2.0.0/16",
        )]);
        assert_eq!(report.count("rules"), 5);
    }
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn a_port_that_is_down_is_a_warning_and_blames_no_rule() {
    let lab = Lab::up(TRIANGLE, &[]);
    lab.ofctl(&["mod-port", "s1", "1", "down"]);
    let report = lab.sweep(&[]);
    report.assert_blames(vec![blame("link-down", "s1", "")]);
    assert_eq!(
        (&report.list("findings")[0]["severity"], report.reasons()),
        (&"warning".into(), vec!["port-down"; 2])
    );
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn a_long_sweep_shows_progress_on_a_terminal() {
    let lab = Lab::up(TRIANGLE, &[]);
    let sweep = format!(
        "{} sweep --rate 30 --ryu {}",
        env!("CARGO_BIN_EXE_ofprobe"),
        lab.url
    );
    let screen = stdout(
        Command::new("script")
            .args([
                "-qec",
                &format!("stty cols 100 rows 30; {sweep}"),
                "/dev/null",
            ])
            .env("TERM", "xterm"),
    );
    assert!(
        screen.contains("probing") && screen.contains("/44"),
        "{screen}"
    );
}
