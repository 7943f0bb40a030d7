//! The commands that need no network.

use std::process::{Command, Output};

use serde_json::Value;

fn ofprobe(arguments: &[&str]) -> Output {
    Command::new(env!("CARGO_BIN_EXE_ofprobe")).args(arguments).output().unwrap()
}

fn json(arguments: &[&str]) -> Value {
    let output = ofprobe(arguments);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

#[track_caller]
fn assert_fails(arguments: &[&str], message: &str) {
    let output = ofprobe(arguments);
    let error = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(2) && output.stdout.is_empty() && error.contains(message), "{error}");
}

#[test]
fn a_plan_has_the_documented_fields_and_depends_on_the_seed_alone() {
    let plan = |seed| json(&["plan", "topologies/triangle", "--json", "--switch", "s1", "--seed", seed]);
    assert_eq!(plan("1"), plan("1"));
    assert_ne!(plan("1")["probes"], plan("2")["probes"]);
    let (summary, probe) = (&plan("1")["summary"], &plan("1")["probes"][0]);
    assert_eq!((&summary["rules"], &summary["unverified"], &summary["catch_rules"]), (&7.into(), &0.into(), &2.into()));
    assert!(
        probe["switch"] == "s1" && probe["in_port"].is_u64() && hex::decode(probe["frame"].as_str().unwrap()).is_ok()
    );
    let mut fields: Vec<&String> = probe["rules"][0].as_object().unwrap().keys().collect();
    fields.sort();
    assert_eq!(fields, ["actions", "cookie", "match", "priority", "switch", "table"]);
}

#[test]
fn mistakes_give_status_2_and_their_cause() {
    let closed = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    assert_fails(
        &["sweep", "--ryu", &format!("http://user:secret@{closed}")],
        &format!("cannot reach Ryu at http://{closed}: Connection refused"),
    );
    assert_fails(&["sweep", "--ryu", "ftp://127.0.0.1"], "--ryu takes the URL of Ryu's REST API");
    assert_fails(&["sweep", "topologies/triangle"], "this needs a live network");
    assert_fails(&["sweep", "topologies/triangle", "--lease", "10ms"], "the lease must be from 1s");
    assert_fails(&["plan", "topologies/triangle", "--dscp", "0"], "DSCP 0 cannot be a marker");
    assert_fails(&["plan", "topologies"], "it has no topology.toml");
}

#[test]
fn a_lab_never_takes_or_deletes_a_directory_that_holds_other_files() {
    let dir = tempfile::tempdir().unwrap();
    let (path, file) = (dir.path().to_str().unwrap(), dir.path().join("notes.txt"));
    std::fs::write(&file, "mine").unwrap();
    assert_fails(&["lab", "up", "topologies/triangle", "--dir", path], "a lab needs an empty directory");
    assert!(ofprobe(&["lab", "down", "--dir", path]).status.success() && file.exists());
}
