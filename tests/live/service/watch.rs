//! Changes are probed with no schedule at all.

use serde_json::{Value, json};

use super::harness::{Service, network_setting};
use crate::harness::{Lab, TRIANGLE, eventually, network_like};

/// Starts a service that watches the lab, and sweeps once. `more` is added to its configuration.
fn start_watching(lab: &Lab, more: &str) -> Service {
    let service = Service::start(&format!(
        "{}watch = '100ms'\nsettle = '200ms'\n{more}",
        network_setting(lab)
    ));
    eventually("the watch", || service.metric("ofprobe_watching") == 1.0);
    assert_eq!(service.run("sweeps", "")["finding_count"], 0);
    service
}

/// Makes a change, and returns the report of the sweep that follows.
fn report_after(service: &Service, change: impl FnOnce()) -> Value {
    const DONE: &str = "sweeps?state=done";
    let before = service.list(DONE).len();
    change();
    eventually("a sweep of the change", || {
        service.list(DONE).len() > before
    });
    let sweep = service.list(DONE).remove(0);
    assert_eq!(sweep["trigger"], "change");
    service.get(&format!("sweeps/{}", sweep["id"]))["report"].take()
}

fn report_after_ofctl(service: &Service, lab: &Lab, arguments: &[&str]) -> Value {
    report_after(service, || drop(lab.ofctl(arguments)))
}

#[test]
#[ignore = "needs Open vSwitch"]
fn a_change_is_checked_and_probed_as_far_as_it_reaches() {
    let lab = Lab::direct(TRIANGLE);
    let service = start_watching(&lab, "");

    // Of s2's rules, only the default drop overlaps the new one.
    let report = report_after_ofctl(
        &service,
        &lab,
        &[
            "add-flow",
            "s2",
            "priority=50,ip,nw_dst=10.0.9.0/24,actions=output:1",
        ],
    );
    assert_eq!(
        ["switches", "rules", "verified"].map(|name| &report["summary"][name]),
        [1, 2, 2],
        "{report}"
    );
    assert_eq!(service.metric("ofprobe_rules{verdict=\"verified\"}"), 20.0);

    let report = report_after_ofctl(
        &service,
        &lab,
        &[
            "add-flow",
            "s2",
            "priority=40,ip,nw_dst=10.0.9.9,actions=output:2",
        ],
    );
    assert_eq!(report["findings"][0]["kind"], "shadowing");
    service.run("sweeps", "");
    assert_eq!(service.list("findings").len(), 1);
    report_after_ofctl(&service, &lab, &["del-flows", "s2", "ip,nw_dst=10.0.9.9"]);
    assert!(service.list("findings").is_empty());

    // The switch says that it has deleted a rule, and still applies it.
    lab.fault(&[
        "add",
        "s2",
        "priority=49,ip,nw_dst=10.0.9.0/24,actions=output:1",
    ]);
    let report = report_after_ofctl(
        &service,
        &lab,
        &[
            "del-flows",
            "--strict",
            "s2",
            "priority=50,ip,nw_dst=10.0.9.0/24",
        ],
    );
    assert_eq!(report["findings"][0]["kind"], "unexpected-rule", "{report}");
}

#[test]
#[ignore = "needs Open vSwitch"]
fn a_deployment_that_changes_no_table_is_reported_and_resolves_when_it_arrives() {
    let lab = Lab::direct(TRIANGLE);
    let intent = network_like(TRIANGLE, &[]);
    let service = start_watching(&lab, &format!("intent = {:?}", intent.path()));
    let file = intent.path().join("s3.flows");
    let rule = "priority=300,udp,tp_dst=69,actions=drop";
    report_after(&service, || {
        std::fs::write(&file, std::fs::read_to_string(&file).unwrap() + rule).unwrap()
    });
    let open = service.list("findings");
    assert_eq!(
        json!([open.len(), open[0]["kind"], open[0]["basis"]]),
        json!([1, "missing-rule", "intent"])
    );
    lab.ofctl(&["add-flow", "s3", rule]);
    eventually("it to be resolved", || {
        service.get(&format!("findings/{}", open[0]["id"]))["state"] == "resolved"
    });
}
