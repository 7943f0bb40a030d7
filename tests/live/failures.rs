//! What cannot be swept gives a clear message and status 2, and leaves nothing behind.

use std::process::Child;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::harness::{Lab, TRIANGLE, eventually, text};

#[track_caller]
fn assert_fails(sweep: Child, message: &str) {
    let output = sweep.wait_with_output().unwrap();
    assert_eq!((output.status.code(), text(&output.stdout)), (Some(2), String::new()));
    assert!(text(&output.stderr).contains(message), "{}", text(&output.stderr));
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn a_missing_relay_says_how_to_load_it() {
    let lab = Lab::up(TRIANGLE, &["--no-relay"]);
    assert_fails(lab.start_sweep(&[]), "ofprobe ryu-app > ofprobe_relay.py");
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn no_links_discovered() {
    let lab = Lab::up(TRIANGLE, &["--no-links"]);
    let before = lab.tables();
    assert_fails(lab.start_sweep(&[]), "has discovered no links between its 3 switches; start it with --observe-links");
    assert_eq!(lab.tables(), before);
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn an_unknown_switch_and_a_rejected_catch_rule() {
    let lab = Lab::up(TRIANGLE, &[]);
    let before = lab.tables();
    assert_fails(lab.start_sweep(&["--switch", "s9"]), "unknown switch \"s9\"; the switches are s1, s2, s3");
    for room in ["0", "2"] {
        lab.fault(&["fill", "s2", room]);
        assert_fails(lab.start_sweep(&[]), "switch s2 rejected a catch rule: the flow table is full");
        assert_eq!(lab.tables(), before);
    }
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn a_switch_that_stalls_before_or_during_a_sweep() {
    let lab = Lab::up(TRIANGLE, &[]);
    let before = lab.tables();
    lab.fault(&["stall", "s2"]);
    assert_fails(lab.start_sweep(&[]), "switch 0000000000000002 did not answer within 5s");
    assert_eq!(lab.tables(), before);
    lab.fault(&["clear"]);

    let sweep = lab.start_sweep(&["--rate", "25", "--lease", "10m"]);
    lab.await_catch_rules();
    lab.fault(&["stall", "s2"]);
    assert_fails(sweep, "switch s2 did not answer within 5s");
    lab.fault(&["clear"]);
    eventually("the removal to get through", || lab.tables() == before);
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn ryu_dies_during_a_sweep() {
    let lab = Lab::up(TRIANGLE, &[]);
    let before = lab.tables();
    let sweep = lab.start_sweep(&["--rate", "25", "--lease", "4s"]);
    lab.await_catch_rules();
    let note = std::fs::read_to_string(lab.dir.join("ryu.process")).unwrap();
    kill(Pid::from_raw(note.split(' ').next().unwrap().parse().unwrap()), Signal::SIGKILL).unwrap();
    assert_fails(sweep, "cannot reach Ryu at http://127.0.0.1:");
    assert_fails(lab.start_sweep(&[]), "Connection refused");
    eventually("the lease to run out", || lab.tables() == before);
}
