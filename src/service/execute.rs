//! Runs the task of one job on the network, and works out which findings it saw and resolved.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::path::Path;

use futures_util::FutureExt;
use serde::Serialize;
use serde_json::Value;

use super::job::{Id, SweepRequest, Task, TraceRequest};
use super::lifecycle::{self, FollowUp, ResolutionCheck};
use super::shared::Shared;
use super::store::TrackedFinding;
use crate::api::{self, Options, Source};
use crate::error::{Error, Result};
use crate::finding::{self, Basis, Finding, Kind};
use crate::model::{Dpid, Switch};
use crate::plan::Method;
use crate::report::{Report, Topology, count};
use crate::sweep::{Prior, Progress, SweepResult, drain_all, run_blocking};

/// What a job produced.
pub(super) struct JobResult {
    /// The report, as the matching command prints it with `--json`.
    pub report: Value,
    /// The findings to open or renew.
    pub seen: Vec<Finding>,
    /// The open findings to resolve, unless they are also in `seen`.
    pub resolved: BTreeSet<Id>,
    /// The result of a sweep that ran to its end, from which the stored topology is updated.
    pub sweep: Option<SweepResult>,
    /// Why the job was not finished on every switch.
    pub failure: Option<Error>,
}

impl JobResult {
    fn new(report: &impl Serialize, seen: Vec<Finding>) -> JobResult {
        JobResult {
            report: serde_json::json!(report),
            seen,
            resolved: BTreeSet::new(),
            sweep: None,
            failure: None,
        }
    }
}

/// What earlier jobs have left in the store.
struct History {
    open_findings: Vec<TrackedFinding>,
    topology: Topology,
    may_have_looping_probes: bool,
}

/// Marks the job as running, and runs its task until it is done or `stop` ends.
pub(super) async fn execute(
    shared: &Shared,
    id: Id,
    task: Task,
    progress: &Progress,
    stop: impl Future<Output = ()>,
) -> Result<JobResult> {
    let history = shared
        .store
        .write(move |db| {
            db.start_job(id)?;
            Ok(History {
                open_findings: db.open_findings()?,
                topology: db.topology()?,
                may_have_looping_probes: db.may_have_looping_probes()?,
            })
        })
        .await?;
    let source = &shared.config.source;
    let options = &shared.config.options;
    if history.may_have_looping_probes {
        drain_loops(source, &options.dscp).await?;
    }
    let execution = Execution {
        source,
        options: options.clone(),
        follow_up: FollowUp::new(&history.open_findings, &history.topology),
        open_findings: history.open_findings,
    };
    match task {
        Task::Sweep(request) => execution.sweep(request, progress, stop).await,
        Task::Trace(request) => execution.trace(request, stop).await,
        Task::Suite { suite, method } => execution.suite(&suite, method, stop).await,
    }
}

/// Takes probes out of forwarding loops. It is an error only if the network is out of reach.
async fn drain_loops(source: &Source, dscp: &[u8]) -> Result<()> {
    let live = source.open().await?;
    let drained = match drain_all(&live, dscp).await {
        Ok(probes) => count(probes, "probe"),
        Err(error) => format!("nothing ({error})"),
    };
    tracing::info!("after a failed Open sweep, took {drained} out of loops");
    Ok(())
}

/// What every kind of task starts from.
struct Execution<'a> {
    source: &'a Source,
    options: Options,
    open_findings: Vec<TrackedFinding>,
    follow_up: FollowUp,
}

impl Execution<'_> {
    async fn trace(
        mut self,
        request: TraceRequest,
        stop: impl Future<Output = ()>,
    ) -> Result<JobResult> {
        self.options.method = request.method;
        let (trace, _) = api::trace(
            self.source,
            &request.from,
            &request.packet,
            &self.options,
            self.follow_up.prior,
            stop,
        )
        .await?;
        let seen = shown_by_probes(&trace.report.findings);
        Ok(JobResult::new(&trace, seen))
    }

    async fn suite(
        mut self,
        path: &Path,
        method: Method,
        stop: impl Future<Output = ()>,
    ) -> Result<JobResult> {
        self.options.method = method;
        let prior = self.follow_up.prior;
        let report = api::verify(self.source, path, &self.options, prior, stop).await?;

        let key = suite_key(path);
        let mut seen = shown_by_probes(&report.findings);
        for failure in report.failures() {
            seen.push(Finding {
                expected: key.clone(),
                ..failure.clone()
            });
        }

        let mut result = JobResult::new(&report, seen);
        for tracked in &self.open_findings {
            let finding = &tracked.finding;
            let is_of_this_suite = finding.kind == Kind::FailedFlow && finding.expected == key;
            if is_of_this_suite && report.is_clear_of(&finding.traffic) {
                result.resolved.insert(tracked.id);
            }
        }
        Ok(result)
    }

    async fn sweep(
        mut self,
        request: SweepRequest,
        progress: &Progress,
        stop: impl Future<Output = ()>,
    ) -> Result<JobResult> {
        self.options.switches = request.switches;
        self.options.method = request.method;
        let prior = Prior {
            before: request.before.clone(),
            ..self.follow_up.prior
        };
        let stop = stop.shared();
        let (report, sweep) =
            api::sweep_until(self.source, &self.options, prior, progress, stop.clone()).await?;
        if sweep.is_cut_short {
            let mut result = JobResult::new(&report, report.findings.clone());
            result.failure = report.failure();
            return Ok(result);
        }

        let finished = FinishedSweep {
            source: self.source.clone(),
            report,
            sweep,
            before: request.before,
            open_findings: self.open_findings,
            retested_findings: self.follow_up.retested_findings,
        };
        // Checking the tables can take long.
        tokio::select! {
            result = run_blocking(move || finished.into_result()) => result?,
            () = stop => Err(Error::Interrupted),
        }
    }
}

/// Returns the `expected` field of the findings of a suite. Stored findings are matched with their
/// suite by this field, so its words must never change.
fn suite_key(path: &Path) -> String {
    let file_name = path.file_name().unwrap_or_default();
    format!("as {} demands", file_name.display())
}

/// Picks the findings of a trace or a suite that are tracked.
///
/// A loop in the tables is left out. One packet shows only a part of the loop that a sweep
/// reports, and that part would count as a second finding.
fn shown_by_probes(findings: &[Finding]) -> Vec<Finding> {
    findings
        .iter()
        .filter(|finding| finding.basis == Basis::Probes)
        .cloned()
        .collect()
}

/// A sweep that ran to its end, with all that is needed to compare it with the open findings.
struct FinishedSweep {
    source: Source,
    report: Report,
    sweep: SweepResult,
    /// The earlier tables of the switches whose change caused the sweep.
    before: BTreeMap<Dpid, Switch>,
    open_findings: Vec<TrackedFinding>,
    retested_findings: Vec<Id>,
}

/// What a new check of all tables says about the open findings.
#[derive(Default)]
struct TableRecheck {
    /// The errors that are open findings and were found again.
    still_present: Vec<Finding>,
    /// The identities of all errors in the tables, if the check was complete.
    all_errors: Option<HashSet<String>>,
}

impl FinishedSweep {
    fn into_result(mut self) -> Result<JobResult> {
        // The tables are checked only if all were read. A switch whose tables are missing would
        // look like a black hole.
        let mut recheck = TableRecheck::default();
        if self.sweep.has_all_tables {
            self.report_new_table_errors()?;
            recheck = self.recheck_tables()?;
        }

        let resolution = ResolutionCheck {
            sweep: &self.sweep,
            passed_retests: self.passed_retests(),
            table_errors: recheck.all_errors,
        };
        let resolved = self
            .open_findings
            .iter()
            .filter(|tracked| resolution.is_resolved(tracked))
            .map(|tracked| tracked.id)
            .collect();

        let mut seen = recheck.still_present;
        seen.extend(self.report.findings.iter().cloned());
        Ok(JobResult {
            resolved,
            sweep: Some(self.sweep),
            failure: self.report.failure(),
            ..JobResult::new(&self.report, seen)
        })
    }

    /// Adds to the report the errors that the tables did not have before they changed.
    fn report_new_table_errors(&mut self) -> Result<()> {
        if self.before.is_empty() {
            return Ok(());
        }
        let (errors, _) = api::errors(&self.source, &self.sweep.network, Some(&self.before))?;
        let errors = errors.into_iter().filter(lifecycle::needs_table_check);
        self.report.findings.extend(errors);
        Ok(())
    }

    /// Checks all tables, unless no open finding depends on that.
    fn recheck_tables(&self) -> Result<TableRecheck> {
        let mut recheck = TableRecheck::default();
        let open = self.open_findings.iter().map(|tracked| &tracked.finding);
        if !open.clone().any(lifecycle::needs_table_check) {
            return Ok(recheck);
        }

        let (errors, is_complete) = api::errors(&self.source, &self.sweep.network, None)?;
        if is_complete {
            recheck.all_errors = Some(errors.iter().map(finding::identity).collect());
        }
        let open_identities: HashSet<String> = open.map(finding::identity).collect();
        for error in errors {
            if lifecycle::needs_table_check(&error)
                && open_identities.contains(&finding::identity(&error))
            {
                recheck.still_present.push(error);
            }
        }
        Ok(recheck)
    }

    /// Returns the findings whose packets were sent again and were forwarded as the tables say.
    fn passed_retests(&self) -> BTreeSet<Id> {
        let mut passed = BTreeSet::new();
        for (&id, &has_passed) in self
            .retested_findings
            .iter()
            .zip(&self.sweep.retests_passed)
        {
            if has_passed {
                passed.insert(id);
            }
        }
        passed
    }
}
