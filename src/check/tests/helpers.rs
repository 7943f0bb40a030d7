//! Builds small networks and checks them.

use std::collections::BTreeSet;

use super::toy_rule::subject;
use crate::check::{CheckContext, FindingFilter, check};
use crate::finding::{Commands, Finding, Kind};
use crate::formats::{applications, folder};
use crate::model::Network;

/// Builds a network from a topology file and the flows of s1, s2 and so on.
pub fn network(topology: &str, flows: &[impl AsRef<str>]) -> Network {
    let names: Vec<String> = (1..=flows.len())
        .map(|number| format!("s{number}.flows"))
        .collect();
    let mut files = vec![("topology.toml", topology)];
    for (name, flows) in names.iter().zip(flows) {
        files.push((name, flows.as_ref()));
    }
    folder::from_files("net", &files).unwrap()
}

/// Returns all findings, notes included. The check must be complete, and each finding must have a
/// sample packet.
pub fn findings_with(network: &Network, context: CheckContext) -> Vec<Finding> {
    let filter = FindingFilter {
        lists_notes: true,
        ..FindingFilter::default()
    };
    let result = check(network, &context, &filter, &Commands::default());
    assert!(!result.is_cut_short);
    assert!(
        result
            .findings
            .iter()
            .all(|finding| !finding.packet.is_empty())
    );
    result.findings
}

pub fn findings(network: &Network) -> Vec<Finding> {
    findings_with(network, CheckContext::default())
}

/// Returns all findings, given the text of an applications file.
pub fn findings_with_apps(network: &Network, apps: &str) -> Vec<Finding> {
    let applications = Some(applications::parse(apps, network).unwrap());
    findings_with(
        network,
        CheckContext {
            applications,
            ..CheckContext::default()
        },
    )
}

pub fn kinds_of(findings: &[Finding]) -> Vec<Kind> {
    findings.iter().map(|finding| finding.kind).collect()
}

/// Returns the numbers of the toy rules that have a finding of one of these kinds.
pub fn rules_with(findings: &[Finding], kinds: &[Kind]) -> BTreeSet<usize> {
    findings
        .iter()
        .filter(|finding| kinds.contains(&finding.kind))
        .map(subject)
        .collect()
}

/// Asserts how often each kind occurred in a seeded test. Without this, a kind could agree with
/// brute force by never occurring.
#[track_caller]
pub fn assert_counts(seen: &[Kind], expected: &[(Kind, usize)]) {
    let mut counts = Vec::new();
    for &(kind, _) in expected {
        counts.push((kind, seen.iter().filter(|&&other| other == kind).count()));
    }
    assert_eq!(counts, expected);
}
