//! The rain: which packets, as they enter a switch, reach a lookup, and which of them meet a rule.

use std::borrow::Cow;
use std::ops::Range;

use super::{Rewrite, Trace};
use crate::header::{Budget, Cube, Exhausted, Field, Header, witness};
use crate::model::{Action, Rule, RuleId, Switch, TableId};

/// A box, less some other boxes. The difference is never listed.
#[derive(Clone, Debug, Default)]
pub(crate) struct Region<'a> {
    pub inside: Cube,
    pub outside: Vec<Cow<'a, Cube>>,
}

impl From<Cube> for Region<'_> {
    fn from(inside: Cube) -> Self {
        Region {
            inside,
            outside: Vec::new(),
        }
    }
}

impl<'a> Region<'a> {
    /// Returns the part of this region that is in none of `cubes`.
    pub fn without(&self, cubes: &[Cow<'a, Cube>]) -> Region<'a> {
        Region {
            inside: self.inside.clone(),
            outside: [&self.outside[..], cubes].concat(),
        }
    }

    pub fn within(&self, cube: &Cube) -> Option<Region<'a>> {
        let inside = self.inside.intersection(cube)?;
        let outside = self
            .outside
            .iter()
            .filter(|other| other.overlaps(&inside))
            .cloned()
            .collect();
        Some(Region { inside, outside })
    }

    pub fn into_owned(self) -> Region<'static> {
        Region {
            inside: self.inside,
            outside: self
                .outside
                .into_iter()
                .map(|cube| Cow::Owned(cube.into_owned()))
                .collect(),
        }
    }

    pub fn contains(&self, header: &Header) -> bool {
        self.inside.contains(header) && !self.excluded().any(|cube| cube.contains(header))
    }

    pub fn excluded(&self) -> impl Iterator<Item = &Cube> {
        self.outside.iter().map(|cube| &**cube)
    }

    /// The parts of `inside` that are left out, none within another.
    pub fn exceptions(&self) -> Vec<Cube> {
        let mut holes: Vec<Cube> = Vec::new();
        for hole in self
            .excluded()
            .filter_map(|cube| cube.intersection(&self.inside))
        {
            if !holes.iter().any(|other| other.covers(&hole)) {
                holes.retain(|other| !hole.covers(other));
                holes.push(hole);
            }
        }
        holes
    }

    pub fn point(
        &self,
        preferred: &Header,
        budget: &mut Budget,
    ) -> Result<Option<Header>, Exhausted> {
        witness(&self.inside, self.excluded(), preferred, budget)
    }

    /// The part in which `field` has the highest, or the lowest, value that it takes.
    pub fn corner(&self, field: Field, highest: bool, budget: &mut Budget) -> Option<Region<'a>> {
        let preferred = Header::default().with(field, if highest { u128::MAX } else { 0 });
        let mut point = self.point(&preferred, budget).ok()??;
        let mut inside = self.inside.clone();
        for position in (field.offset()..field.offset() + field.bits()).rev() {
            if inside.bit(position).is_none() && point.bit(position) != highest {
                let mut further = inside.clone();
                further.set_bit(position, highest);
                point = witness(&further, self.excluded(), &preferred, budget)
                    .ok()?
                    .unwrap_or(point);
            }
            inside.set_bit(position, point.bit(position));
        }
        self.within(&inside)
    }
}

/// One lookup, reached through one chain of rules.
#[derive(Clone)]
pub(crate) struct LookupPoint<'a> {
    pub switch: &'a Switch,
    pub arriving: Region<'a>,
    /// The rule that each earlier lookup chose.
    pub path: Vec<Option<RuleId>>,
    pub table: TableId,
    pub rewrite: Rewrite,
}

impl<'a> LookupPoint<'a> {
    /// Table 0, as every packet meets it.
    pub fn entrance(switch: &'a Switch) -> LookupPoint<'a> {
        LookupPoint {
            switch,
            arriving: Region::default(),
            path: Vec::new(),
            table: TableId::FIRST,
            rewrite: Rewrite::default(),
        }
    }

    /// Table 0, as these packets meet it.
    pub fn entered_by(switch: &'a Switch, arriving: Region<'a>) -> LookupPoint<'a> {
        LookupPoint {
            arriving,
            ..LookupPoint::entrance(switch)
        }
    }

    /// A lookup anywhere in the network, as packets meet it that have been rewritten so on the way.
    pub fn anywhere(
        switch: &'a Switch,
        table: TableId,
        rewrite: Rewrite,
        arriving: Region<'a>,
    ) -> LookupPoint<'a> {
        LookupPoint {
            switch,
            arriving,
            path: Vec::new(),
            table,
            rewrite,
        }
    }

    /// The lookup with this number on a trace.
    pub fn on(switch: &'a Switch, trace: &Trace, step: usize) -> Option<LookupPoint<'a>> {
        let next = |site: LookupPoint<'a>, at: usize| {
            site.after(site.meeting(trace.lookups.get(at)?.rule)?, trace)
        };
        (0..step).try_fold(LookupPoint::entrance(switch), next)
    }

    /// The lookup that follows this one on `trace`, for the packets of `region`.
    pub fn after(&self, region: Region<'a>, trace: &Trace) -> Option<LookupPoint<'a>> {
        let (before, after) = trace.lookups.split_at_checked(self.path.len() + 1)?;
        let next = after.first()?;
        let path = before.iter().map(|step| step.rule).collect();
        Some(LookupPoint {
            switch: self.switch,
            arriving: region,
            path,
            table: next.table,
            rewrite: next.rewrite.clone(),
        })
    }

    /// The rules of this table that some packet of `inside` may match, highest priority first.
    pub fn overlapping(&self, inside: &Cube) -> Vec<RuleId> {
        self.overlapping_among(inside, RuleId::FIRST..self.switch.end_of_rules())
    }

    pub fn overlapping_among(&self, inside: &Cube, among: Range<RuleId>) -> Vec<RuleId> {
        let is_as_it_entered = self.rewrite.leaves_alone(self.switch.matched());
        let now = if is_as_it_entered {
            Cow::Borrowed(inside)
        } else {
            Cow::Owned(self.rewrite.image(inside))
        };
        self.switch.overlapping_among(self.table, &now, among)
    }

    /// Every rule that an arriving packet may meet, and then the table miss.
    pub fn candidates(&self) -> Vec<Option<RuleId>> {
        self.overlapping(&self.arriving.inside)
            .into_iter()
            .map(Some)
            .chain([None])
            .collect()
    }

    /// Whether another lookup may follow this one.
    pub fn may_go_on(&self, rule: Option<RuleId>) -> bool {
        let resumes = |id| {
            self.switch
                .rule(id)
                .instructions
                .actions()
                .any(|action| matches!(action, Action::Resubmit { .. } | Action::Group(_)))
        };
        self.path.iter().flatten().copied().chain(rule).any(resumes)
            || rule.is_some_and(|id| self.switch.rule(id).instructions.goto.is_some())
    }

    /// The entering packets that match a rule by the time they get here.
    #[inline]
    pub fn matching(&self, id: RuleId) -> Option<Cow<'a, Cube>> {
        let cube = self.switch.rule(id).cube();
        if self.rewrite.leaves_alone(cube) {
            Some(Cow::Borrowed(cube))
        } else {
            self.rewrite.preimage(cube).map(Cow::Owned)
        }
    }

    /// The packets that this rule takes, or with `None` that miss the table. Overlap at equal
    /// priority is left out, since no one can say which rule takes it.
    pub fn meeting(&self, rule: Option<RuleId>) -> Option<Region<'a>> {
        self.meeting_within(rule, &Cube::default())
    }

    /// The same for the packets of one box.
    pub fn meeting_within(&self, rule: Option<RuleId>, cube: &Cube) -> Option<Region<'a>> {
        let mut region = self
            .arriving
            .within(&self.entering(rule)?.intersection(cube)?)?;
        let end = rule.map_or(self.switch.end_of_rules(), |id| {
            self.switch.first_beneath(id)
        });
        let rivals = self
            .overlapping_among(&region.inside, RuleId::FIRST..end)
            .into_iter()
            .filter(|&id| Some(id) != rule);
        region
            .outside
            .extend(rivals.filter_map(|id| self.matching(id)));
        Some(region)
    }

    /// The smallest box around the arriving packets that match a rule.
    pub fn entering(&self, rule: Option<RuleId>) -> Option<Cube> {
        match rule {
            Some(id) => self.arriving.inside.intersection(&*self.matching(id)?),
            None => Some(self.arriving.inside.clone()),
        }
    }

    /// The candidates down to the first that matches every arriving packet, and those that tie with it.
    pub fn contenders(&self) -> Vec<Option<RuleId>> {
        let mut rules = self.candidates();
        let takes_all = |&&id: &&RuleId| {
            self.matching(id)
                .is_some_and(|cube| cube.covers(&self.arriving.inside))
        };
        if let Some(end) = rules
            .iter()
            .flatten()
            .find(takes_all)
            .map(|&id| self.switch.first_beneath(id))
        {
            rules.retain(|rule| rule.is_some_and(|id| id < end));
        }
        rules
    }

    /// The packets that `meeting` leaves out: for each later rule of the same priority, its overlap with this one.
    pub fn ties(&self, rule: Option<RuleId>) -> Vec<Region<'a>> {
        let Some((id, priority)) = rule.map(|id| (id, self.switch.rule(id).key.priority)) else {
            return Vec::new();
        };
        let rivals = self.switch.overlapping_among(
            self.table,
            self.switch.rule(id).cube(),
            id.next()..self.switch.first_beneath(id),
        );
        let whole = if rivals.is_empty() {
            None
        } else {
            self.meeting_despite(rule, |other| other.key.priority > priority)
        };
        rivals
            .into_iter()
            .filter_map(|other| whole.as_ref()?.within(&*self.matching(other)?))
            .collect()
    }

    /// The packets that match `rule`, less those that match any other rule for which `rival` holds.
    pub fn meeting_despite(
        &self,
        rule: Option<RuleId>,
        rival: impl Fn(&Rule) -> bool,
    ) -> Option<Region<'a>> {
        let mut region = match rule {
            Some(id) => self.arriving.within(&*self.matching(id)?)?,
            None => self.arriving.clone(),
        };
        let rivals = self
            .overlapping(&region.inside)
            .into_iter()
            .filter(|&id| Some(id) != rule && rival(self.switch.rule(id)));
        region
            .outside
            .extend(rivals.filter_map(|id| self.matching(id)));
        Some(region)
    }

    /// Whether `trace` comes this way, and meets `rule` here.
    pub fn is_on(&self, trace: &Trace, rule: Option<RuleId>) -> bool {
        let taken = trace
            .lookups
            .iter()
            .map(|step| step.rule)
            .take(self.path.len() + 1);
        taken.eq(self.path.iter().copied().chain([rule]))
    }
}
