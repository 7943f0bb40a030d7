//! The result of a probe suite, as text, JSON and JUnit.

use quick_junit::{NonSuccessKind, TestCase, TestCaseStatus, TestSuite};
use serde::Serialize;

use super::text::Page;
use super::trace::{Hop, side_by_side};
use super::{FORMAT_VERSION, Style, Writer, count};
use crate::analysis::AssertionResult;
use crate::diagnose::Effect;
use crate::error::{Error, Result};
use crate::finding::{Basis, Finding, Kind, Paths, Step};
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
    /// A packet that shows a failure, and its way.
    packet: String,
    hops: Vec<Hop>,
    /// The failure, for a service to keep track of.
    #[serde(skip)]
    finding: Option<Finding>,
}

#[derive(Debug, Serialize)]
pub(crate) struct Tally {
    flows: usize,
    passed: usize,
    pub failed: usize,
    pub undecided: usize,
}

#[derive(Debug, Serialize)]
pub(crate) struct SuiteReport {
    version: u32,
    pub summary: Tally,
    flows: Vec<FlowResult>,
    /// The faults that the probes came upon.
    pub findings: Vec<Finding>,
}

impl FlowResult {
    pub fn of(
        writer: &Writer,
        flow: &SuiteFlow,
        judgement: AssertionResult,
        probed: bool,
    ) -> FlowResult {
        let network = writer.network;
        let (status, message, network_trace) = match judgement {
            AssertionResult::Holds => (Status::Passed, String::new(), None),
            AssertionResult::Undecided(why, network_trace) => {
                (Status::Undecided, why, network_trace)
            }
            AssertionResult::Broken(why, network_trace) => (
                Status::Failed,
                format!(
                    "{} {why}",
                    if probed {
                        "probes show that"
                    } else {
                        "by the tables"
                    }
                ),
                Some(network_trace),
            ),
        };
        let packet = network_trace
            .iter()
            .flat_map(|network_trace| network_trace.hops.first())
            .map(|hop| Printer::default().packet(&hop.arrival.header))
            .collect();
        let failure = network_trace.as_ref().filter(|_| status == Status::Failed);
        FlowResult {
            finding: failure
                .and_then(|network_trace| writer.failed_flow(flow, &message, network_trace)),
            name: flow.name.clone(),
            status,
            probed,
            message,
            packet,
            hops: network_trace
                .map(|network_trace| Hop::all_of(network, &network_trace))
                .unwrap_or_default(),
        }
    }

    fn details(&self, page: &mut Page) {
        if !self.packet.is_empty() {
            page.line(format!("    {}", self.packet));
            side_by_side(page, &self.hops, &[], None);
        }
    }
}

impl Writer<'_> {
    fn failed_flow(
        &self,
        flow: &SuiteFlow,
        why: &str,
        network_trace: &NetworkTrace,
    ) -> Option<Finding> {
        let start = &network_trace.hops.first()?.arrival;
        let effect = match (
            network_trace.loops().is_empty(),
            network_trace.deliveries().is_empty(),
        ) {
            (false, _) => Effect::Loop,
            (_, true) => Effect::Drop,
            _ => Effect::Leak,
        };
        let finding = Finding {
            effect,
            traffic: flow.name.clone(),
            observed: why.into(),
            basis: Basis::Suite,
            paths: Paths {
                expected: Vec::new(),
                observed: Step::along(self.network, network_trace),
            },
            ..self.blank(
                Kind::FailedFlow,
                start.entry.dpid,
                format!("the flow {:?} fails", flow.name),
            )
        };
        Some(self.showing(start.entry.dpid, &start.header, finding))
    }
}

impl SuiteReport {
    /// A finding for each flow that failed. Its `traffic` is the flow's name.
    pub fn failures(&self) -> impl Iterator<Item = &Finding> {
        self.flows.iter().filter_map(|flow| flow.finding.as_ref())
    }

    /// Whether the flow of this name has passed, or is no longer in the suite.
    pub fn is_clear_of(&self, name: &str) -> bool {
        self.flows
            .iter()
            .all(|flow| flow.name != name || flow.status == Status::Passed)
    }

    pub fn of(flows: Vec<FlowResult>, findings: Vec<Finding>) -> SuiteReport {
        let [passed, failed, undecided] = [Status::Passed, Status::Failed, Status::Undecided]
            .map(|status| flows.iter().filter(|flow| flow.status == status).count());
        SuiteReport {
            version: FORMAT_VERSION,
            summary: Tally {
                flows: flows.len(),
                passed,
                failed,
                undecided,
            },
            flows,
            findings,
        }
    }

    pub fn text(&self, style: Style) -> String {
        let mut page = Page::new(style);
        for flow in &self.flows {
            page.line(match flow.status {
                Status::Passed => format!("ok         {}", flow.name),
                Status::Failed => format!("FAILED     {}: {}", flow.name, flow.message),
                Status::Undecided => format!("undecided  {}: {}", flow.name, flow.message),
            });
            flow.details(&mut page);
        }
        page.line("");
        self.findings
            .iter()
            .for_each(|finding| page.finding(finding));
        let Tally {
            flows,
            passed,
            failed,
            undecided,
        } = self.summary;
        page.line(format!(
            "{}: {passed} passed, {failed} failed, {undecided} undecided",
            count(flows, "flow")
        ));
        page.into_text()
    }

    /// A flow that is undecided is an error, so that it does not let a deployment through.
    pub fn junit(&self, name: &str) -> Result<String> {
        let case = |flow: &FlowResult| {
            let mut status = match flow.status {
                Status::Passed => TestCaseStatus::success(),
                Status::Failed => TestCaseStatus::non_success(NonSuccessKind::Failure),
                Status::Undecided => TestCaseStatus::non_success(NonSuccessKind::Error),
            };
            let mut page = Page::new(Style::default());
            flow.details(&mut page);
            status
                .set_message(&flow.message)
                .set_description(page.into_text());
            let mut case = TestCase::new(&flow.name, status);
            case.set_classname(name);
            case
        };
        let (mut report, mut suite) = (quick_junit::Report::new("ofprobe"), TestSuite::new(name));
        suite.add_test_cases(self.flows.iter().map(case));
        report
            .add_test_suite(suite)
            .to_string()
            .map_err(|cause| Error::input(format!("cannot write JUnit: {cause}")))
    }
}
