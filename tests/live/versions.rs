//! Each version of OpenFlow, over a direct connection and through the relay.

use crate::harness::{Lab, PIPELINE, TRIANGLE, assert_cannot_finish, blame, ofprobe, text};

/// Starts a lab whose Ryu has an application that speaks only the version with this number.
fn lab_under_ryu(network: &str, version: u8) -> Lab {
    let folder = tempfile::tempdir().unwrap();
    let application = folder.path().join("one_version.py");
    let source = format!(
        "from ryu.base import app_manager\n\nclass OneVersion(app_manager.RyuApp):\n    \
         OFP_VERSIONS = [{version}]\n"
    );
    std::fs::write(&application, source).unwrap();
    Lab::up(
        network,
        &["--no-links", "--app", application.to_str().unwrap()],
    )
}

/// Sweeps the triangle by each method, and then with faults. No rule may be left behind.
#[track_caller]
fn assert_sweeps(lab: &Lab) {
    let before = lab.tables();
    for method in ["rule", "hedge", "open"] {
        lab.sweep(&["--method", method, "--intent", TRIANGLE])
            .assert_all_verified();
    }
    assert_eq!(lab.tables(), before);
    lab.assert_names_planted_faults(&[]);
}

#[test]
#[ignore = "needs Open vSwitch"]
fn each_version_works_over_a_direct_connection() {
    let lab = Lab::direct(TRIANGLE);
    for quirks in [
        &["only-1.0"][..],
        &["only-1.0", "other-maker"],
        &["only-1.4"],
        &["only-1.5"],
    ] {
        lab.imitate(quirks);
        assert_sweeps(&lab);
        lab.fault(&["clear"]);
    }
    // Each connection has a version of its own.
    lab.fault(&["imitate", "s1", "only-1.0"]);
    lab.fault(&["imitate", "s2", "only-1.5"]);
    assert_sweeps(&lab);
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn slow_each_version_works_through_the_relay() {
    for version in [1, 5, 6] {
        assert_sweeps(&lab_under_ryu(TRIANGLE, version));
    }
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn later_versions_verify_a_pipeline_and_use_ryus_rest_api_where_it_works() {
    for version in [5, 6] {
        let lab = lab_under_ryu(PIPELINE, version);
        lab.sweep(&["--intent", PIPELINE]).assert_all_verified();
    }
    let lab = lab_under_ryu(TRIANGLE, 5);
    let read = ofprobe()
        .args(["diff", TRIANGLE, &lab.url])
        .env("OFPROBE_LOG", "debug")
        .output()
        .unwrap();
    assert!(
        read.status.success() && !text(&read.stderr).contains("over OpenFlow"),
        "{read:?}"
    );
}

#[test]
#[ignore = "needs Open vSwitch"]
fn in_openflow_10_ipv6_is_caught_by_its_address_and_clean_finds_the_rules() {
    let lab = Lab::direct(TRIANGLE);
    lab.ofctl(&[
        "add-flow",
        "s1",
        "ipv6,ipv6_dst=2001:db8::/64,actions=output:2",
    ]);
    lab.imitate(&["only-1.0"]);
    let before = lab.tables();
    lab.sweep(&[]).assert_all_verified();

    let mut sweep = lab.start_sweep(&["--rate", "25", "--lease", "10m"]);
    lab.await_catch_rules();
    sweep.kill().unwrap();
    sweep.wait().unwrap();
    assert!(lab.run("clean", &[]).status.success());
    assert_eq!(lab.tables(), before);

    lab.fault(&["change", "s1", "ipv6,ipv6_dst=2001:db8::/64", "output:3"]);
    lab.sweep(&[]).assert_blames(vec![blame(
        "wrong-action",
        "s1",
        "ipv6,ipv6_dst=2001:db8::/64",
    )]);
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn another_version_is_refused_by_name() {
    const REFUSAL: &str = "it speaks OpenFlow 1.2, and ofprobe needs 1.0, 1.3, 1.4 or 1.5";
    let mut lab = lab_under_ryu(TRIANGLE, 3);
    assert_cannot_finish(&lab.run("sweep", &[]), REFUSAL);
    lab.go_direct();
    lab.fault(&["imitate", "s1", "only-1.2"]);
    assert_cannot_finish(&lab.run("sweep", &[]), REFUSAL);
    lab.vsctl("set Bridge s1 protocols=OpenFlow12");
    lab.go_by_ovs();
    assert_cannot_finish(&lab.run("sweep", &[]), REFUSAL);
}
