//! Uses every item that the crate has released, with the types that it had then.
//!
//! A program written against a release must keep compiling. So add to this file, and change nothing
//! in it.

use std::fmt::Debug;
use std::path::PathBuf;
use std::time::Duration;

use ofprobe::{
    Effect, Error, EvidenceCounts, Finding, Kind, Method, Options, Plan, PlanSummary, PlannedProbe,
    Reason, Report, Rule, Severity, Source, Summary, Timings, Unverified,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

/// Compiles only if each named field of the type is public and has the given type.
macro_rules! assert_fields {
    ($owner:ty { $($field:ident: $type:ty),* $(,)? }) => {
        $(const _: fn(&mut $owner) -> &mut $type = |value| &mut value.$field;)*
    };
}

/// Compiles only if each of the types has the bounds.
macro_rules! assert_bounds {
    ($($type:ty),* => $($bounds:tt)*) => {
        const _: fn() = || {
            fn require<T: $($bounds)*>() {}
            $(require::<$type>();)*
        };
    };
}

assert_fields!(Options {
    method: Method, taps: Vec<String>, switches: Vec<String>, dscp: Vec<u8>, seed: Option<u64>, thorough: bool,
    no_edge: bool, lease: Duration, rate: Option<u32>, by_neighbour: bool, to_controller: bool,
    intent: Option<PathBuf>, ignore: Vec<String>,
});
assert_fields!(Report {
    version: u32, method: Method, summary: Summary, findings: Vec<Finding>, unverified: Vec<Unverified>,
    complete: bool, notes: Vec<String>, seed: u64, timings_ms: Timings,
});
assert_fields!(Summary {
    switches: usize,
    rules: usize,
    verified: usize,
    faulty: usize,
    unverified: usize,
    probes: usize,
    probes_sent: usize,
    catch_rules: usize,
    catch_rules_per_switch: usize,
    evidence: EvidenceCounts,
});
assert_fields!(EvidenceCounts {
    caught: usize,
    counters: usize,
    sandwich: usize
});
assert_fields!(Timings {
    fetch: u64,
    plan: u64,
    install: u64,
    probe: u64
});
assert_fields!(Rule {
    switch: String,
    table: u8,
    priority: u16,
    cookie: String,
    matches: String,
    actions: String
});
assert_fields!(Unverified {
    rule: Rule,
    reason: Reason,
    detail: String
});
assert_fields!(Finding {
    kind: Kind, severity: Severity, effect: Effect, switch: String, rule: Option<Rule>, related: Vec<Rule>,
    link: Vec<String>, cycle: Vec<String>, applications: Vec<String>, traffic: String, message: String,
    packet: String, expected: String, observed: String, reproduce: String,
});
assert_fields!(Plan {
    version: u32, summary: PlanSummary, probes: Vec<PlannedProbe>, catch_rules: Vec<Rule>,
    unverified: Vec<Unverified>, seed: u64,
});
assert_fields!(PlanSummary {
    switches: usize,
    rules: usize,
    verified: usize,
    faulty: usize,
    unverified: usize,
    probes: usize,
    catch_rules: usize,
});
assert_fields!(PlannedProbe {
    switch: String, in_port: u32, frame: String, packet: String, path: Vec<String>, rules: Vec<Rule>,
});

assert_bounds!(Source, Options, Error, Report, Plan, Finding => Clone + Send + Sync + Unpin + 'static);
assert_bounds!(Options, Summary, EvidenceCounts, Timings, PlanSummary, Method => Default + Debug);
assert_bounds!(Report, Summary, EvidenceCounts, Timings, Unverified => Clone + Debug + Serialize);
assert_bounds!(Plan, PlanSummary, PlannedProbe => Clone + Debug + Serialize);
assert_bounds!(Finding, Rule, Kind, Severity, Effect, Method => Debug + Serialize + DeserializeOwned);
assert_bounds!(Kind, Severity, Effect, Method, Reason => Copy + Debug + Eq + Serialize);
assert_bounds!(Kind, Severity, Reason => Ord);
assert_bounds!(Kind, Method => clap::ValueEnum);
assert_bounds!(Rule => Clone + Eq);
assert_bounds!(Error => std::error::Error);

const _: fn(&Report) -> bool = Report::has_errors;

/// Checks the name that each variant has in JSON.
#[track_caller]
fn assert_names<T: Serialize>(variants: &[T], names: &str) {
    assert_eq!(
        json!(variants),
        json!(names.split_whitespace().collect::<Vec<_>>())
    );
}

#[test]
fn kinds_keep_their_names_and_their_order() {
    use Kind::*;
    let kinds = [
        MissingRule,
        WrongAction,
        PriorityInversion,
        UnexpectedRule,
        LinkDown,
        LinkLoss,
        FailedFlow,
        Loop,
        BlackHole,
        AbsentPort,
        AbsentTable,
        AbsentGroup,
        Shadowing,
        TotalShadowing,
        Redundancy,
        TotalRedundancy,
        Generalization,
        TotalGeneralization,
        Correlation,
        Mergeable,
        Subset,
        Superset,
        Partial,
        Irrelevant,
        Invalid,
        FunctionConflict,
        Contradiction,
        OneSided,
        Overlap,
        DownstreamLoop,
        UpstreamLoop,
        DownstreamDrop,
        UpstreamDrop,
        DownstreamModification,
        UpstreamModification,
        PathChange,
        MultiTransform,
        SuppressionByLocalHandling,
        SuppressionByLoop,
        SuppressionByDrop,
        SuppressionByPathChange,
        SuppressionByModification,
    ];
    assert!(kinds.is_sorted());
    assert_names(
        &kinds,
        "missing-rule wrong-action priority-inversion unexpected-rule link-down link-loss failed-flow loop
         black-hole absent-port absent-table absent-group shadowing total-shadowing redundancy
         total-redundancy generalization total-generalization correlation mergeable subset superset
         partial irrelevant invalid function-conflict contradiction one-sided overlap downstream-loop
         upstream-loop downstream-drop upstream-drop downstream-modification upstream-modification
         path-change multi-transform suppression-by-local-handling suppression-by-loop
         suppression-by-drop suppression-by-path-change suppression-by-modification",
    );
}

#[test]
fn reasons_keep_their_names_and_their_order() {
    use Reason::*;
    let reasons = [
        Shadowed,
        Unreachable,
        EqualPriority,
        UnsupportedMatch,
        UnsupportedAction,
        Stateful,
        ToController,
        NoMarker,
        EdgePort,
        PortDown,
        LinkDown,
        LinkLoss,
        TooComplex,
        Indistinguishable,
        Metered,
        BehindFault,
        Changed,
        Inconclusive,
        Unfinished,
    ];
    assert!(reasons.is_sorted());
    assert_names(
        &reasons,
        "shadowed unreachable equal-priority unsupported-match unsupported-action stateful to-controller
         no-marker edge-port port-down link-down link-loss too-complex indistinguishable metered
         behind-fault changed inconclusive unfinished",
    );
}

#[test]
fn severities_effects_and_methods_keep_their_names() {
    let severities = [Severity::Error, Severity::Warning, Severity::Note];
    assert!(severities.is_sorted());
    assert_names(&severities, "error warning note");

    let effects = [
        Effect::Drop,
        Effect::Loop,
        Effect::Detour,
        Effect::Leak,
        Effect::Rewrite,
        Effect::None,
    ];
    assert_names(&effects, "drop loop detour leak rewrite none");

    let methods = [
        Method::Rule,
        Method::Hedge,
        Method::Open,
        Method::OpenSequential,
    ];
    assert_names(&methods, "rule hedge open open-sequential");
    assert_eq!(
        serde_json::from_value::<Method>(json!("open-parallel")).unwrap(),
        Method::Open
    );
}

#[test]
fn options_keep_their_defaults() {
    let options = Options::default();
    assert_eq!(options.method, Method::Rule);
    assert_eq!(options.dscp, Vec::from_iter((3..64).step_by(4)));
    assert_eq!(options.lease, Duration::from_secs(30));
    assert!(options.seed.is_none() && options.rate.is_none() && options.intent.is_none());
    assert!(
        !options.thorough && !options.no_edge && !options.by_neighbour && !options.to_controller
    );
    assert!(options.taps.is_empty() && options.switches.is_empty() && options.ignore.is_empty());
}

/// `tokio::spawn` also shows that the future can be sent to another thread.
#[tokio::test]
async fn a_program_can_plan() {
    let mut options = Options::default();
    options.seed = Some(1);
    let source = Source::path("topologies/triangle");
    let task = tokio::spawn(async move { ofprobe::plan(&source, &options).await });
    let plan: Result<Plan, Error> = task.await.unwrap();

    let golden: Value = serde_json::from_str(include_str!("golden/plan-triangle.json")).unwrap();
    assert_eq!(json!(plan.unwrap()), golden);
}

async fn sweep_error(source: Source) -> Error {
    let task = tokio::spawn(async move { ofprobe::sweep(&source, &Options::default()).await });
    let report: Result<Report, Error> = task.await.unwrap();
    report.unwrap_err()
}

fn error_variant(error: &Error) -> &'static str {
    match error {
        Error::Input(_) => "input",
        Error::Network(_) => "network",
        Error::Switch { dpid, message, .. } => {
            let _: (&u64, &String) = (dpid, message);
            "switch"
        }
        Error::Lab(_) => "lab",
        Error::Interrupted => "interrupted",
        _ => "a later one",
    }
}

#[tokio::test]
async fn a_program_can_tell_why_a_sweep_failed() {
    let folder = Source::path(PathBuf::from("topologies/triangle"));
    assert_eq!(error_variant(&sweep_error(folder).await), "input");

    let closed = std::net::TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap();
    let ryu = Source::ryu(format!("http://{closed}"));
    assert_eq!(error_variant(&sweep_error(ryu).await), "network");
    let switch = Source::connect([format!("tcp:{closed}")]);
    assert_eq!(error_variant(&sweep_error(switch).await), "network");

    for variant in [Error::Input, Error::Network, Error::Lab] {
        assert_eq!(variant(String::from("the cause")).to_string(), "the cause");
    }
}

#[test]
fn a_program_can_read_the_findings_of_a_released_report() {
    let report: Value = serde_json::from_str(include_str!("stored/1/baseline.json")).unwrap();
    let findings: Vec<Finding> = serde_json::from_value(report["findings"].clone()).unwrap();
    assert_eq!(json!(findings[0].kind), report["findings"][0]["kind"]);
    assert_eq!(json!(findings[0].rule), report["findings"][0]["rule"]);
}
