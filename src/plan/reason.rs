//! The reasons for which a rule can be left unverified.

use crate::forward::Unmodelled;
use crate::header::Exhausted;

/// Why a rule is neither verified nor faulty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct SkipReason {
    pub reason: Reason,
    /// A phrase for the user, which is printed after the rule. There, "it" is that rule.
    pub detail: String,
}

/// Why a rule is unverified.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Reason {
    /// Rules of higher priority take every packet that it matches.
    Shadowed,
    /// No packet that it matches reaches its table.
    Unreachable,
    /// Its packets also match a rule of the same priority, so the winner is undefined.
    EqualPriority,
    /// It depends on a field that a probe cannot be given.
    UnsupportedMatch,
    /// Its packets meet an action that is not modelled.
    UnsupportedAction,
    /// Its packets meet an action that would keep state from a probe, such as a MAC address.
    Stateful,
    /// A controller application would see the probe.
    ToController,
    /// No probe for it could be caught.
    NoMarker,
    /// A probe would have to leave by an edge port, and that is not safe or not allowed.
    EdgePort,
    /// A port that it needs is down or absent.
    PortDown,
    /// It outputs to a dead link.
    LinkDown,
    /// It outputs to a link that loses most frames.
    LinkLoss,
    /// The search for a probe was stopped at its limit.
    TooComplex,
    /// No observation can distinguish it from the rule below it.
    Indistinguishable,
    /// A meter may have dropped its probes.
    Metered,
    /// Its probes meet a fault at another rule.
    BehindFault,
    /// It, or a rule that overlaps it, changed during the sweep.
    Changed,
    /// The observations neither confirm it nor show a fault.
    Inconclusive,
    /// The sweep ended before its switch was done.
    Unfinished,
    /// The switch does not carry out its actions as written, nor those of a known-good rule.
    SwitchBehaviour,
}

impl Reason {
    pub(crate) fn because(self, detail: impl Into<String>) -> SkipReason {
        SkipReason {
            reason: self,
            detail: detail.into(),
        }
    }
}

impl From<Exhausted> for SkipReason {
    fn from(_: Exhausted) -> SkipReason {
        Reason::TooComplex.because("the search for a packet that reaches it stopped at its limit")
    }
}

impl From<&Unmodelled> for SkipReason {
    fn from(unmodelled: &Unmodelled) -> SkipReason {
        let reason = match unmodelled {
            Unmodelled::Tie => Reason::EqualPriority,
            Unmodelled::OpaqueMatch(_) | Unmodelled::Tunnel => Reason::UnsupportedMatch,
            Unmodelled::OpaqueAction(_) => Reason::UnsupportedAction,
            Unmodelled::Stateful(_) => Reason::Stateful,
            Unmodelled::TooDeep => Reason::TooComplex,
            Unmodelled::Unprobed(_) => Reason::Inconclusive,
        };
        let mut detail = format!("its packets meet {unmodelled}");
        if reason == Reason::Stateful {
            detail += ", which would keep state from a probe, such as its address";
        }
        reason.because(detail)
    }
}
