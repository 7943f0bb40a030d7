//! One 64-bit word of a cube.

/// The bits that a cube fixes in one word of the header. `value` is zero outside `mask`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Bits {
    pub value: u64,
    pub mask: u64,
}

impl Bits {
    /// Returns a mask of the bits that both fix, but to different values.
    #[inline]
    pub fn conflicting(self, other: Bits) -> u64 {
        (self.value ^ other.value) & self.mask & other.mask
    }

    /// Returns a mask of the bits that this fixes, and that `other` does not fix to the same value.
    #[inline]
    pub fn unshared(self, other: Bits) -> u64 {
        self.mask & (!other.mask | (self.value ^ other.value))
    }

    #[inline]
    pub fn overwritten_by(self, other: Bits) -> Bits {
        Bits {
            value: other.imposed_on(self.value),
            mask: self.mask | other.mask,
        }
    }

    /// Returns a word with the fixed bits set to their values.
    #[inline]
    pub fn imposed_on(self, word: u64) -> u64 {
        (word & !self.mask) | self.value
    }

    /// Makes the bits of `mask` free.
    #[inline]
    pub fn freeing(self, mask: u64) -> Bits {
        Bits {
            value: self.value & !mask,
            mask: self.mask & !mask,
        }
    }
}
