//! The kinds of finding.

use serde::{Deserialize, Serialize};

/// A finding's cause.
// Reports list findings in the order of these variants. Nothing else depends on that order.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, clap::ValueEnum,
)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Kind {
    /// A switch lacks a rule, or applies it to only some of its packets.
    MissingRule,
    /// A rule does something else than it should.
    WrongAction,
    /// A rule loses packets to one of lower priority.
    PriorityInversion,
    /// A rule is there that should not be.
    UnexpectedRule,
    /// A link carries nothing.
    LinkDown,
    /// A link loses frames.
    LinkLoss,
    /// A flow of a scheduled suite breaks one of its assertions.
    FailedFlow,
    /// The tables themselves send traffic in a loop.
    Loop,
    /// Forwarded traffic meets no rule, or a port that is absent or down.
    BlackHole,
    /// A rule that no traffic uses outputs to a port that is not there.
    AbsentPort,
    /// A rule sends packets to a table without rules.
    AbsentTable,
    /// A rule names a group that is not defined.
    AbsentGroup,
    /// A higher rule takes all of a rule's packets, and acts differently.
    Shadowing,
    /// Several higher rules together take all of a rule's packets, and act differently.
    TotalShadowing,
    /// Another rule would do the same with all of a rule's packets.
    Redundancy,
    /// Several rules together would do the same with all of a rule's packets.
    TotalRedundancy,
    /// A higher rule is an exception to this one.
    Generalization,
    /// A rule is an exception to several lower ones that together cover it.
    TotalGeneralization,
    /// Rules that act differently overlap in part, or at equal priority.
    Correlation,
    /// One rule could replace two.
    Mergeable,
    /// No traffic reaches a rule, because a wider rule upstream takes it.
    Subset,
    /// No traffic reaches a rule, because a narrower rule upstream takes it.
    Superset,
    /// No traffic reaches a rule, because an overlapping rule upstream takes it.
    Partial,
    /// A rule's traffic takes its expected path without meeting it.
    Irrelevant,
    /// No traffic that enters the network matches a rule.
    Invalid,
    /// An earlier policy rewrites or drops all of a rule's packets.
    FunctionConflict,
    /// One of two parallel policies drops what the other forwards.
    Contradiction,
    /// Only one of two parallel policies handles some traffic.
    OneSided,
    /// Rules of two applications share packets, and do the same.
    Overlap,
    /// DC1: rules of several applications make a loop.
    DownstreamLoop,
    /// DC2: traffic loops before it gets to an application's rules.
    UpstreamLoop,
    /// DC3: one application drops what another forwarded.
    DownstreamDrop,
    /// DC4: traffic is dropped before it gets to an application's rules.
    UpstreamDrop,
    /// DC5: one application rewrites what another forwarded.
    DownstreamModification,
    /// DC6: a rewrite makes traffic miss an application's rules.
    UpstreamModification,
    /// DC7: traffic passes none of its application's targets.
    PathChange,
    /// Two applications rewrite the same traffic in turn.
    MultiTransform,
    /// HC1: another application's rule handles traffic whose packet-ins an application needs.
    SuppressionByLocalHandling,
    /// HC2: traffic whose packet-ins an application needs loops elsewhere.
    SuppressionByLoop,
    /// HC3: traffic whose packet-ins an application needs is dropped elsewhere.
    SuppressionByDrop,
    /// HC4: traffic whose packet-ins an application needs is delivered by another path.
    SuppressionByPathChange,
    /// HC5: traffic is rewritten, so that an application ignores its packet-ins.
    SuppressionByModification,
    /// A switch treats a known-good rule of ofprobe's in the same unexpected way as one of its own.
    SwitchBehaviour,
}

/// What it takes to find a kind of finding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Category {
    /// A fault of a running network, which a sweep or a suite finds.
    Fault,
    /// A mistake that the tables alone show.
    Tables,
    /// A conflict, which shows only when it is known which application owns each rule.
    Conflict,
}

impl Kind {
    pub(crate) fn category(self) -> Category {
        match self {
            Kind::MissingRule
            | Kind::WrongAction
            | Kind::PriorityInversion
            | Kind::UnexpectedRule
            | Kind::LinkDown
            | Kind::LinkLoss
            | Kind::FailedFlow
            | Kind::SwitchBehaviour => Category::Fault,
            Kind::Loop
            | Kind::BlackHole
            | Kind::AbsentPort
            | Kind::AbsentTable
            | Kind::AbsentGroup
            | Kind::Shadowing
            | Kind::TotalShadowing
            | Kind::Redundancy
            | Kind::TotalRedundancy
            | Kind::Generalization
            | Kind::TotalGeneralization
            | Kind::Correlation
            | Kind::Mergeable
            | Kind::Subset
            | Kind::Superset
            | Kind::Partial
            | Kind::Irrelevant
            | Kind::Invalid
            | Kind::FunctionConflict
            | Kind::Contradiction
            | Kind::OneSided => Category::Tables,
            Kind::Overlap
            | Kind::DownstreamLoop
            | Kind::UpstreamLoop
            | Kind::DownstreamDrop
            | Kind::UpstreamDrop
            | Kind::DownstreamModification
            | Kind::UpstreamModification
            | Kind::PathChange
            | Kind::MultiTransform
            | Kind::SuppressionByLocalHandling
            | Kind::SuppressionByLoop
            | Kind::SuppressionByDrop
            | Kind::SuppressionByPathChange
            | Kind::SuppressionByModification => Category::Conflict,
        }
    }
}
