//! The kinds of finding: those of probes, then from `Loop` those of tables, then from `Overlap` conflicts.

use serde::{Deserialize, Serialize};

/// A finding's cause.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, clap::ValueEnum,
)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Kind {
    /// A rule is not there, or not for all its packets.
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
    /// A flow of a scheduled suite does not fare as the suite demands.
    FailedFlow,
    /// The tables themselves send traffic round and round.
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
    /// Several higher rules together do.
    TotalShadowing,
    /// Another rule would do the same with all of a rule's packets.
    Redundancy,
    /// Several rules together would.
    TotalRedundancy,
    /// A higher rule is an exception to this one.
    Generalization,
    /// A rule is an exception to several lower ones that together cover it.
    TotalGeneralization,
    /// Rules that act differently overlap in part, or at equal priority.
    Correlation,
    /// One rule could replace two.
    Mergeable,
    /// No traffic gets to a rule, which lies inside one upstream.
    Subset,
    /// No traffic gets to a rule, which contains one upstream.
    Superset,
    /// No traffic gets to a rule, which overlaps one upstream.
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
    /// HC1: a foreign rule at a target keeps packet-ins from an application.
    SuppressionByLocalHandling,
    /// HC2: traffic that an application awaits loops elsewhere.
    SuppressionByLoop,
    /// HC3: it is dropped elsewhere.
    SuppressionByDrop,
    /// HC4: it is delivered by another way.
    SuppressionByPathChange,
    /// HC5: it is rewritten into something that the application ignores.
    SuppressionByModification,
}
