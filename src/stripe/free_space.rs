//! Which ranges of a stripe's file are free.
//!
//! The map is never stored. It is rebuilt from the catalog at each mount, so whatever was written
//! but not committed before a crash is free again without any clean-up.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

/// A free range. Gaps order by length, so that the best fit is the first that is long enough.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct FreeGap {
    length: u64,
    start: u64,
}

/// The gaps between the used ranges of a file. Everything from `end` on is free too.
#[derive(Debug, Default)]
pub struct FreeSpaceMap {
    /// The end of each gap, by its start.
    by_start: BTreeMap<u64, u64>,
    by_length: BTreeSet<FreeGap>,
    end: u64,
    used: u64,
}

impl FreeSpaceMap {
    /// The map in which exactly the ranges `used` are taken.
    pub fn with_used(mut used: Vec<Range<u64>>) -> Self {
        used.sort_unstable_by_key(|range| range.start);
        let mut map = Self::default();
        for range in used {
            map.insert_gap(map.end..range.start);
            map.end = map.end.max(range.end);
            map.used += range.end - range.start;
        }
        map
    }

    /// Takes `length` bytes from the smallest gap that has them, or else from the end. Returns
    /// their address.
    pub fn allocate(&mut self, length: u64) -> u64 {
        self.used += length;
        let Some(gap) = self.best_fit(length) else {
            let start = self.end;
            self.end += length;
            return start;
        };
        self.remove_gap(gap.start);
        self.insert_gap(gap.start + length..gap.start + gap.length);
        gap.start
    }

    /// Whether `length` bytes can be allocated without making the file longer.
    pub fn has_gap(&self, length: u64) -> bool {
        self.best_fit(length).is_some()
    }

    fn best_fit(&self, length: u64) -> Option<FreeGap> {
        self.by_length.range(FreeGap { length, start: 0 }..).next().copied()
    }

    /// Frees a range that was allocated, and joins it to the gaps beside it.
    pub fn release(&mut self, mut range: Range<u64>) {
        self.used -= range.end - range.start;
        if let Some((&previous_start, &previous_end)) =
            self.by_start.range(..range.start).next_back()
            && previous_end == range.start
        {
            self.remove_gap(previous_start);
            range.start = previous_start;
        }
        if let Some(next_end) = self.remove_gap(range.end) {
            range.end = next_end;
        }
        if range.end == self.end {
            self.end = range.start;
        } else {
            self.insert_gap(range);
        }
    }

    /// The gaps, in order.
    pub fn gaps(&self) -> impl Iterator<Item = Range<u64>> {
        self.by_start.iter().map(|(&start, &end)| start..end)
    }

    /// The bytes in all gaps.
    pub fn gap_bytes(&self) -> u64 {
        self.end.saturating_sub(self.used)
    }

    /// The end of the last range in use.
    pub fn end(&self) -> u64 {
        self.end
    }

    /// The bytes in use.
    pub fn used(&self) -> u64 {
        self.used
    }

    fn insert_gap(&mut self, gap: Range<u64>) {
        if !gap.is_empty() {
            self.by_start.insert(gap.start, gap.end);
            self.by_length.insert(FreeGap { length: gap.end - gap.start, start: gap.start });
        }
    }

    /// Removes the gap that begins at `start`, if there is one, and returns its end.
    fn remove_gap(&mut self, start: u64) -> Option<u64> {
        let end = self.by_start.remove(&start)?;
        self.by_length.remove(&FreeGap { length: end - start, start });
        Some(end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::SeededRng;

    #[test]
    fn ranges_never_overlap_and_all_space_comes_back() {
        let mut map = FreeSpaceMap::default();
        let mut held = Vec::<Range<u64>>::new();
        let mut random = SeededRng(0);
        for _ in 0..2000 {
            if !held.is_empty() && random.below(5) < 2 {
                map.release(held.swap_remove(random.below(held.len())));
                continue;
            }
            let length = 1 + random.below(9) as u64;
            let fits_a_gap = map.gaps().any(|gap| gap.end - gap.start >= length);
            assert_eq!(map.has_gap(length), fits_a_gap);
            let old_end = map.end();
            let start = map.allocate(length);
            assert_eq!(start < old_end, fits_a_gap);
            assert!(held.iter().all(|other| other.end <= start || start + length <= other.start));
            held.push(start..start + length);
        }
        assert!(FreeSpaceMap::with_used(held.clone()).gaps().eq(map.gaps()));
        assert_eq!(map.gap_bytes(), map.gaps().map(|gap| gap.end - gap.start).sum::<u64>());
        for range in held {
            map.release(range);
        }
        assert_eq!(map.end(), 0);
        assert_eq!(map.used(), 0);
        assert_eq!(map.gaps().count(), 0);
    }
}
