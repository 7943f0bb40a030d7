//! The JSON of seeded runs, compared with the files in `tests/golden/`.
//!
//! To accept a change, run `OFPROBE_UPDATE_GOLDEN=1 cargo test --test golden` and read the diff.

use std::process::Command;

use serde_json::Value;

/// Runs `ofprobe ARGUMENTS --json`, and compares its output with `tests/golden/NAME.json`.
#[track_caller]
fn assert_golden(name: &str, arguments: &str, exit_status: i32) {
    let output = Command::new(env!("CARGO_BIN_EXE_ofprobe"))
        .args(arguments.split(' '))
        .arg("--json")
        .output()
        .unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(exit_status), "{name}: {errors}");

    let mut json: Value = serde_json::from_slice(&output.stdout).unwrap();
    if arguments.starts_with("trace") {
        // `trace` has no --seed. It reports a random one, which picks nothing.
        assert!(json["seed"].take().is_u64());
    }
    let actual = serde_json::to_string_pretty(&json).unwrap() + "\n";
    let path = format!("tests/golden/{name}.json");
    if std::env::var_os("OFPROBE_UPDATE_GOLDEN").is_some() {
        std::fs::write(&path, &actual).unwrap();
    }
    let expected = std::fs::read_to_string(&path).unwrap();
    for (index, (actual, expected)) in actual.lines().zip(expected.lines()).enumerate() {
        assert_eq!(actual, expected, "{path}:{}", index + 1);
    }
    assert_eq!(actual.len(), expected.len(), "{path}");
}

#[test]
fn plan() {
    assert_golden("plan-triangle", "plan topologies/triangle --seed 1", 0);
    assert_golden(
        "plan-pipeline",
        "plan topologies/pipeline --seed 2 --switch s1",
        0,
    );
    assert_golden(
        "plan-thorough",
        "plan tests/networks/anomalies --seed 3 --thorough --switch s2",
        0,
    );
    assert_golden(
        "plan-no-edge",
        "plan tests/networks/anomalies --seed 4 --no-edge",
        0,
    );
    assert_golden(
        "plan-hedge",
        "plan topologies/triangle --seed 5 --method hedge",
        0,
    );
    assert_golden(
        "plan-open",
        "plan tests/networks/line --seed 6 --method open",
        0,
    );
}

#[test]
fn check() {
    assert_golden("check-anomalies", "check tests/networks/anomalies --all", 1);
    assert_golden(
        "check-apps",
        "check tests/networks/anomalies --apps tests/networks/anomalies-apps.toml",
        1,
    );
    assert_golden("check-pipeline", "check topologies/pipeline --all", 0);
    assert_golden(
        "check-changes",
        "check tests/stored/1/network --with tests/stored/1/changes",
        1,
    );
}

#[test]
fn reach() {
    assert_golden(
        "reach-triangle",
        "reach topologies/triangle --from s3:1 --to s2 --via s1",
        0,
    );
    assert_golden(
        "reach-anomalies",
        "reach tests/networks/anomalies --from s1:1",
        0,
    );
    assert_golden("reach-pipeline", "reach topologies/pipeline --from s1:1", 0);
}

#[test]
fn diff() {
    assert_golden(
        "diff-anomalies",
        "diff tests/networks/anomalies tests/networks/anomalies-mended",
        1,
    );
}

#[test]
fn trace() {
    let anomalies = "trace tests/networks/anomalies --from s1:1 --packet";
    assert_golden(
        "trace-rewrite",
        &format!("{anomalies} tcp,nw_dst=10.0.9.1,tp_dst=80"),
        0,
    );
    assert_golden(
        "trace-loop",
        &format!("{anomalies} icmp,nw_dst=10.9.0.1"),
        1,
    );
    assert_golden("trace-normal", &format!("{anomalies} arp"), 0);
    assert_golden(
        "trace-multicast",
        "trace topologies/triangle --from s1:1 --packet udp,nw_dst=239.1.1.1",
        0,
    );
}

#[test]
fn verify() {
    assert_golden(
        "verify-triangle",
        "verify topologies/triangle probes/triangle.toml",
        0,
    );
}
