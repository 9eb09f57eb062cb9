//! Reduces a segment to one record of each key group.
//!
//! A segment of few groups is never sorted: a hash table that stays in the cache finds its groups,
//! and only those are put in order. The table gives up once it has seen too many. The segment is
//! then sorted, and neighbours are compared.

use super::purpose::RecordFilter;
use crate::memory::PooledBuffer;
use crate::sort::aggregation::{Aggregation, KeptRecord};
use crate::sort::batch::RecordSlice;
use crate::sort::counted::COUNT_HEADER_BYTES;
use crate::sort::order::{EntryLayout, KeyPrefixes};
use crate::sort::padded_key::PaddedKey;
use crate::sys::machine::with_avx2_if_present;

/// How many records ahead a key is prefetched.
const PREFETCH_DISTANCE: usize = 24;

/// The hash table takes no more groups than this, which keeps it and their keys in the cache.
const MAX_HASHED_GROUPS: usize = 1 << 14;

/// With fewer records than this for each group, hashing saves too little of the sort. This also
/// bounds the work that is lost when the table gives up.
const MIN_RECORDS_PER_HASHED_GROUP: usize = 16;

/// The table has at least so many slots for each group, so that few searches need a second step.
const SLOTS_PER_GROUP: usize = 4;

/// A search of this many steps means that the keys do not suit the hash, and the table gives up.
const MAX_PROBES: usize = 64;

/// So many pairs of neighbours are compared to estimate the number of groups.
const SAMPLED_PAIRS: usize = 256;

/// A sorted segment is given counts if that makes it so many times smaller. One that would join a
/// group of segments must shrink further, since it takes a place of its own in the merge instead.
const MIN_SHRINKAGE: f64 = 1.5;
const MIN_SHRINKAGE_IN_GROUP: f64 = 8.0;

/// Chooses the records that the run of one segment keeps.
pub struct SegmentCombiner<'a> {
    aggregation: Aggregation,
    filter: &'a RecordFilter,
    min_shrinkage: f64,
    hashed_entries: Vec<u64>,
}

/// The records that a run keeps.
pub struct CombinedEntries<'a> {
    /// In order.
    pub entries: &'a [u64],
    /// Whether the run must hold the size of each entry's group.
    pub needs_counts: bool,
}

impl<'a> SegmentCombiner<'a> {
    /// A combiner for the `aggregation` of `filter`.
    pub fn new(aggregation: Aggregation, filter: &'a RecordFilter, would_join_group: bool) -> Self {
        let min_shrinkage = if would_join_group { MIN_SHRINKAGE_IN_GROUP } else { MIN_SHRINKAGE };
        Self { aggregation, filter, min_shrinkage, hashed_entries: Vec::new() }
    }

    /// The entries of the first `limit` key groups of `records`. `spare` has a word for each record,
    /// and gets the size of each group as `u32`. Where counts would not pay for their headers, all
    /// records are kept, and left to the merge.
    pub fn combine<'e>(
        &'e mut self,
        records: RecordSlice,
        prefixes: &'e mut KeyPrefixes,
        limit: usize,
        spare: &mut PooledBuffer,
    ) -> CombinedEntries<'e> {
        let aggregation = self.aggregation;
        let ceiling = self.filter.ceiling.as_deref();
        let hashed = &mut self.hashed_entries;
        if combine_by_hash(records, aggregation, ceiling, hashed, spare.words_mut()) {
            hashed.truncate(limit);
            return CombinedEntries { entries: hashed, needs_counts: aggregation.counts };
        }
        let entries = prefixes.sort(records, ceiling, spare.words_mut());
        let may_keep_all = aggregation.counts && !self.filter.must_combine();
        if may_keep_all && estimate_shrinkage(records, aggregation, entries) < self.min_shrinkage {
            return CombinedEntries { entries, needs_counts: false };
        }
        let groups = combine_neighbours(records, aggregation, limit, entries, spare.words_mut());
        CombinedEntries { entries: &entries[..groups], needs_counts: aggregation.counts }
    }
}

/// One key group of a segment.
#[derive(Clone, Copy)]
struct HashedGroup {
    hash: u32,
    /// The number of the record that is kept so far.
    record: u32,
    count: u32,
}

/// Finds the key groups of `records` below the `ceiling`. Writes an entry for each to `entries`, in
/// order, and its size to `counts`. Returns false if the groups are too many.
fn combine_by_hash(
    records: RecordSlice,
    aggregation: Aggregation,
    ceiling: Option<&[u8]>,
    entries: &mut Vec<u64>,
    counts: &mut [u32],
) -> bool {
    let found = with_avx2_if_present(
        #[inline(always)]
        || find_groups(records, aggregation, ceiling),
    );
    let Some(mut groups) = found else { return false };
    groups.sort_unstable_by_key(|group| records.key(group.record as usize).bytes());
    entries.extend(groups.iter().map(|group| u64::from(group.record)));
    counts.iter_mut().zip(&groups).for_each(|(count, group)| *count = group.count);
    true
}

#[inline(always)]
fn find_groups(
    records: RecordSlice,
    aggregation: Aggregation,
    ceiling: Option<&[u8]>,
) -> Option<Vec<HashedGroup>> {
    const EMPTY: u16 = u16::MAX;
    let max_groups = (records.count() / MIN_RECORDS_PER_HASHED_GROUP).min(MAX_HASHED_GROUPS);
    let mut groups = Vec::<HashedGroup>::with_capacity(max_groups);
    // A slot holds the index of a group.
    let mut slots = vec![EMPTY; (SLOTS_PER_GROUP * max_groups).next_power_of_two()];
    let slot_mask = slots.len() - 1;
    'records: for (key, record) in records.keys().zip(0..) {
        if ceiling.is_some_and(|ceiling| key.bytes() >= ceiling) {
            continue;
        }
        let group_key = aggregation.padded_group_key(key);
        let hash = hash_of(group_key);
        for probe in 0..MAX_PROBES {
            let slot = &mut slots[(hash as usize + probe) & slot_mask];
            if *slot == EMPTY {
                if groups.len() == max_groups {
                    return None;
                }
                *slot = groups.len() as u16;
                groups.push(HashedGroup { hash, record, count: 1 });
                continue 'records;
            }
            let group = &mut groups[usize::from(*slot)];
            if group.hash != hash {
                continue;
            }
            let kept_key = records.key(group.record as usize);
            if aggregation.padded_group_key(kept_key).compare(group_key, 0).is_eq() {
                group.count += 1;
                // Records come in input order, so this one sorts last unless its key is less.
                let sorts_earlier = aggregation.by_leading_keys && key.compare(kept_key, 0).is_lt();
                if sorts_earlier == (aggregation.keep == KeptRecord::First) {
                    group.record = record;
                }
                continue 'records;
            }
        }
        return None;
    }
    Some(groups)
}

#[inline(always)]
fn hash_of(key: PaddedKey) -> u32 {
    // Folding the halves of the product lets every bit of a word reach every bit of the hash.
    let mix = |state: u64| {
        let product = u128::from(state) * 0x9E37_79B9_7F4A_7C15;
        (product >> 64) as u64 ^ product as u64
    };
    // Most keys fit two words, and take no branch on their length.
    let mut state = mix(mix(key.word(0)) ^ key.word(8) ^ key.length() as u64);
    for depth in (16..key.length()).step_by(8) {
        state = mix(state ^ key.word(depth));
    }
    (state >> 32) as u32
}

/// Moves one of the sorted `entries` of each key group to the front, and writes the group's size to
/// `counts`. Stops after `limit` groups, and returns their number.
fn combine_neighbours(
    records: RecordSlice,
    aggregation: Aggregation,
    limit: usize,
    entries: &mut [u64],
    counts: &mut [u32],
) -> usize {
    let Some(&first) = entries.first() else { return 0 };
    let layout = EntryLayout::new(records.count());
    let key_of = |entry: u64| aggregation.padded_group_key(records.key(layout.record(entry)));
    // First, `counts` gets the place where each group ends. The place is stored either way and
    // kept only if a group does end there, which needs no branch.
    let mut last_key = key_of(first);
    let mut groups = 0;
    for at in 1..entries.len() {
        if groups == limit {
            break;
        }
        let upcoming = entries[(at + PREFETCH_DISTANCE).min(entries.len() - 1)];
        records.prefetch_key(layout.record(upcoming), 0);
        let key = key_of(entries[at]);
        counts[groups] = at as u32;
        groups += usize::from(last_key.compare(key, 0).is_ne());
        last_key = key;
    }
    if groups < limit {
        counts[groups] = entries.len() as u32;
        groups += 1;
    }
    let mut start = 0;
    for (group, count) in counts[..groups].iter_mut().enumerate() {
        let end = *count as usize;
        entries[group] = match aggregation.keep {
            KeptRecord::First => entries[start],
            KeptRecord::Last => entries[end - 1],
        };
        *count = (end - start) as u32;
        start = end;
    }
    groups
}

/// Estimates how many times smaller the sorted `entries` of `records` would be as one counted
/// record for each key group.
fn estimate_shrinkage(records: RecordSlice, aggregation: Aggregation, entries: &[u64]) -> f64 {
    let layout = EntryLayout::new(records.count());
    let key_at = |at: usize| aggregation.group_key(records.key(layout.record(entries[at])).bytes());
    let sample = (1..entries.len()).step_by(entries.len() / SAMPLED_PAIRS + 1);
    let group_starts = sample.clone().filter(|&at| key_at(at - 1) != key_at(at)).count();
    let records_per_group = (sample.len() + 1) as f64 / (group_starts + 1) as f64;
    let record_bytes = records.span().len() as f64 / records.count() as f64;
    records_per_group * record_bytes / (record_bytes + COUNT_HEADER_BYTES as f64)
}
