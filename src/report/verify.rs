//! The result of a probe suite, as text, JSON and JUnit.

use quick_junit::{NonSuccessKind, TestCase, TestCaseStatus, TestSuite};
use serde::Serialize;

use super::hops::{Hop, write_side_by_side};
use super::text::Page;
use super::{FORMAT_VERSION, Style, count};
use crate::analysis::AssertionResult;
use crate::diagnose::Effect;
use crate::error::{Error, Result};
use crate::finding::{Basis, Finding, FindingBuilder, Kind, Step};
use crate::formats::ofctl::Printer;
use crate::forward::NetworkTrace;
use crate::model::SuiteFlow;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
enum Status {
    Passed,
    Failed,
    Undecided,
}

#[derive(Debug, Serialize)]
pub(crate) struct FlowResult {
    name: String,
    status: Status,
    /// Whether the status rests on probes as well as on the tables.
    probed: bool,
    message: String,
    /// A packet that shows a failure. `hops` is its path.
    packet: String,
    hops: Vec<Hop>,
    /// The failure, for a service to keep track of.
    #[serde(skip)]
    finding: Option<Finding>,
}

#[derive(Debug, Serialize)]
pub(crate) struct SuiteSummary {
    flows: usize,
    passed: usize,
    pub failed: usize,
    pub undecided: usize,
}

#[derive(Debug, Serialize)]
pub(crate) struct SuiteReport {
    version: u32,
    pub summary: SuiteSummary,
    flows: Vec<FlowResult>,
    /// The faults that the probes found on their way.
    pub findings: Vec<Finding>,
}

impl FlowResult {
    pub fn of(
        builder: FindingBuilder,
        flow: &SuiteFlow,
        assertions: AssertionResult,
        probed: bool,
    ) -> FlowResult {
        let mut result = FlowResult {
            name: flow.name.clone(),
            status: Status::Passed,
            probed,
            message: String::new(),
            packet: String::new(),
            hops: Vec::new(),
            finding: None,
        };
        let example = match assertions {
            AssertionResult::Holds => None,
            AssertionResult::Undecided(reason, trace) => {
                result.status = Status::Undecided;
                result.message = reason;
                trace
            }
            AssertionResult::Broken(reason, trace) => {
                let evidence = if probed {
                    "probes show that"
                } else {
                    "by the tables"
                };
                result.status = Status::Failed;
                result.message = format!("{evidence} {reason}");
                result.finding = failure_finding(builder, flow, &result.message, &trace);
                Some(trace)
            }
        };
        if let Some(trace) = example
            && let Some(first) = trace.hops.first()
        {
            result.packet = Printer::default().packet(&first.arrival.header);
            result.hops = Hop::all_of(builder.network, &trace);
        }
        result
    }

    fn write_example(&self, page: &mut Page) {
        if !self.packet.is_empty() {
            page.line(format!("    {}", self.packet));
            write_side_by_side(page, &self.hops, &[], None);
        }
    }

    fn test_case(&self, suite: &str) -> TestCase {
        let mut status = match self.status {
            Status::Passed => TestCaseStatus::success(),
            Status::Failed => TestCaseStatus::non_success(NonSuccessKind::Failure),
            // An undecided flow is an error, so that it does not let a deployment through.
            Status::Undecided => TestCaseStatus::non_success(NonSuccessKind::Error),
        };
        let mut page = Page::new(Style::default());
        self.write_example(&mut page);
        status
            .set_message(&self.message)
            .set_description(page.into_text());
        let mut case = TestCase::new(&self.name, status);
        case.set_classname(suite);
        case
    }
}

fn failure_finding(
    builder: FindingBuilder,
    flow: &SuiteFlow,
    reason: &str,
    trace: &NetworkTrace,
) -> Option<Finding> {
    let start = &trace.hops.first()?.arrival;
    let message = format!("the flow {:?} fails", flow.name);
    let mut finding = builder.on_switch(Kind::FailedFlow, start.entry.dpid, message);
    finding.effect = if !trace.loops().is_empty() {
        Effect::Loop
    } else if trace.deliveries().is_empty() {
        Effect::Drop
    } else {
        Effect::Leak
    };
    finding.traffic = flow.name.clone();
    finding.observed = reason.into();
    finding.basis = Basis::Suite;
    finding.paths.observed = Step::along(builder.network, trace);
    builder.set_packet(&mut finding, start.entry.dpid, &start.header);
    Some(finding)
}

impl SuiteReport {
    pub fn of(flows: Vec<FlowResult>, findings: Vec<Finding>) -> SuiteReport {
        let mut summary = SuiteSummary {
            flows: flows.len(),
            passed: 0,
            failed: 0,
            undecided: 0,
        };
        for flow in &flows {
            match flow.status {
                Status::Passed => summary.passed += 1,
                Status::Failed => summary.failed += 1,
                Status::Undecided => summary.undecided += 1,
            }
        }
        SuiteReport {
            version: FORMAT_VERSION,
            summary,
            flows,
            findings,
        }
    }

    /// Returns a finding for each flow that failed. The finding's `traffic` is the flow's name.
    pub fn failures(&self) -> impl Iterator<Item = &Finding> {
        self.flows.iter().filter_map(|flow| flow.finding.as_ref())
    }

    /// Whether the flow of this name has passed, or is no longer in the suite.
    pub fn is_clear_of(&self, name: &str) -> bool {
        self.flows
            .iter()
            .all(|flow| flow.name != name || flow.status == Status::Passed)
    }

    pub fn text(&self, style: Style) -> String {
        let mut page = Page::new(style);
        for flow in &self.flows {
            page.line(match flow.status {
                Status::Passed => format!("ok         {}", flow.name),
                Status::Failed => format!("FAILED     {}: {}", flow.name, flow.message),
                Status::Undecided => format!("undecided  {}: {}", flow.name, flow.message),
            });
            flow.write_example(&mut page);
        }
        page.line("");
        page.findings(&self.findings);
        let SuiteSummary {
            flows,
            passed,
            failed,
            undecided,
        } = self.summary;
        let flows = count(flows, "flow");
        page.line(format!(
            "{flows}: {passed} passed, {failed} failed, {undecided} undecided"
        ));
        page.into_text()
    }

    /// Returns the results as a JUnit XML file, with one test suite of this name.
    pub fn junit(&self, name: &str) -> Result<String> {
        let mut suite = TestSuite::new(name);
        suite.add_test_cases(self.flows.iter().map(|flow| flow.test_case(name)));
        let mut report = quick_junit::Report::new("ofprobe");
        report.add_test_suite(suite);
        report
            .to_string()
            .map_err(|cause| Error::input(format!("cannot write JUnit: {cause}")))
    }
}
