//! Which ranges of a stripe's file are free.
//!
//! The map is never stored. It is rebuilt from the catalog at each mount, so whatever was written
//! but not committed before a crash is free again without any clean-up.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

/// The free ranges below `end`; everything from `end` on is free too.
#[derive(Debug, Default)]
pub struct FreeSpaceMap {
    by_start: BTreeMap<u64, u64>,
    by_length: BTreeSet<(u64, u64)>,
    end: u64,
    used: u64,
}

impl FreeSpaceMap {
    /// The space in which exactly the ranges `used` are taken.
    pub fn with_used(mut used: Vec<Range<u64>>) -> Self {
        used.sort_unstable_by_key(|range| range.start);
        let mut space = Self::default();
        for range in used {
            space.insert(space.end..range.start);
            space.end = space.end.max(range.end);
            space.used += range.end - range.start;
        }
        space
    }

    /// Takes `length` bytes from the smallest gap that has them, or else from the end.
    pub fn allocate(&mut self, length: u64) -> u64 {
        self.used += length;
        let Some(&(gap, start)) = self.by_length.range((length, 0)..).next() else {
            self.end += length;
            return self.end - length;
        };
        self.remove(start);
        self.insert(start + length..start + gap);
        start
    }

    /// Frees a range that was allocated.
    pub fn release(&mut self, mut range: Range<u64>) {
        self.used -= range.end - range.start;
        if let Some((&start, &end)) = self.by_start.range(..range.start).next_back()
            && end == range.start
        {
            self.remove(start);
            range.start = start;
        }
        range.end = self.remove(range.end).unwrap_or(range.end);
        if range.end == self.end { self.end = range.start } else { self.insert(range) }
    }

    /// The free ranges below the end.
    pub fn gaps(&self) -> impl Iterator<Item = Range<u64>> {
        self.by_start.iter().map(|(&start, &end)| start..end)
    }

    /// The end of the last range in use.
    pub fn end(&self) -> u64 {
        self.end
    }

    /// The bytes in use.
    pub fn used(&self) -> u64 {
        self.used
    }

    fn insert(&mut self, gap: Range<u64>) {
        if !gap.is_empty() {
            self.by_start.insert(gap.start, gap.end);
            self.by_length.insert((gap.end - gap.start, gap.start));
        }
    }

    fn remove(&mut self, start: u64) -> Option<u64> {
        let end = self.by_start.remove(&start)?;
        self.by_length.remove(&(end - start, start));
        Some(end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::SeededRng;

    #[test]
    fn ranges_never_overlap_and_all_space_comes_back() {
        let (mut space, mut held, mut dice) =
            (FreeSpaceMap::default(), Vec::<Range<u64>>::new(), SeededRng(0));
        for _ in 0..2000 {
            if !held.is_empty() && dice.below(5) < 2 {
                space.release(held.swap_remove(dice.below(held.len())));
            } else {
                let length = 1 + dice.below(9) as u64;
                let start = space.allocate(length);
                assert!(
                    held.iter().all(|other| other.end <= start || start + length <= other.start)
                );
                held.push(start..start + length);
            }
        }
        assert!(FreeSpaceMap::with_used(held.clone()).gaps().eq(space.gaps()));
        held.into_iter().for_each(|range| space.release(range));
        assert_eq!((space.end(), space.used(), space.gaps().count()), (0, 0, 0));
    }
}
