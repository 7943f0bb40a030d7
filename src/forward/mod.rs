//! Predicts what switches do with a packet. This is the only place that runs OpenFlow's actions.
//!
//! [`traces`] runs one packet through one switch, and [`NetworkTrace`] follows its copies over
//! links. Each lookup on the way records a [`Rewrite`]. From that, a [`LookupPoint`] derives the
//! whole [`Region`] of packets that meet the same rules.
//!
//! Nothing here guesses. Where switches differ, or the model lacks a feature, the trace ends and
//! gives the reason as an [`Unmodelled`].

mod action_set;
mod arrival;
mod group;
mod lookup_point;
mod network_trace;
mod packet;
mod pipeline;
mod region;
mod rewrite;
mod trace;
mod tunnel;

pub(crate) use action_set::in_action_set_order;
pub(crate) use arrival::Arrival;
pub(crate) use lookup_point::LookupPoint;
pub(crate) use network_trace::{Hop, NetworkTrace};
pub(crate) use pipeline::{Hypothesis, trace_as_written, traces, traces_with};
pub(crate) use region::Region;
pub(crate) use rewrite::{BitCopy, Rewrite};
pub(crate) use trace::{Emission, Lookup, Trace, Unmodelled};
