//! A set of packets: one cube, without some other cubes.

use std::borrow::Cow;

use crate::header::{Budget, Cube, Exhausted, Field, Header, witness};

/// The packets that are in `inside` and in none of `outside`.
///
/// The difference is never computed, because it can take exponentially many cubes. So a region may
/// be empty, and only a search for a packet in it shows whether it is.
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
    /// Returns the part of this region that is in `cube`, or `None` if the cubes do not overlap.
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

    /// Returns the part of this region that is in none of `cubes`.
    pub fn without(&self, cubes: &[Cow<'a, Cube>]) -> Region<'a> {
        Region {
            inside: self.inside.clone(),
            outside: [&self.outside[..], cubes].concat(),
        }
    }

    pub fn into_owned(self) -> Region<'static> {
        let outside = self
            .outside
            .into_iter()
            .map(|cube| Cow::Owned(cube.into_owned()));
        Region {
            inside: self.inside,
            outside: outside.collect(),
        }
    }

    pub fn contains(&self, header: &Header) -> bool {
        self.inside.contains(header) && !self.excluded().any(|cube| cube.contains(header))
    }

    /// Returns the cubes of `outside`.
    pub fn excluded(&self) -> impl Iterator<Item = &Cube> {
        self.outside.iter().map(|cube| &**cube)
    }

    /// Returns the parts of `inside` that are left out. None of them lies inside another.
    pub fn exceptions(&self) -> Vec<Cube> {
        let mut exceptions: Vec<Cube> = Vec::new();
        for part in self
            .excluded()
            .filter_map(|cube| cube.intersection(&self.inside))
        {
            if !exceptions.iter().any(|other| other.covers(&part)) {
                exceptions.retain(|other| !part.covers(other));
                exceptions.push(part);
            }
        }
        exceptions
    }

    /// Finds a header of this region that is close to `preferred`, or shows that there is none.
    pub fn point(
        &self,
        preferred: &Header,
        budget: &mut Budget,
    ) -> Result<Option<Header>, Exhausted> {
        witness(&self.inside, self.excluded(), preferred, budget)
    }

    /// Returns the part of this region in which `field` has its highest value, or else its lowest.
    /// Returns `None` if the region is empty or the budget runs out.
    pub fn corner(&self, field: Field, highest: bool, budget: &mut Budget) -> Option<Region<'a>> {
        let preferred = Header::default().with(field, if highest { u128::MAX } else { 0 });
        let mut point = self.point(&preferred, budget).ok()??;
        let mut inside = self.inside.clone();
        // From the most significant bit down, give each bit the wanted value if some header has it.
        for position in field.positions().rev() {
            if inside.bit(position).is_none() && point.bit(position) != highest {
                let mut wanted = inside.clone();
                wanted.set_bit(position, highest);
                if let Some(better) = witness(&wanted, self.excluded(), &preferred, budget).ok()? {
                    point = better;
                }
            }
            inside.set_bit(position, point.bit(position));
        }
        self.within(&inside)
    }
}
