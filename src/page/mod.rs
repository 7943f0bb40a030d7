//! The web page: one HTML file that loads no other.
//!
//! With a result embedded in it, the page is a saved report. Without one, it asks the service.

use std::collections::BTreeMap;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ring::digest::{SHA256, digest};
use serde::Serialize;
use serde_json::json;

use crate::finding::Finding;
use crate::report::{JudgedRule, Link, Node, Topology};
use crate::sweep::SweepResult;

const STYLE: &str = include_str!("page.css");
/// The JavaScript modules, each after those that it imports.
const MODULES: [&str; 8] = [
    include_str!("dom.js"),
    include_str!("layout.js"),
    include_str!("drawing.js"),
    include_str!("findings.js"),
    include_str!("rules.js"),
    include_str!("jobs.js"),
    include_str!("source.js"),
    include_str!("app.js"),
];

/// Returns the page that the service serves.
pub(crate) fn served() -> String {
    html("null", "'self'")
}

/// Returns the result of one command as a page. `result` is what its `--json` prints.
pub(crate) fn report(
    command: &str,
    sweep_result: &SweepResult,
    findings: &[Finding],
    result: &impl Serialize,
) -> String {
    let mut switches = Vec::new();
    let mut rules = BTreeMap::new();
    for switch in sweep_result.network.switches.values() {
        if switch.is_tap {
            continue;
        }
        let judged = JudgedRule::all_of(switch, sweep_result.switches.get(&switch.dpid));
        switches.push(Node::of(switch, &judged));
        rules.insert(&switch.name, judged);
    }
    let links = Link::all_of(&sweep_result.network, |from| {
        sweep_result.working_links.contains(&from)
    });
    let data = json!({
        "command": command,
        "at": humantime::format_rfc3339_seconds(std::time::SystemTime::now()).to_string(),
        "topology": Topology { switches, links }.with_findings(findings),
        "rules": rules,
        "report": result,
    });
    // With every `<` escaped, no text in the data can end the script element. In JSON a `<` can
    // only be inside a string, so escaping it is always valid.
    html(&data.to_string().replace('<', "\\u003c"), "'none'")
}

/// Joins the modules into one script, without their imports and exports.
fn bundle_script() -> String {
    let mut script = String::new();
    for line in MODULES.iter().flat_map(|module| module.lines()) {
        if !line.starts_with("import ") {
            script += line.trim_start_matches("export ");
            script += "\n";
        }
    }
    script
}

/// Returns a Content-Security-Policy that allows only this script and the page's own style.
fn security_policy(script: &str, connect_source: &str) -> String {
    let script_hash = STANDARD.encode(digest(&SHA256, script.as_bytes()));
    let style_hash = STANDARD.encode(digest(&SHA256, STYLE.as_bytes()));
    format!(
        "default-src 'none'; script-src 'sha256-{script_hash}'; style-src 'sha256-{style_hash}'; \
         img-src data:; connect-src {connect_source}; base-uri 'none'; form-action 'none'"
    )
}

/// Returns the page with `data`, which is JSON. `connect_source` says where it may send requests.
fn html(data: &str, connect_source: &str) -> String {
    let script = bundle_script();
    let policy = security_policy(&script, connect_source);
    format!(
        r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>ofprobe</title>
<style>{STYLE}</style>
<body>
<noscript>This page needs JavaScript.</noscript>
<script type="application/json" id="data">{data}</script>
<script type="module">{script}</script>
</body>
</html>
"#
    )
}
