//! The web page in a real browser.

use std::process::Command;
use std::sync::Arc;

use serde_json::{Value, json};

use super::browser::Browser;
use crate::harness::{Lab, TRIANGLE, data, ofprobe};
use crate::service::harness::{Service, network_setting};

const NOTHING: [Value; 0] = [];

/// Returns the switches that the drawn `expected` or `observed` path leads to.
fn hops(browser: &Browser, side: &str) -> Vec<String> {
    browser.all(&format!(".path.{side} [data-to]"), Some("data-to"))
}

fn assert_no_switch_covers_another(browser: &Browser, count: usize) {
    let script = "const boxes = [...document.querySelectorAll('.switch rect')]
            .map((e) => e.getBoundingClientRect());
        const meet = (a, b) => a !== b
            && a.left < b.right && b.left < a.right
            && a.top < b.bottom && b.top < a.bottom;
        return boxes.filter((a) => !boxes.some((b) => meet(a, b))).length";
    assert_eq!(browser.run(script, json!([])), count);
}

/// Runs a command with `--html`, and opens the file.
fn open_saved(browser: &Browser, command: &mut Command, status: i32) {
    let file = tempfile::Builder::new().suffix(".html").tempfile().unwrap();
    let output = command.arg("--html").arg(file.path()).output().unwrap();
    assert_eq!(output.status.code(), Some(status), "{output:?}");
    browser.open(&format!("file://{}", file.path().display()));
}

fn open_report(browser: &Browser, command: &mut Command) {
    open_saved(browser, command, 1);
    browser.await_text(".status", "error");
}

#[test]
#[ignore = "needs Open vSwitch, Ryu and Chromium"]
fn the_page_draws_faults_probes_a_switch_and_traces_a_packet() {
    let lab = Lab::up("topologies/fat-tree", &[]);
    let browser = Browser::start();
    let mut command = ofprobe();
    command.env("OFPROBE_TOKEN", "sesame");
    let service = Service::start_in(
        Arc::new(tempfile::tempdir().unwrap()),
        &network_setting(&lab),
        command,
    );
    browser.open(&format!("http://{}/", service.address));
    browser.fill("[name=token]", "sesame\n");
    browser.await_text(".status", "Not swept yet");
    let console_messages = browser.console_messages();
    assert!(
        console_messages
            .iter()
            .all(|line| line["message"].as_str().unwrap().contains("401")),
        "{console_messages:?}"
    );
    browser.click("header button");
    browser.await_text(".status", "No findings");
    assert_eq!(browser.all(".switch.sound", None).len(), 20);
    assert_no_switch_covers_another(&browser, 20);

    lab.fault(&["change", "core1", "ip,nw_dst=10.3.0.0/16", "output:4"]);
    lab.fault(&["cut", "edge12:3"]);
    browser.click("[data-name=core1]");
    browser.await_text(".rules", "verifiedpriority=16,ip,nw_dst=10.3.0.0/16");
    browser.click("button.probe");
    browser.await_text(
        ".rules tr:first-child",
        "faultypriority=16,ip,nw_dst=10.3.0.0/16",
    );
    assert_eq!(browser.all(".switch.faulty", Some("data-name")), ["core1"]);
    assert!(
        browser.all(".link.faulty", None).is_empty(),
        "only core1 was probed"
    );
    browser.screenshot("fat-tree-switch");
    browser.click("header button");
    browser.await_text(".link.faulty", "edge12:3");
    browser.click("[data-tab=findings]");
    browser.screenshot("fat-tree-health");
    browser.click(".finding:last-child .row");
    assert_eq!(
        (
            &*hops(&browser, "expected")[0],
            &*hops(&browser, "observed")[0]
        ),
        ("agg31", "agg41")
    );
    browser.screenshot("fat-tree");

    browser.click("[data-tab=trace]");
    browser.fill("[name=from]", "edge11:1");
    browser.fill("[name=packet]", "tcp,nw_dst=10.3.1.1\n");
    browser.await_text(
        ".result",
        "by the tables it gets to edge31:1; the two paths differ from core1:1 on",
    );
    assert_eq!(
        hops(&browser, "expected"),
        ["agg11", "core1", "agg31", "edge31"]
    );
    assert_eq!(hops(&browser, "observed")[..3], ["agg11", "core1", "agg41"]);
    browser.screenshot("fat-tree-trace");
    browser.click("[data-tab=history]");
    browser.click(".sweep:nth-child(2) .row");
    browser.await_text(".sweep .finding", "this rule on core1");
    browser.screenshot("fat-tree-history");
    assert_eq!(browser.console_messages(), NOTHING);

    drop(service);
    browser.await_text(".status", "No contact");
}

#[test]
#[ignore = "needs Open vSwitch and Chromium"]
fn saved_pages_stand_alone_and_keep_names_as_text() {
    let lab = Lab::direct(TRIANGLE);
    let browser = Browser::start();
    lab.fault(&["change", "s2", "ip,nw_dst=10.0.1.0/24", "output:3"]);
    open_report(&browser, ofprobe().arg("sweep").args(&lab.source));
    assert_eq!(browser.all(".switch.faulty", Some("data-name")), ["s2"]);
    browser.click("[data-name=s2]");
    browser.await_text(".rules tr:first-child", "faulty");
    open_report(
        &browser,
        ofprobe()
            .args(["trace", "--from", "s2:1", "--packet", "ip,nw_dst=10.0.1.5"])
            .args(&lab.source),
    );
    assert_eq!(
        [hops(&browser, "expected"), hops(&browser, "observed")],
        [vec!["s1"], vec!["s3", "s1"]]
    );
    browser.screenshot("triangle-trace");

    lab.fault(&["clear"]);
    lab.fault(&["fill", "s3"]);
    open_saved(&browser, ofprobe().arg("sweep").args(&lab.source), 2);
    browser.await_text(".status strong:not(.sound)", "the sweep is not complete");
    browser.await_text(".failure", "switch s3 has no room");

    // The folder's path ends up in `reproduce`, and can hold the slash that a name cannot.
    let parent = tempfile::tempdir().unwrap();
    let name = "<img src=x onerror=alert(1)>\"'<!--";
    let folder = parent.path().join("</script><img src=x>");
    std::fs::create_dir_all(&folder).unwrap();
    std::fs::write(
        folder.join("topology.toml"),
        format!("[[switch]]\nname = {}\ndpid = 1\nports = [1]", json!(name)),
    )
    .unwrap();
    std::fs::write(folder.join(format!("{name}.flows")), "ip actions=output:7").unwrap();
    open_report(&browser, ofprobe().arg("check").arg(&folder));
    browser.click(".finding .row");
    browser.await_text(".details", "</script><img src=x>");
    browser.click(".switch");
    browser.await_text("h2", name);
    assert_eq!(
        browser.run(
            "return document.images.length + performance.getEntriesByType('resource').length",
            json!([])
        ),
        0
    );
    assert_eq!(browser.console_messages(), NOTHING);
}

#[test]
#[ignore = "needs Chromium and OFPROBE_DATA"]
fn data_stanford_is_drawn_with_its_loops() {
    let browser = Browser::start();
    open_report(&browser, ofprobe().arg("check").arg(data("stanford")));
    assert_no_switch_covers_another(&browser, 16);
    browser.screenshot("stanford-health");
    browser.click(".finding .row");
    let path = hops(&browser, "observed");
    assert_eq!(
        path.last(),
        browser.all(".path [data-from]", Some("data-from")).first(),
        "{path:?}"
    );
    browser.screenshot("stanford");
    assert_eq!(browser.console_messages(), NOTHING);
}
