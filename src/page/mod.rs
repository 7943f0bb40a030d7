//! The web page: one file that loads nothing. With a result inside it is a report, and without one it asks the service.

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
/// Each module after those that it imports.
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

/// The page of the service.
pub(crate) fn served() -> String {
    html("null", "'self'")
}

/// The result of one command as a page. `result` is what its `--json` prints.
pub(crate) fn report(
    command: &str,
    sweep_result: &SweepResult,
    findings: &[Finding],
    result: &impl Serialize,
) -> String {
    let (mut switches, mut rules) = (Vec::new(), BTreeMap::new());
    for switch in sweep_result
        .network
        .switches
        .values()
        .filter(|switch| !switch.is_tap)
    {
        let judged = JudgedRule::all_of(switch, sweep_result.switches.get(&switch.dpid));
        switches.push(Node::of(switch, &judged));
        rules.insert(&switch.name, judged);
    }
    let links = Link::all_of(&sweep_result.network, |from| {
        sweep_result.sound_links.contains(&from)
    });
    let data = json!({
        "command": command,
        "at": humantime::format_rfc3339_seconds(std::time::SystemTime::now()).to_string(),
        "topology": Topology { switches, links }.with_findings(findings),
        "rules": rules,
        "report": result,
    });
    // In JSON a `<` is always inside a string, and without one nothing can end the element.
    html(&data.to_string().replace('<', "\\u003c"), "'none'")
}

fn html(data: &str, connects_to: &str) -> String {
    let lines = MODULES
        .iter()
        .flat_map(|module| module.lines())
        .filter(|line| !line.starts_with("import "));
    let script: String = lines
        .flat_map(|line| [line.trim_start_matches("export "), "\n"])
        .collect();
    let [script_hash, style_hash] =
        [&script, STYLE].map(|text| STANDARD.encode(digest(&SHA256, text.as_bytes())));
    format!(
        r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; script-src 'sha256-{script_hash}'; style-src 'sha256-{style_hash}'; img-src data:; connect-src {connects_to}; base-uri 'none'; form-action 'none'">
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
