//! Real Mininet, with real hosts, under Ryu's stock applications.

use std::process::Command;

use serde_json::{Value, json};

use crate::harness::{Report, ofprobe, stdout};

/// Runs `mininet_driver.py` in namespaces of its own, and returns what it saw.
fn drive(arguments: &[&str]) -> Value {
    // This installs Ryu, which cannot be done from inside the namespaces.
    stdout(ofprobe().args(["ryu-manager", "--version"]));
    let mut command = Command::new("unshare");
    if !nix::unistd::geteuid().is_root() {
        command.arg("--map-root-user");
    }
    command.args(["--net", "--mount", "--pid", "--kill-child", "--mount-proc"]);
    // Debian's Mininet is installed for Debian's own Python.
    command.args([
        "/usr/bin/python3",
        "tests/live/extended/mininet_driver.py",
        env!("CARGO_BIN_EXE_ofprobe"),
    ]);
    serde_json::from_str(&stdout(command.args(arguments))).unwrap()
}

/// Sweeps ten times by `--ovs` and ten times through the relay, while the hosts ping each other.
/// `reasons` are those for which rules may stay unverified.
#[track_caller]
fn assert_harmless_and_right(case: &str, reasons: &[&str]) {
    let seen = drive(&[case]);
    let sweeps = seen["sweeps"].as_array().unwrap();
    assert_eq!(sweeps.len(), 20);
    for sweep in sweeps {
        assert_eq!(
            (&sweep["status"], &sweep["stderr"]),
            (&json!(0), &json!("")),
            "{sweep:#}"
        );
        let report = Report(sweep["report"].clone());
        report.assert_blames(Vec::new());
        assert!(report.list("notes").is_empty(), "{sweep:#}");
        assert!(
            report
                .reasons()
                .iter()
                .all(|reason| reasons.contains(reason)),
            "{:#}",
            report.0["unverified"]
        );
    }
    assert_ne!(sweeps[19]["report"]["summary"]["verified"], 0);
    assert_unharmed(&seen);
    assert_ne!(
        seen["frames_seen"], 0,
        "the application saw no real frame either"
    );
}

#[track_caller]
fn assert_unharmed(seen: &Value) {
    for ping in seen["pings"].as_array().unwrap() {
        assert!(ping["lost"] == 0 && ping["sent"] != 0, "{ping}");
    }
    assert_eq!(seen["probes_seen"], json!([]));
    for address in seen["addresses_learned"].as_array().unwrap() {
        assert!(
            !address.as_str().unwrap().starts_with("0e:") || is_of_an_interface(seen, address),
            "{address}"
        );
    }
}

/// An interface's random address can start like one of ofprobe's.
fn is_of_an_interface(seen: &Value, address: &Value) -> bool {
    seen["interface_addresses"]
        .as_array()
        .unwrap()
        .contains(address)
}

/// A learning switch may add a rule during a sweep, and its table-miss rule leads to itself.
const UNDER_A_LEARNING_SWITCH: [&str; 2] = ["to-controller", "changed"];

macro_rules! application_tests {
    ($($application:ident: $reasons:expr;)*) => {$(
        #[test]
        #[ignore = "needs Mininet"]
        fn $application() {
            assert_harmless_and_right(stringify!($application), &$reasons);
        }
    )*};
}

application_tests! {
    simple_switch: UNDER_A_LEARNING_SWITCH;
    simple_switch_13: UNDER_A_LEARNING_SWITCH;
    simple_switch_14: UNDER_A_LEARNING_SWITCH;
    simple_switch_15: UNDER_A_LEARNING_SWITCH;
    example_switch_13: UNDER_A_LEARNING_SWITCH;
    simple_switch_stp_13: ["to-controller", "changed", "port-down"];
    rest_router: ["to-controller", "changed", "stateful", "shadowed"];
    rest_firewall: ["to-controller", "stateful"];
    rest_qos: UNDER_A_LEARNING_SWITCH;
}

#[test]
#[ignore = "needs Mininet"]
fn bridges_without_a_controller_learn_nothing() {
    let seen = drive(&["standalone"]);
    for sweep in seen["sweeps"].as_array().unwrap() {
        let report = Report(sweep["report"].clone());
        report.assert_blames(Vec::new());
        assert_eq!(report.reasons(), ["stateful"; 3]);
    }
    assert_ne!(seen["addresses_learned"], json!([]));
    assert_unharmed(&seen);
}

#[test]
#[ignore = "needs Mininet"]
fn the_readme_leads_to_a_first_sweep() {
    let readme = std::fs::read_to_string("README.md").unwrap();
    let mut blocks = readme
        .split("```")
        .filter_map(|block| block.strip_prefix("sh\n"));
    let commands = blocks.find(|block| block.contains("sudo mn ")).unwrap();
    let printed = drive(&Vec::from_iter(
        ["readme"].into_iter().chain(commands.lines()),
    ));
    let summaries = printed
        .as_array()
        .unwrap()
        .iter()
        .map(|text| text.as_str().unwrap().lines().last().unwrap());
    let summaries = Vec::from_iter(summaries);
    assert_eq!(summaries.len(), 2);
    for summary in summaries {
        assert!(
            summary.contains(" on 3 switches: ")
                && summary.contains("0 faulty")
                && !summary.contains(": 0 verified"),
            "{summary}"
        );
    }
}
