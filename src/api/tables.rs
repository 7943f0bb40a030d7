//! Questions about the tables alone: `check`, `reach` and `compose`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde_json::Value;

use super::{Options, Source, flows};
use crate::analysis::{self, ReachQuery};
use crate::check::{self, Baseline, CheckContext, CheckResult, FindingFilter};
use crate::error::{Error, Result};
use crate::finding::{Category, Commands, Finding};
use crate::formats::{self, applications, changes, expression, folder, ofctl, suite, text};
use crate::model::{Dpid, Egress, Network, Switch};
use crate::report::{CheckReport, ReachReport};

/// The files that `check` reads besides the tables.
#[derive(Default)]
pub(crate) struct CheckFiles {
    pub applications: Option<PathBuf>,
    pub suite: Option<PathBuf>,
    pub changes: Option<PathBuf>,
}

/// Which findings to report.
pub(crate) struct Choice {
    pub filter: FindingFilter,
    pub baseline: Option<PathBuf>,
}

impl Choice {
    /// Whether `--kind` names a kind of this category.
    fn asks_for(&self, category: Category) -> bool {
        self.filter
            .only
            .iter()
            .any(|kind| kind.category() == category)
    }

    /// Rejects kinds that no check can find, and reads the baseline file if there is one.
    fn load_baseline(&self) -> Result<Baseline> {
        if self.asks_for(Category::Fault) {
            return Err(Error::input(
                "--kind names a fault that only `ofprobe sweep` can find",
            ));
        }
        match &self.baseline {
            Some(path) => read_baseline(path),
            None => Ok(Baseline::default()),
        }
    }
}

fn read_baseline(path: &Path) -> Result<Baseline> {
    let report: Value = serde_json::from_str(&text::read(path)?)
        .map_err(|cause| not_a_baseline(path, &format!("this is not JSON: {cause}")))?;
    let Some(findings) = report["findings"].as_array() else {
        return Err(not_a_baseline(path, "this has no `findings`"));
    };
    let mut baseline = Baseline::default();
    for entry in findings {
        // An entry that cannot be read, such as a kind of a later version, matches no finding.
        if let Ok(finding) = Finding::deserialize(entry) {
            baseline.add(&finding);
        }
    }
    Ok(baseline)
}

fn not_a_baseline(path: &Path, reason: &str) -> Error {
    Error::file(
        path,
        format!("a baseline is the output of --json, but {reason}"),
    )
}

/// Makes the report of a check. It only counts the findings that are in the baseline.
fn report(network: &Network, mut result: CheckResult, baseline: &Baseline) -> CheckReport {
    let all = result.findings.len();
    result
        .findings
        .retain(|finding| !baseline.contains(finding));
    let mut report = CheckReport::of(network, result.findings, result.unlisted, result.remarks);
    report.summary.known = all - report.findings.len();
    report.complete = !result.is_cut_short;
    report.may_lack_errors = result.may_lack_errors;
    report
}

/// Checks the tables of a network. Returns the report and the network that was checked.
pub(crate) async fn check(
    source: &Source,
    files: &CheckFiles,
    choice: &Choice,
) -> Result<(CheckReport, Network)> {
    let mut baseline = choice.load_baseline()?;
    let network = source.read().await?;
    if files.applications.is_none() && choice.asks_for(Category::Conflict) {
        return Err(Error::input(
            "conflicts between applications are only found with --apps",
        ));
    }
    let context = load_context(source, files, &network)?;
    let commands = Commands::of(source, &Options::default(), 0)?;
    let filter = &choice.filter;
    let Some(path) = &files.changes else {
        let result = check::check(&network, &context, filter, &commands);
        return Ok((report(&network, result, &baseline), network));
    };
    let mut changed = changes::apply(path, network.clone())?;
    if context.is_dump {
        // A dump names only the ports that its rules use, and the changes may use others.
        for switch in changed.switches.values_mut() {
            formats::infer_ports(switch);
        }
    }
    let result = check::check_changes(network, &changed, context, filter, &mut baseline, &commands);
    Ok((report(&changed, result, &baseline), changed))
}

fn load_context(source: &Source, files: &CheckFiles, network: &Network) -> Result<CheckContext> {
    let mut context = CheckContext {
        is_dump: source.as_path().is_some_and(|path| !path.is_dir()),
        ..CheckContext::default()
    };
    if let Some(path) = &files.applications {
        context.applications = Some(applications::load(path, network)?);
    }
    if let Some(path) = &files.suite {
        context.flows = suite::load(path, network)?;
    }
    Ok(context)
}

/// Returns the errors in a network's tables, and whether the search for them was complete. With
/// `before`, it returns only the errors that the network did not have with those tables.
pub(crate) fn errors(
    source: &Source,
    network: &Network,
    before: Option<&BTreeMap<Dpid, Switch>>,
) -> Result<(Vec<Finding>, bool)> {
    let commands = Commands::of(source, &Options::default(), 0)?;
    let mut result = match before {
        Some(switches) => check::new_errors(network, switches, &commands),
        None => check::check(
            network,
            &CheckContext::default(),
            &FindingFilter::default(),
            &commands,
        ),
    };
    result.keep_only_errors();
    Ok((result.findings, !result.may_lack_errors))
}

/// Finds the paths that traffic from one port can take.
pub(crate) async fn reach(
    source: &Source,
    from: &str,
    to: Option<&str>,
    via: &[String],
    packet: &str,
) -> Result<ReachReport> {
    let packets = ofctl::parse_packets(packet)?;
    let network = source.read().await?;
    let mut via_dpids = Vec::new();
    for name in via {
        via_dpids.push(network.switch(name)?.dpid);
    }
    let query = ReachQuery {
        from: flows::entry(&network, from, &packets)?,
        to: to.map(|to| network.egress(to)).transpose()?,
        via: via_dpids,
        packets,
    };
    if let Some(Egress::Port(end)) = query.to
        && let Some(far) = network.destination(end).far_end()
    {
        return Err(Error::input(format!(
            "{} leads to {}; --to takes an edge port, and --via a switch on the way",
            network.label(end),
            network.label(far)
        )));
    }
    let result = analysis::reach(&network, &query);
    Ok(ReachReport::of(&network, query.from, result))
}

/// Composes the policies that an expression names. Returns the findings, and the composed table in
/// the form that `ovs-ofctl add-flows` loads.
pub(crate) fn compose(text: &str, choice: &Choice) -> Result<(CheckReport, String)> {
    let baseline = choice.load_baseline()?;
    let (expression, names) = expression::parse(text)?;
    let mut policies = Vec::new();
    for (number, name) in names.iter().enumerate() {
        policies.push(load_policy(name, Dpid(number as u64))?);
    }
    let files = Network::of(policies);
    let (result, rules) = check::compose(&files, &expression, &choice.filter)?;

    let mut composed = Switch::described(Dpid(0), String::new());
    for file in files.switches.values() {
        composed.ports.extend(file.ports.clone());
    }
    composed.set_rules(rules);
    let mut report = report(&files, result, &baseline);
    report.summary.composed_rules = Some(composed.rules().len());
    Ok((report, folder::flows_text(&composed)))
}

/// Reads a policy file as a switch that is named after the file.
fn load_policy(name: &str, dpid: Dpid) -> Result<Switch> {
    let path = Path::new(name);
    let mut switches = formats::load(path, &Network::default())?
        .switches
        .into_values();
    let (Some(mut switch), None) = (switches.next(), switches.next()) else {
        return Err(Error::file(path, "a policy is one switch's flows"));
    };
    switch.dpid = dpid;
    switch.name = name.into();
    Ok(switch)
}
