//! When two findings are the same.

use std::collections::BTreeSet;

use serde_json::json;

use super::{Basis, Finding, Kind, Rule};

/// What makes a finding the same as another. Packets, effects and words differ from sweep to sweep.
pub(crate) fn identity(finding: &Finding) -> String {
    let subject = match finding.basis {
        Basis::Suite => json!([&finding.expected, &finding.traffic]),
        _ if is_cycle(finding) => json!(BTreeSet::from_iter(
            finding.related.iter().map(Rule::identity)
        )),
        _ if !finding.link.is_empty() => json!(BTreeSet::from_iter(&finding.link)),
        // A group is named only in the message.
        Basis::Intent if finding.rule.is_none() => json!(finding.message),
        _ => return identity_at(finding, finding.rule.as_ref()),
    };
    json!([finding.basis, finding.kind, subject]).to_string()
}

fn identity_at(finding: &Finding, rule: Option<&Rule>) -> String {
    json!([
        finding.basis,
        finding.kind,
        finding.switch,
        rule.map(Rule::identity)
    ])
    .to_string()
}

/// Other identities that it may have had. A hidden rule goes by the highest rule that it was seen to rob.
pub(crate) fn aliases(finding: &Finding) -> impl Iterator<Item = String> {
    let is_hidden_rule = (finding.basis, finding.kind) == (Basis::Probes, Kind::UnexpectedRule);
    finding
        .related
        .iter()
        .filter(move |_| is_hidden_rule)
        .map(|rule| identity_at(finding, Some(rule)))
}

/// Whether it is a loop over links, which every sweep looks for.
pub(crate) fn is_cycle(finding: &Finding) -> bool {
    finding.kind == Kind::Loop && !finding.cycle.is_empty()
}
