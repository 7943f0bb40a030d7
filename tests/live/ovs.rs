//! `--ovs` on this machine.

use std::io::{BufRead, BufReader};

use crate::harness::{
    Lab, Report, TRIANGLE, assert_cannot_finish, eventually, ofprobe, printed_json, stdout, text,
};
use crate::service::harness::{Service, http};

#[test]
#[ignore = "needs Open vSwitch"]
fn every_command_knows_the_links_and_leaves_the_database_alone() {
    let mut lab = Lab::direct(TRIANGLE);
    let before = (lab.tables(), lab.vsctl("show"));
    let from_files = stdout(ofprobe().args(["plan", "--json", "--seed", "1", TRIANGLE]));
    let from_files: serde_json::Value = serde_json::from_str(&from_files).unwrap();
    for _source in ["--connect", "--ovs"] {
        let plan = printed_json(&lab.run("plan", &["--json", "--seed", "1"]));
        assert_eq!(plan["catch_rules"], from_files["catch_rules"]);
        let reach = lab.run("reach", &["--from", "s1:1", "--to", "s3:1"]);
        assert!(
            reach.status.success() && text(&reach.stdout).contains("s3"),
            "{reach:?}"
        );
        assert!(lab.run("diff", &[TRIANGLE]).status.success());
        assert!(
            lab.run("verify", &["probes/triangle.toml"])
                .status
                .success()
        );
        lab.go_by_ovs();
    }
    let local = ofprobe()
        .args(["sweep", "--json", "--ovs", "local"])
        .env("OVS_RUNDIR", &lab.dir)
        .output()
        .unwrap();
    assert_eq!(text(&local.stderr), "");
    Report::of(local).assert_all_verified();
    assert_eq!((lab.tables(), lab.vsctl("show")), before);

    lab.ofctl(&[
        "add-flow",
        "s2",
        "priority=500,ip,nw_dst=10.0.2.0/24,actions=in_port",
    ]);
    lab.ofctl(&[
        "add-flow",
        "s1",
        "priority=500,in_port=2,ip,nw_dst=10.0.2.0/24,actions=in_port",
    ]);
    assert!(text(&lab.run("check", &[]).stdout).contains("error[loop]"));
}

#[test]
#[ignore = "needs Open vSwitch"]
fn bridges_behind_patch_ports_are_swept_under_their_whole_names() {
    let mut lab = Lab::direct(TRIANGLE);
    let bridge = "a-bridge-with-a-long-name";
    lab.vsctl(&format!(
        "add-br {bridge} -- set Bridge {bridge} datapath_type=dummy fail_mode=secure other-config:mfr-desc=Someone
        -- add-port {bridge} up -- set Interface up type=patch options:peer=down ofport_request=1
        -- add-port s1 down -- set Interface down type=patch options:peer=up ofport_request=9"
    ));
    lab.ofctl(&["add-flow", "s1", "priority=300,sctp,actions=output:9"]);
    lab.ofctl(&[
        "add-flow",
        bridge,
        "sctp,actions=mod_nw_dst:10.0.1.1,in_port",
    ]);
    lab.ofctl(&["add-flow", "s1", "priority=400,in_port=9,actions=drop"]);
    lab.go_by_ovs();
    lab.sweep(&[]).assert_all_verified();
    assert_eq!(lab.sweep(&["--switch", bridge]).count("verified"), 1);
}

#[test]
#[ignore = "needs Open vSwitch"]
fn mistakes_say_what_to_do() {
    let mut lab = Lab::direct(TRIANGLE);
    let empty = tempfile::tempdir().unwrap();
    let output = ofprobe()
        .args(["sweep", "--ovs"])
        .arg(empty.path())
        .output()
        .unwrap();
    assert_cannot_finish(
        &output,
        "is Open vSwitch running, with this as its run directory?",
    );
    lab.go_by_ovs();
    let twice = Vec::from_iter(lab.source.iter().map(String::as_str));
    assert_cannot_finish(&lab.run("sweep", &twice), "name each Open vSwitch once");
}

#[test]
#[ignore = "needs Open vSwitch"]
fn the_service_runs_from_flags_and_notices_a_new_bridge() {
    let lab = Lab::direct(TRIANGLE);
    let dir = tempfile::tempdir().unwrap();
    let mut command = ofprobe();
    command
        .args(["serve", "--http", "127.0.0.1:0", "--ovs"])
        .arg(&lab.dir)
        .current_dir(dir.path());
    let mut child = command.stderr(std::process::Stdio::null()).spawn().unwrap();
    let url = BufReader::new(child.stdout.take().unwrap())
        .lines()
        .next()
        .unwrap()
        .unwrap();
    let service = Service {
        address: url.replace("http://", ""),
        child,
        dir: dir.into(),
    };
    let topology = || http(&service.address, "GET /api/v1/topology", &[], "").1;
    eventually("the first sweep", || topology().contains("s3"));
    lab.vsctl("add-br late -- set Bridge late datapath_type=dummy fail_mode=secure");
    eventually("a sweep of the new bridge", || topology().contains("late"));
    assert!(service.dir.path().join("ofprobe.db").exists());

    let from_file = Service::start(&format!("ovs = {:?}\n[[schedule]]\nevery = '1h'", lab.dir));
    eventually("its first sweep", || {
        http(&from_file.address, "GET /api/v1/topology", &[], "")
            .1
            .contains("late")
    });
}
