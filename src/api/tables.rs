//! Questions about the tables alone: `check`, `reach` and `compose`. None changes a network.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::{Options, Source, flows};
use crate::analysis::{self, ReachQuery};
use crate::check::{self, Baseline, CheckContext, CheckResult, FindingFilter};
use crate::error::{Error, Result};
use crate::finding::{Commands, Finding, Kind, Severity};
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
    fn known(&self) -> Result<Baseline> {
        if self.filter.only.iter().any(|&kind| kind < Kind::Loop) {
            return Err(Error::input(
                "--kind names a fault that only `ofprobe sweep` can find",
            ));
        }
        let mut known = Baseline::default();
        if let Some(path) = &self.baseline {
            let not_one = |cause: String| {
                Error::file(
                    path,
                    format!("a baseline is the output of --json, but {cause}"),
                )
            };
            let report: Value = serde_json::from_str(&text::read(path)?)
                .map_err(|cause| not_one(format!("this is not JSON: {cause}")))?;
            report["findings"]
                .as_array()
                .ok_or_else(|| not_one("this has no `findings`".into()))?
                .iter()
                .for_each(|finding| known.add(finding));
        }
        Ok(known)
    }
}

fn report(network: &Network, mut checked: CheckResult, known: &Baseline) -> CheckReport {
    let old = checked
        .findings
        .extract_if(.., |finding| known.has(finding))
        .count();
    let mut report = CheckReport::of(
        network,
        checked.findings,
        checked.unlisted,
        checked.remarks,
        !checked.is_cut_short,
    );
    report.summary.known = old;
    report
}

/// Also returns the network that was checked.
pub(crate) async fn check(
    source: &Source,
    files: &CheckFiles,
    choice: &Choice,
) -> Result<(CheckReport, Network)> {
    let (mut known, network) = (choice.known()?, source.read().await?);
    if files.applications.is_none() && choice.filter.only.iter().any(|&kind| kind >= Kind::Overlap)
    {
        return Err(Error::input(
            "conflicts between applications are only found with --apps",
        ));
    }
    let context = CheckContext {
        before: None,
        applications: files
            .applications
            .as_ref()
            .map(|path| applications::load(path, &network))
            .transpose()?,
        flows: files
            .suite
            .as_ref()
            .map(|path| suite::load(path, &network))
            .transpose()?
            .unwrap_or_default(),
        is_dump: source.as_path().is_some_and(|path| !path.is_dir()),
    };
    let commands = Commands::of(source, &Options::default(), 0)?;
    let Some(path) = &files.changes else {
        return Ok((
            report(
                &network,
                check::check(&network, &context, &choice.filter, &commands),
                &known,
            ),
            network,
        ));
    };
    let mut changed = changes::apply(path, network.clone())?;
    // A dump names only the ports that its rules use.
    changed
        .switches
        .values_mut()
        .filter(|_| context.is_dump)
        .for_each(formats::infer_ports);
    let mut after = check::after_changes(
        network,
        &changed,
        context,
        (&choice.filter, &mut known),
        &commands,
    );
    // A trace would run on the tables as they are now.
    after
        .findings
        .iter_mut()
        .for_each(|finding| finding.reproduce.clear());
    Ok((report(&changed, after, &known), changed))
}

/// The errors in a network's tables, or with `before` those that it did not have, and whether they are all.
pub(crate) fn errors(
    source: &Source,
    network: &Network,
    before: Option<&BTreeMap<Dpid, Switch>>,
) -> Result<(Vec<Finding>, bool)> {
    let commands = Commands::of(source, &Options::default(), 0)?;
    let mut checked = match before {
        Some(switches) => check::new_errors(network, switches, &commands),
        None => check::check(
            network,
            &CheckContext::default(),
            &FindingFilter::default(),
            &commands,
        ),
    };
    checked
        .findings
        .retain(|finding| finding.severity == Severity::Error);
    Ok((checked.findings, !checked.is_cut_short))
}

pub(crate) async fn reach(
    source: &Source,
    from: &str,
    to: Option<&str>,
    via: &[String],
    packet: &str,
) -> Result<ReachReport> {
    let (packets, network) = (ofctl::parse_packets(packet)?, source.read().await?);
    let via = via
        .iter()
        .map(|name| Ok(network.switch(name)?.dpid))
        .collect::<Result<_>>()?;
    let question = ReachQuery {
        from: flows::entry(&network, from, &packets)?,
        to: to.map(|to| network.egress(to)).transpose()?,
        via,
        packets,
    };
    if let Some(Egress::Port(end)) = question.to
        && let Some(far) = network.destination(end).far_end()
    {
        return Err(Error::input(format!(
            "{} leads to {}; --to takes an edge port, and --via a switch on the way",
            network.label(end),
            network.label(far)
        )));
    }
    let result = analysis::reach(&network, &question);
    Ok(ReachReport::of(&network, question.from, result))
}

/// The findings, and the composed table as `ovs-ofctl add-flows` loads it.
pub(crate) fn compose(text: &str, choice: &Choice) -> Result<(CheckReport, String)> {
    let (known, (expression, names)) = (choice.known()?, expression::parse(text)?);
    let load = |(name, number): (&&str, u64)| {
        let mut switches = formats::load(Path::new(name), &Network::default())?.switches;
        let (_, mut file) = switches
            .pop_first()
            .filter(|_| switches.is_empty())
            .ok_or_else(|| Error::file(Path::new(name), "a policy is one switch's flows"))?;
        (file.dpid, file.name) = (Dpid(number), name.to_string());
        Ok(file)
    };
    let files = Network::of(names.iter().zip(0..).map(load).collect::<Result<_>>()?);
    let (checked, rules) = check::compose(&files, &expression, &choice.filter)?;
    let mut composed = Switch::described(Dpid(0), String::new());
    composed
        .ports
        .extend(files.switches.values().flat_map(|file| file.ports.clone()));
    composed.set_rules(rules);
    let mut report = report(&files, checked, &known);
    report.summary.composed_rules = Some(composed.rules().len());
    Ok((report, folder::flows_text(&composed)))
}
