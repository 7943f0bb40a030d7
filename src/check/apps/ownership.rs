//! Answers which application owns a rule, and which rule on a path is to blame.

use crate::analysis::{Chain, Ending};
use crate::model::{Action, Applications, Network, Owner, RuleRef};

/// A network, and the applications that own its rules.
#[derive(Clone, Copy)]
pub(super) struct Ownership<'a> {
    pub network: &'a Network,
    pub applications: &'a Applications,
}

impl Ownership<'_> {
    /// Returns a rule's owner. Table-miss and LLDP rules have none.
    pub fn owner(self, rule: RuleRef) -> Option<Owner> {
        self.applications.owner(self.network.rule(rule))
    }

    /// Whether a rule belongs to an application other than `application`.
    pub fn belongs_to_other(self, rule: RuleRef, application: Owner) -> bool {
        self.owner(rule).is_some_and(|owner| owner != application)
    }

    /// Whether a rule changes the frame, other than by lowering its TTL.
    pub fn rewrites(self, (dpid, id): RuleRef) -> bool {
        let switch = &self.network.switches[&dpid];
        switch
            .actions_of(switch.rule(id))
            .into_iter()
            .any(changes_frame)
    }

    /// Returns the application's rule that drops a chain's traffic, unless the drop is declared as
    /// intended.
    pub fn unintended_drop(self, chain: &Chain) -> Option<RuleRef> {
        if !matches!(chain.ending, Ending::Dropped | Ending::DeadPort(_)) {
            return None;
        }
        let last = chain.rules().next_back()?;
        if self.owner(last).is_none() || self.applications.intends_drop(self.network.rule(last)) {
            return None;
        }
        Some(last)
    }
}

fn changes_frame(action: &Action) -> bool {
    match action {
        Action::SetField { field, .. } => !field.is_pipeline_state(),
        Action::Load { to, .. } | Action::Move { to, .. } => !to.field.is_pipeline_state(),
        Action::PushVlan(_) | Action::PopVlan | Action::PushMpls(_) | Action::PopMpls(_) => true,
        // An unmodelled action ends the path, so nothing is concluded from what it may write.
        Action::Opaque(_) => false,
        Action::Output(_)
        | Action::Controller { .. }
        | Action::Group(_)
        | Action::DecTtl
        | Action::DecMplsTtl
        | Action::SetQueue(_)
        | Action::Resubmit { .. } => false,
    }
}
