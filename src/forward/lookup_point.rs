//! Works out which packets, as they enter a switch, get to a lookup and meet each of its rules.

use std::borrow::Cow;
use std::ops::Range;

use super::{Region, Rewrite, Trace};
use crate::header::Cube;
use crate::model::{Action, Rule, RuleId, Switch, TableId};

/// One lookup, reached through one chain of rules.
///
/// Every cube and region here describes packets as they entered, before any rule changed them.
/// Where a rule is an `Option`, `None` stands for the table miss.
#[derive(Clone)]
pub(crate) struct LookupPoint<'a> {
    pub switch: &'a Switch,
    /// The packets that get to this lookup.
    pub arriving: Region<'a>,
    /// The rule that each earlier lookup chose.
    pub earlier_rules: Vec<Option<RuleId>>,
    pub table: TableId,
    /// What has been done to the packets before this lookup.
    pub rewrite: Rewrite,
}

impl<'a> LookupPoint<'a> {
    /// Returns the first lookup of a switch, for every packet.
    pub fn entrance(switch: &'a Switch) -> LookupPoint<'a> {
        LookupPoint::entered_by(switch, Region::default())
    }

    /// Returns the first lookup of a switch, for these packets.
    pub fn entered_by(switch: &'a Switch, arriving: Region<'a>) -> LookupPoint<'a> {
        LookupPoint::anywhere(switch, TableId::FIRST, Rewrite::default(), arriving)
    }

    /// Returns a lookup anywhere in the network, for packets that `rewrite` has changed on their
    /// way there. Its `path` is empty.
    pub fn anywhere(
        switch: &'a Switch,
        table: TableId,
        rewrite: Rewrite,
        arriving: Region<'a>,
    ) -> LookupPoint<'a> {
        LookupPoint {
            switch,
            arriving,
            earlier_rules: Vec::new(),
            table,
            rewrite,
        }
    }

    /// Returns the lookup with this index on a trace.
    pub fn on(switch: &'a Switch, trace: &Trace, index: usize) -> Option<LookupPoint<'a>> {
        let mut point = LookupPoint::entrance(switch);
        for earlier in trace.lookups.get(..index)? {
            point = point.after(point.meeting(earlier.rule)?, trace)?;
        }
        Some(point)
    }

    /// Returns the lookup that follows this one on `trace`, for the packets of `region`.
    pub fn after(&self, region: Region<'a>, trace: &Trace) -> Option<LookupPoint<'a>> {
        let (before, after) = trace
            .lookups
            .split_at_checked(self.earlier_rules.len() + 1)?;
        let next = after.first()?;
        Some(LookupPoint {
            switch: self.switch,
            arriving: region,
            earlier_rules: before.iter().map(|lookup| lookup.rule).collect(),
            table: next.table,
            rewrite: next.rewrite.clone(),
        })
    }

    /// Returns the rules of this table that some packet of `inside` may match, highest first.
    pub fn overlapping(&self, inside: &Cube) -> Vec<RuleId> {
        self.overlapping_among(inside, RuleId::FIRST..self.switch.end_of_rules())
    }

    /// Does the same for a range of rules.
    pub fn overlapping_among(&self, inside: &Cube, among: Range<RuleId>) -> Vec<RuleId> {
        if self.rewrite.leaves_alone(self.switch.matched()) {
            self.switch.overlapping_among(self.table, inside, among)
        } else {
            self.switch
                .overlapping_among(self.table, &self.rewrite.image(inside), among)
        }
    }

    /// Returns every rule that an arriving packet may match, and then the table miss.
    pub fn candidates(&self) -> Vec<Option<RuleId>> {
        let rules = self.overlapping(&self.arriving.inside);
        rules.into_iter().map(Some).chain([None]).collect()
    }

    /// Returns the candidates down to the priority of the first that matches every arriving packet.
    pub fn contenders(&self) -> Vec<Option<RuleId>> {
        let mut rules = self.candidates();
        let matching_all = rules.iter().flatten().find(|&&id| {
            self.matching(id)
                .is_some_and(|cube| cube.covers(&self.arriving.inside))
        });
        if let Some(&id) = matching_all {
            let end = self.switch.first_beneath(id);
            rules.retain(|rule| rule.is_some_and(|id| id < end));
        }
        rules
    }

    /// Whether another lookup may follow if this one chooses `rule`.
    pub fn may_go_on(&self, rule: Option<RuleId>) -> bool {
        // After a resubmit, the remaining actions of an earlier rule run too.
        let mut chain = self.earlier_rules.iter().flatten().chain(&rule);
        chain.any(|&id| has_resubmit_or_group(self.switch.rule(id)))
            || rule.is_some_and(|id| self.switch.rule(id).instructions.goto.is_some())
    }

    /// Returns the packets that match a rule once they get to this lookup.
    #[inline]
    pub fn matching(&self, id: RuleId) -> Option<Cow<'a, Cube>> {
        let cube = self.switch.rule(id).cube();
        if self.rewrite.leaves_alone(cube) {
            Some(Cow::Borrowed(cube))
        } else {
            self.rewrite.preimage(cube).map(Cow::Owned)
        }
    }

    /// Returns the smallest cube that holds the arriving packets that match a rule.
    pub fn bounding_cube_of(&self, rule: Option<RuleId>) -> Option<Cube> {
        match rule {
            Some(id) => self.arriving.inside.intersection(&*self.matching(id)?),
            None => Some(self.arriving.inside.clone()),
        }
    }

    /// Returns the packets that a rule takes. Packets that also match another rule of equal
    /// priority are left out, because either rule may take them.
    pub fn meeting(&self, rule: Option<RuleId>) -> Option<Region<'a>> {
        self.taken_by_within(rule, &Cube::default())
    }

    /// Does the same for the packets of one cube.
    pub fn taken_by_within(&self, rule: Option<RuleId>, cube: &Cube) -> Option<Region<'a>> {
        let mut region = self
            .arriving
            .within(&self.bounding_cube_of(rule)?.intersection(cube)?)?;
        let end = match rule {
            Some(id) => self.switch.first_beneath(id),
            None => self.switch.end_of_rules(),
        };
        let overlapping = self.overlapping_among(&region.inside, RuleId::FIRST..end);
        let others = overlapping.into_iter().filter(|&id| Some(id) != rule);
        region
            .outside
            .extend(others.filter_map(|id| self.matching(id)));
        Some(region)
    }

    /// Returns the packets that [`LookupPoint::meeting`] leaves out because of a tie. There is one
    /// region for each later rule of the same priority.
    pub fn ties(&self, rule: Option<RuleId>) -> Vec<Region<'a>> {
        let Some(id) = rule else {
            return Vec::new();
        };
        let own = self.switch.rule(id);
        let same_priority = id.next()..self.switch.first_beneath(id);
        let tied = self
            .switch
            .overlapping_among(self.table, own.cube(), same_priority);
        if tied.is_empty() {
            return Vec::new();
        }
        let Some(not_taken) =
            self.matching_except(rule, |other| other.key.priority > own.key.priority)
        else {
            return Vec::new();
        };
        tied.into_iter()
            .filter_map(|other| not_taken.within(&*self.matching(other)?))
            .collect()
    }

    /// Returns the packets that match `rule`, and that match no other rule for which `wins` holds.
    /// Priorities count only as far as `wins` looks at them.
    pub fn matching_except(
        &self,
        rule: Option<RuleId>,
        wins: impl Fn(&Rule) -> bool,
    ) -> Option<Region<'a>> {
        let mut region = match rule {
            Some(id) => self.arriving.within(&*self.matching(id)?)?,
            None => self.arriving.clone(),
        };
        let overlapping = self.overlapping(&region.inside).into_iter();
        let winners = overlapping.filter(|&id| Some(id) != rule && wins(self.switch.rule(id)));
        region
            .outside
            .extend(winners.filter_map(|id| self.matching(id)));
        Some(region)
    }

    /// Whether `trace` takes this chain of rules, and then meets `rule` at this lookup.
    pub fn is_on(&self, trace: &Trace, rule: Option<RuleId>) -> bool {
        let lookups = trace.lookups.iter().take(self.earlier_rules.len() + 1);
        lookups
            .map(|lookup| lookup.rule)
            .eq(self.earlier_rules.iter().copied().chain([rule]))
    }
}

fn has_resubmit_or_group(rule: &Rule) -> bool {
    let mut actions = rule.instructions.actions();
    actions.any(|action| matches!(action, Action::Resubmit { .. } | Action::Group(_)))
}
