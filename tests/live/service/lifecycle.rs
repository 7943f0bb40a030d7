//! Findings from opened to resolved, on the lab.

use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use super::harness::{Receiver, Service, network_setting};
use crate::harness::{LINE, Lab, TRIANGLE, eventually, ofprobe, signal, text};
use crate::paths::{SLOWLY, circulates, stop_with_probe_in_loop};

const ROUTE: &str = "ip,nw_dst=10.0.1.0/24";

/// Returns the kinds of the open findings.
fn open_kinds(service: &Service) -> Vec<Value> {
    let findings = service.list("findings");
    findings
        .iter()
        .map(|finding| finding["kind"].clone())
        .collect()
}

fn ofprobe_with_relay_token() -> Command {
    let mut command = ofprobe();
    command.env("OFPROBE_RELAY_TOKEN", "sesame");
    command
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn a_fault_is_found_reported_once_and_resolved_across_restarts_of_the_service_and_of_ryu() {
    let lab = Lab::up(TRIANGLE, &[]);
    let receiver = Receiver::start();
    let tables = lab.tables();
    let config = format!(
        "{}webhook = {:?}\nlease = '3s'\n[[schedule]]\nevery = '1s'",
        network_setting(&lab),
        receiver.url
    );
    let service = Service::start(&config);
    service.await_sweeps(1);
    assert!(service.list("findings").is_empty());

    receiver.refusals.store(1, Ordering::SeqCst);
    lab.fault(&["change", "s2", ROUTE, "output:3"]);
    let opened = service.await_findings(1).remove(0);
    assert_eq!(opened["switch"], "s2");
    assert_eq!(opened["rule"]["match"], ROUTE);
    service.await_sweeps(2);
    receiver.assert_got(&["opened wrong-action"]);
    eventually("the delivery to be noted", || {
        service.metric("ofprobe_webhook_backlog") == 0.0
    });
    assert!(service.log().contains("answered 503") && !service.log().contains("secret-path"));
    assert_eq!(
        service.metric("ofprobe_open_findings{severity=\"error\"}"),
        1.0
    );

    let history = service.list("sweeps?state=done");
    let service = service.restart(&config);
    let kept = service.list("sweeps?state=done");
    assert!(history.iter().all(|sweep| kept.contains(sweep)));
    assert_eq!(
        service.get(&format!("sweeps/{}", opened["first_job"]))["report"]["findings"][0]["kind"],
        "wrong-action"
    );

    let one = service.run("sweeps", r#"{"switches": ["s1"], "method": "hedge"}"#);
    assert_eq!(one["summary"]["switches"], 1, "{one}");
    assert_eq!(one["summary"]["verified"], 8, "{one}");
    assert_eq!(
        service.call("POST", "sweeps", r#"{"switches": ["s9"]}"#).0,
        400
    );

    lab.fault(&["kill-ryu"]);
    eventually("a failed sweep", || {
        service.metric("ofprobe_last_sweep_failed") == 1.0
    });
    let still = service.list("findings").remove(0);
    assert!(
        still["first_seen"] == opened["first_seen"]
            && still["last_seen"].as_str() > opened["last_seen"].as_str()
    );

    lab.fault(&["clear"]);
    service.await_findings(0);
    service.await_sweeps(1);
    receiver.assert_got(&["opened wrong-action", "resolved wrong-action"]);
    assert_eq!(
        service.list("findings?state=resolved")[0]["id"],
        opened["id"]
    );

    let mut service = service;
    signal(&service.child, Signal::SIGTERM);
    assert!(service.child.wait().unwrap().success());
    eventually("the rules of the killed sweeps to expire", || {
        lab.tables() == tables
    });
}

#[test]
#[ignore = "needs Open vSwitch"]
fn slow_only_probing_the_same_thing_again_resolves_a_finding() {
    let lab = Lab::direct(TRIANGLE);
    let receiver = Receiver::start();
    let service = Service::start(&format!(
        "{}webhook = {:?}\nwatch = false",
        network_setting(&lab),
        receiver.url
    ));

    service.run("sweeps", "");

    // The headers that a sweep picks by itself would almost never match so narrow a rule.
    lab.fault(&[
        "add",
        "s1",
        "priority=150,tcp,nw_dst=10.0.2.77,tp_dst=7777,actions=drop",
    ]);
    service.run(
        "traces",
        r#"{"from": "s1:1", "packet": "tcp,nw_dst=10.0.2.77,tp_dst=7777"}"#,
    );
    assert_eq!(open_kinds(&service), ["unexpected-rule"]);
    assert_eq!(service.run("sweeps", "")["finding_count"], 1);
    lab.fault(&["clear"]);
    service.run("sweeps", r#"{"switches": ["s2", "s3"]}"#);
    assert_eq!(open_kinds(&service), ["unexpected-rule"]);
    service.run("sweeps", r#"{"switches": ["s1"]}"#);
    assert!(open_kinds(&service).is_empty());

    // Over direct OpenFlow, only an earlier sweep knows that there was a link.
    lab.fault(&["cut", "s1:2"]);
    service.run("sweeps", "");
    service.run("sweeps", r#"{"switches": ["s3"]}"#);
    assert_eq!(open_kinds(&service), ["link-down"]);
    assert_eq!(service.metric("ofprobe_links{health=\"faulty\"}"), 1.0);
    lab.fault(&["clear"]);
    service.run("sweeps", "");
    lab.fault(&["cut", "s1:2"]);
    service.run("sweeps", "");
    assert_eq!(
        service
            .call(
                "DELETE",
                &format!("findings/{}", service.list("findings")[0]["id"]),
                ""
            )
            .0,
        200
    );
    assert_eq!(service.run("sweeps", "")["finding_count"], 0);
    receiver.assert_got(&[
        "opened unexpected-rule",
        "resolved unexpected-rule",
        "opened link-down",
        "resolved link-down",
        "opened link-down",
        "dismissed link-down",
    ]);
}

#[test]
#[ignore = "needs Open vSwitch"]
fn a_scheduled_suite_opens_a_failed_flow_and_events_outlive_a_kill() {
    let lab = Lab::direct(TRIANGLE);
    let receiver = Receiver::start();
    let suite = std::path::absolute("probes/triangle.toml").unwrap();
    let schedule = format!(
        "watch = false\nlease = '2s'\n[[schedule]]\ncron = '* * * * * *'\nsuite = {suite:?}"
    );
    let config = format!(
        "{}webhook = {:?}\n{schedule}",
        network_setting(&lab),
        receiver.url
    );
    receiver.refusals.store(usize::MAX, Ordering::SeqCst);
    lab.ofctl(&["del-flows", "s1", "tcp,nw_dst=10.0.3.0/24,tp_dst=23"]);
    let service = Service::start(&config);
    assert_eq!(
        service.await_findings(1)[0]["traffic"],
        "no telnet to the third subnet"
    );
    let service = service.restart(&config);
    receiver.refusals.store(0, Ordering::SeqCst);
    lab.ofctl(&[
        "add-flow",
        "s1",
        "priority=200,tcp,nw_dst=10.0.3.0/24,tp_dst=23,actions=drop",
    ]);
    service.await_findings(0);
    receiver.assert_got(&["opened failed-flow", "resolved failed-flow"]);
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn the_relay_takes_a_token_and_a_switch_that_leaves_is_not_forgotten() {
    let lab = Lab::up_by(ofprobe_with_relay_token(), TRIANGLE, &[]);
    let refused = lab.start_sweep(&[]).wait_with_output().unwrap();
    assert!(
        text(&refused.stderr).contains("401 Unauthorized; set OFPROBE_RELAY_TOKEN"),
        "{refused:?}"
    );

    let config = format!("{}watch = '100ms'\nsettle = '100ms'", network_setting(&lab));
    let service = Service::start_in(
        Arc::new(tempfile::tempdir().unwrap()),
        &config,
        ofprobe_with_relay_token(),
    );
    assert_eq!(service.run("sweeps", "")["summary"]["verified"], 22);
    eventually("the watch", || service.metric("ofprobe_watching") == 1.0);
    lab.fault(&["disconnect", "s3"]);
    eventually("s3 to be absent", || {
        service.metric("ofprobe_switches{health=\"absent\"}") == 1.0
    });
    let rules = service.get("switches/s1/rules");
    let towards = rules["rules"]
        .as_array()
        .unwrap()
        .iter()
        .find(|judged| judged["rule"]["actions"] == "output:3")
        .unwrap();
    assert!(
        towards["detail"]
            .as_str()
            .unwrap()
            .contains("not connected"),
        "{towards}"
    );
    assert_eq!(
        [
            service.call("DELETE", "switches/s1", "").0,
            service.call("DELETE", "switches/s3", "").0
        ],
        [404, 204]
    );
    assert_eq!(
        service.get("topology")["links"].as_array().unwrap().len(),
        1
    );
}

#[test]
#[ignore = "needs Open vSwitch"]
fn slow_a_switch_out_of_reach_hides_no_fault_elsewhere_and_a_killed_open_sweep_is_drained() {
    let lab = Lab::direct(LINE);
    let config = format!(
        "{}intent = {:?}\nwatch = false\nlease = '5s'\n",
        network_setting(&lab),
        std::path::absolute(LINE).unwrap()
    );
    let service = Service::start(&config);
    service.run("sweeps", "");
    lab.fault(&["disconnect", "y"]);
    lab.fault(&["change", "s4", "ip,nw_dst=10.5.0.0/16", "output:4"]);
    let sweep = service.run("sweeps", "");
    assert_eq!(
        json!([sweep["state"], sweep["report"]["complete"]]),
        json!(["failed", false])
    );
    assert_eq!(service.list("findings")[0]["switch"], "s4");
    assert_eq!(service.metric("ofprobe_switches{health=\"absent\"}"), 1.0);

    lab.fault(&["clear"]);
    lab.fault(&["change", "s4", "ip,nw_dst=10.5.0.0/16", "output:4"]);
    let service = service.restart(&format!("{config}rate = {SLOWLY}"));
    service.call("POST", "sweeps", r#"{"method": "open"}"#);
    eventually("the paths", || {
        service.list("sweeps")[0]["progress"]["stage"] == "probing paths"
    });
    stop_with_probe_in_loop(&lab, &service.child);
    let service = service.restart(&config);
    assert_eq!(
        service.run("sweeps", r#"{"switches": ["s5"]}"#)["state"],
        "done"
    );
    assert!(service.log().contains("out of loops") && !circulates(&lab));
}
