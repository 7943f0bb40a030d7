//! Whole sweeps of random pipelines, where every copy that crosses a link is checked.

use super::{Bridge, generator};
use crate::api::{Options, Source, sweep};
use crate::formats::folder;
use crate::plan::Reason;

const PIPELINES: u64 = 20;
const TOPOLOGY: &str = "links = [['s:1', 'a:1'], ['s:2', 'b:1'], ['s:3', 'b:2']]
    switch = [{name = 's', dpid = 1, ports = [4]}, {name = 'a', dpid = 2}, {name = 'b', dpid = 3}]";

#[tokio::test]
#[ignore = "needs Open vSwitch"]
async fn a_healthy_pipeline_gives_no_finding() {
    let network = folder::from_files("net", &[("topology.toml", TOPOLOGY)]).unwrap();
    let bridge = Bridge::of(&network).await;
    let source = Source::connect(
        network
            .switches
            .keys()
            .map(|&dpid| format!("unix:{}", bridge.ovs.management_socket(dpid).display())),
    );
    let mut failures = Vec::new();
    let mut verified = 0;
    for seed in 0..PIPELINES {
        bridge.load(&generator::pipeline(seed));
        let report = sweep(
            &source,
            &Options {
                seed: Some(seed),
                ..Options::default()
            },
        )
        .await
        .unwrap();
        verified += report.summary.verified;
        let unsettled = report
            .unverified
            .iter()
            .filter(|entry| entry.reason == Reason::Inconclusive);
        failures.extend(
            report
                .findings
                .iter()
                .map(|finding| format!("seed {seed}: {finding:?}")),
        );
        failures.extend(unsettled.map(|entry| format!("seed {seed}: {entry:?}")));
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    // The other rules of the 640 are shadowed, unreachable, or unsafe to probe.
    assert_eq!(verified, 327);
}
