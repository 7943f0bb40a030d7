//! Decides when two findings are the same.
//!
//! The service stores identities in its database, so their text must never change.

use std::collections::BTreeSet;

use serde_json::json;

use super::{Basis, Finding, Kind, Rule};

/// Returns a key that is equal for two findings about the same problem. It leaves out the sample
/// packet, the effect and the message, which can differ from one run to the next.
pub(crate) fn identity(finding: &Finding) -> String {
    let subject = if finding.basis == Basis::Suite {
        json!([&finding.expected, &finding.traffic])
    } else if finding.kind == Kind::SwitchBehaviour {
        json!([&finding.switch, &finding.behaviour])
    } else if is_cycle(finding) {
        let rules: BTreeSet<_> = finding.related.iter().map(Rule::identity).collect();
        json!(rules)
    } else if !finding.link.is_empty() {
        json!(BTreeSet::from_iter(&finding.link))
    } else if finding.basis == Basis::Intent && finding.rule.is_none() {
        // The finding is about a group, which only the message names.
        json!(finding.message)
    } else {
        return identity_with_rule(finding, finding.rule.as_ref());
    };
    json!([finding.basis, finding.kind, subject]).to_string()
}

fn identity_with_rule(finding: &Finding, rule: Option<&Rule>) -> String {
    let rule = rule.map(Rule::identity);
    json!([finding.basis, finding.kind, finding.switch, rule]).to_string()
}

/// Returns other identities that a finding may have had in an earlier sweep.
///
/// A hidden rule has no name of its own. It is identified by the highest rule from which it was
/// seen to take packets, and another sweep may have seen only a lower one.
pub(crate) fn aliases(finding: &Finding) -> Vec<String> {
    if finding.basis != Basis::Probes || finding.kind != Kind::UnexpectedRule {
        return Vec::new();
    }
    let related = finding.related.iter();
    related
        .map(|rule| identity_with_rule(finding, Some(rule)))
        .collect()
}

/// Whether a finding is a loop over links, and not one inside a switch. Every sweep looks for
/// such loops.
pub(crate) fn is_cycle(finding: &Finding) -> bool {
    finding.kind == Kind::Loop && !finding.cycle.is_empty()
}

/// Returns the message for a group that differs from the intent. `None` stands for a group that
/// is absent.
///
/// This message is part of the finding's identity, so its words must not change.
pub(crate) fn describe_group_difference(
    switch: &str,
    intended: Option<&str>,
    reported: Option<&str>,
) -> String {
    match (intended, reported) {
        (Some(intended), Some(reported)) => {
            format!("{switch} has {reported} in place of {intended}")
        }
        (Some(intended), None) => format!("{switch} does not have {intended}"),
        (None, reported) => {
            let reported = reported.unwrap_or_default();
            format!("{switch} has {reported}, which was not deployed")
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;

    fn key(basis: &str, kind: &str, mut finding: Value) -> String {
        finding["basis"] = basis.into();
        finding["kind"] = kind.into();
        finding["severity"] = "error".into();
        finding["switch"] = "s1".into();
        identity(&serde_json::from_value(finding).unwrap())
    }

    fn rule(switch: &str) -> Value {
        json!({"switch": switch, "table": 0, "priority": 5, "match": "ip"})
    }

    #[test]
    fn stored_keys_do_not_change() {
        assert_eq!(
            key("probes", "missing-rule", json!({"rule": rule("s1")})),
            r#"["probes","missing-rule","s1",["s1",0,5,"ip"]]"#
        );
        assert_eq!(
            key("probes", "unexpected-rule", json!({})),
            r#"["probes","unexpected-rule","s1",null]"#
        );
        assert_eq!(
            key("probes", "link-down", json!({"link": ["s2:1", "s1:2"]})),
            r#"["probes","link-down",["s1:2","s2:1"]]"#
        );
        let cycle = json!({"cycle": ["s1:2"], "related": [rule("s2"), rule("s1")]});
        assert_eq!(
            key("tables", "loop", cycle),
            r#"["tables","loop",[["s1",0,5,"ip"],["s2",0,5,"ip"]]]"#
        );
        assert_eq!(
            key("probes", "switch-behaviour", json!({"behaviour": "mirror"})),
            r#"["probes","switch-behaviour",["s1","mirror"]]"#
        );
        let flow = json!({"expected": "a.toml", "traffic": "web"});
        assert_eq!(
            key("suite", "failed-flow", flow),
            r#"["suite","failed-flow",["a.toml","web"]]"#
        );
    }

    #[test]
    fn stored_keys_of_groups_do_not_change() {
        for (intended, reported, words) in [
            (Some("A"), Some("B"), "s1 has B in place of A"),
            (Some("A"), None, "s1 does not have A"),
            (None, Some("B"), "s1 has B, which was not deployed"),
        ] {
            let message = describe_group_difference("s1", intended, reported);
            assert_eq!(
                key("intent", "wrong-action", json!({"message": message})),
                format!(r#"["intent","wrong-action","{words}"]"#)
            );
        }
    }
}
