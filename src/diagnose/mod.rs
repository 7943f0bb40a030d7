//! Turns observations into verdicts. No other module decides whether a rule or a link works.
//!
//! Nothing here opens a socket, reads a clock or uses an async runtime. When the diagnosis needs a
//! probe sent or a counter read, it asks the [`Experiments`] trait. `sweep` implements that trait
//! on a live switch, and the tests implement it on a model.
//!
//! `switch` judges the rules of one switch. `paths` judges the probes of Hedge and Open, which can
//! only verify a rule or hand its switch over to `switch`.

mod behaviour_evidence;
mod changed_rules;
mod counters;
mod deviation;
mod diagnosis;
mod effect;
mod experiments;
mod fault;
mod link_fault;
mod observer;
mod output_copy;
mod paths;
mod probe_status;
mod switch;

pub(crate) use behaviour_evidence::BehaviourEvidence;
pub(crate) use changed_rules::ChangedRules;
pub(crate) use counters::{CounterAudit, CounterRises, ExpectedCounts, IDLE_WATCH, payload_length};
pub(crate) use deviation::{Confirmation, Deviation, Deviations, probe_for_change};
pub(crate) use diagnosis::{Diagnosis, Evidence, Verdict};
pub use effect::Effect;
pub(crate) use effect::{FaultyRule, effect, onward, predicted_effect};
pub(crate) use experiments::{Experiments, Observation, ProbeSend, TestRuleResult};
pub(crate) use fault::{Cause, Fault};
pub(crate) use link_fault::LinkFault;
pub(crate) use observer::Observer;
pub(crate) use output_copy::{OutputCopy, same_copies};
pub(crate) use paths::{
    Crossings, PathEvidence, PathResults, PathSearch, SegmentResult, reduce_plans,
};
pub(crate) use probe_status::ProbeStatus;
pub(crate) use switch::{Diagnoser, HopResult};
