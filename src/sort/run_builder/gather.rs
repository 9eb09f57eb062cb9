//! Sorts the entries of a batch, and copies its records into their order.

use std::sync::Arc;

use super::combine::SegmentCombiner;
use super::purpose::RecordFilter;
use crate::memory::{BufferPool, PooledBuffer};
use crate::sort::batch::{BOUND_BYTES, BatchKeys, PackedStrings, RecordBatch};
use crate::sort::counted::{COUNT_HEADER_BYTES, CountedRecord};
use crate::sort::order::{EntryLayout, KeyPrefixes, is_sorted};
use crate::sys::machine::with_avx2_if_present;
use crate::sys::scan::touch;
use crate::sys::streaming_copy::{PaddedBytes, StreamingWriter};

/// So many strings are found, and then copied.
const STRINGS_PER_COPY: usize = 1024;

/// So many bytes can be expected to stay in the shared cache while they are gathered.
const CACHED_BYTES: usize = 8 << 20;

/// A batch in order.
pub struct SortedBatch {
    pub batch: RecordBatch,
    /// For each record, as `u32`, its offset before the sort; `None` if nothing moved.
    pub origins: Option<PooledBuffer>,
}

impl SortedBatch {
    /// A batch that was in order already.
    pub fn unmoved(batch: RecordBatch) -> Self {
        Self { batch, origins: None }
    }

    /// The memory of all its buffers.
    pub fn memory(&self) -> usize {
        self.batch.memory() + self.origins.as_ref().map_or(0, |origins| origins.len())
    }
}

/// Sorts `batch`, and keeps the records that `filter` asks for. `prefixes` may have seen them.
pub fn sort_batch(
    batch: RecordBatch,
    prefixes: KeyPrefixes,
    filter: &RecordFilter,
    pool: &Arc<BufferPool>,
) -> SortedBatch {
    sort_batch_in_parts(batch, prefixes, filter, 1, pool).swap_remove(0)
}

/// As [`sort_batch`], with the result in up to `parts` consecutive batches that can be freed one
/// by one. There is at least one. Only a sole one can be empty, or be given counts.
pub fn sort_batch_in_parts(
    batch: RecordBatch,
    mut prefixes: KeyPrefixes,
    filter: &RecordFilter,
    parts: usize,
    pool: &Arc<BufferPool>,
) -> Vec<SortedBatch> {
    let records = batch.records();
    let keeps_all = filter.aggregation.is_none() && filter.limit.is_none();
    if keeps_all && is_sorted(records) {
        return vec![SortedBatch::unmoved(batch)];
    }
    let mut spare = pool.buffer(size_of::<u64>() * batch.count);
    let limit = filter.limit.map_or(batch.count, |limit| limit.min(batch.count as u64) as usize);
    let mut combiner = filter.aggregation.map(|aggregation| {
        let would_join_group = parts > 1;
        SegmentCombiner::new(aggregation, filter, would_join_group)
    });
    let entries = match &mut combiner {
        Some(combiner) => {
            let combined = combiner.combine(records, &mut prefixes, limit, &mut spare);
            if combined.needs_counts {
                return vec![gather_with_counts(&batch, combined.entries, spare.words(), pool)];
            }
            combined.entries
        }
        None => {
            let entries = prefixes.sort(records, filter.ceiling.as_deref(), spare.words_mut());
            &entries[..entries.len().min(limit)]
        }
    };
    if parts == 1 || entries.len() < parts {
        // The spare entries are in the cache, and so a good place for the origins.
        return vec![gather_batch(&batch, entries, entries.len(), spare, pool)];
    }
    drop(spare);
    let gather_part = |(number, part): (usize, &[u64])| {
        // The batch is brought into the cache once, for all parts.
        let visits = if number == 0 { entries.len() } else { 0 };
        gather_batch(&batch, part, visits, pool.buffer(BOUND_BYTES * part.len()), pool)
    };
    entries.chunks(entries.len().div_ceil(parts)).enumerate().map(gather_part).collect()
}

/// The records of `batch` that `entries` name, with their keys, and each with one of `counts`.
fn gather_with_counts(
    batch: &RecordBatch,
    entries: &[u64],
    counts: &[u32],
    pool: &Arc<BufferPool>,
) -> SortedBatch {
    let count = entries.len();
    let gather = Gather { entries, source_count: batch.count, visits: count, pool };
    let mut origins = pool.buffer(BOUND_BYTES * count);
    let keys = match &batch.keys {
        &BatchKeys::Inside { skip, trim } => {
            BatchKeys::Inside { skip: COUNT_HEADER_BYTES + skip, trim }
        }
        BatchKeys::Derived(keys) => BatchKeys::Derived(gather.strings(keys, origins.words_mut())),
    };
    let records = gather.counted_records(&batch.records, counts, origins.words_mut());
    SortedBatch {
        batch: RecordBatch { records, keys, count, has_counts: true },
        origins: Some(origins),
    }
}

/// The records of `batch` that `entries` name, with their keys. `visits` is how many of the batch's
/// records are about to be read, which decides whether to [`warm`] it first.
fn gather_batch(
    batch: &RecordBatch,
    entries: &[u64],
    visits: usize,
    mut origins: PooledBuffer,
    pool: &Arc<BufferPool>,
) -> SortedBatch {
    let gather = Gather { entries, source_count: batch.count, visits, pool };
    let keys = match (&batch.keys, batch.records().key_words()) {
        (&BatchKeys::Inside { skip, trim }, _) => BatchKeys::Inside { skip, trim },
        (_, Some(words)) => BatchKeys::Derived(gather.words(words)),
        (BatchKeys::Derived(keys), _) => {
            BatchKeys::Derived(gather.strings(keys, origins.words_mut()))
        }
    };
    // The records go last, so that theirs are the origins that remain.
    let records = gather.strings(&batch.records, origins.words_mut());
    SortedBatch {
        batch: RecordBatch { records, keys, count: entries.len(), has_counts: batch.has_counts },
        origins: Some(origins),
    }
}

/// Copies the strings that some entries name, in the order of the entries.
struct Gather<'a> {
    entries: &'a [u64],
    /// How many strings there are to choose from.
    source_count: usize,
    visits: usize,
    pool: &'a Arc<BufferPool>,
}

impl Gather<'_> {
    /// The chosen strings of `from`. `origins` gets their offsets there.
    ///
    /// The bounds are gathered in a pass of their own, so that in each pass all loads are
    /// independent, and many cache misses overlap.
    fn strings(&self, from: &PackedStrings, origins: &mut [u32]) -> PackedStrings {
        let count = self.entries.len();
        let old_bounds = &from.bounds.words::<u32>()[..=self.source_count];
        let mut bounds = self.pool.buffer(BOUND_BYTES * (count + 1));
        let new_bounds = &mut bounds.words_mut()[..=count];
        let origins = &mut origins[..count];
        self.locate(old_bounds, from.width, origins, new_bounds);

        let data = &from.bytes[old_bounds[0] as usize..];
        warm(&data[..from.length_of(0..self.source_count)], self.visits);
        let total = new_bounds[count] as usize;
        let mean_length = total / count.max(1);
        let mut bytes = self.pool.buffer(total);
        let mut out = StreamingWriter::new(&mut bytes);
        let mut strings = [PaddedBytes::EMPTY; STRINGS_PER_COPY];
        for (chunk, origins) in origins.chunks(STRINGS_PER_COPY).enumerate() {
            let starts = &new_bounds[chunk * STRINGS_PER_COPY..];
            let lengths = starts[1..].iter().zip(starts).map(|(end, start)| end - start);
            for ((string, &origin), length) in strings.iter_mut().zip(origins).zip(lengths) {
                *string = PaddedBytes::new(data, origin, origin + length);
            }
            out.extend::<true>(&strings[..origins.len()], mean_length);
        }
        out.finish();
        PackedStrings { bytes: bytes.into(), bounds, width: from.width }
    }

    /// As [`Self::strings`], with a header before each that holds one of `counts`.
    fn counted_records(
        &self,
        from: &PackedStrings,
        counts: &[u32],
        origins: &mut [u32],
    ) -> PackedStrings {
        let count = self.entries.len();
        let old_bounds = &from.bounds.words::<u32>()[..=self.source_count];
        let mut bounds = self.pool.buffer(BOUND_BYTES * (count + 1));
        let new_bounds = &mut bounds.words_mut()[..=count];
        self.locate(old_bounds, from.width, &mut origins[..count], new_bounds);

        let data = &from.bytes[old_bounds[0] as usize..];
        let mut bytes = self.pool.buffer(new_bounds[count] as usize + COUNT_HEADER_BYTES * count);
        let mut bare_start = 0;
        let mut end = 0;
        for ((bound, &origin), &count) in new_bounds[1..].iter_mut().zip(&*origins).zip(counts) {
            let record = &data[origin as usize..][..(*bound - bare_start) as usize];
            bare_start = *bound;
            end += CountedRecord { record, count: count.into() }.write(&mut bytes[end..]);
            *bound = end as u32;
        }
        PackedStrings { bytes: bytes.into(), bounds, width: None }
    }

    /// Finds the `origins` and the `new_bounds` of the chosen strings.
    #[inline(never)]
    fn locate(
        &self,
        old_bounds: &[u32],
        width: Option<usize>,
        origins: &mut [u32],
        new_bounds: &mut [u32],
    ) {
        let layout = EntryLayout::new(self.source_count);
        let chosen = self.entries.iter().map(|&entry| layout.record(entry)).zip(origins);
        let mut end = 0;
        new_bounds[0] = 0;
        // Strings that are all as long need no look-up of their bounds.
        if let Some(width) = width.map(|width| width as u32) {
            return with_avx2_if_present(
                #[inline(always)]
                move || {
                    for ((string, origin), bound) in chosen.zip(&mut new_bounds[1..]) {
                        end += width;
                        *bound = end;
                        *origin = string as u32 * width;
                    }
                },
            );
        }
        warm(old_bounds, self.visits);
        let first_start = old_bounds[0];
        for ((string, origin), bound) in chosen.zip(&mut new_bounds[1..]) {
            let old_end = old_bounds[string + 1];
            let old_start = old_bounds[string];
            end += old_end - old_start;
            *bound = end;
            *origin = old_start - first_start;
        }
    }

    /// As [`Self::strings`], for strings that are all one word.
    fn words(&self, words: &[[u8; 8]]) -> PackedStrings {
        let count = self.entries.len();
        let layout = EntryLayout::new(self.source_count);
        warm(words, self.visits);
        let mut bytes = self.pool.buffer(8 * count);
        let mut out = StreamingWriter::new(&mut bytes);
        let mut chosen = [[0; 8]; STRINGS_PER_COPY];
        for entries in self.entries.chunks(STRINGS_PER_COPY) {
            for (word, &entry) in chosen.iter_mut().zip(entries) {
                *word = words[layout.record(entry)];
            }
            out.append(chosen[..entries.len()].as_flattened());
        }
        out.finish();
        let mut bounds = self.pool.buffer(BOUND_BYTES * (count + 1));
        for (at, bound) in bounds.words_mut::<u32>()[..=count].iter_mut().enumerate() {
            *bound = 8 * at as u32;
        }
        PackedStrings { bytes: bytes.into(), bounds, width: Some(8) }
    }
}

/// Reads `items` from end to end, if they fit the cache and so many `visits` at random would touch
/// most of them. In order, memory delivers them at several times the rate.
#[inline(always)]
fn warm<T: bytemuck::Pod>(items: &[T], visits: usize) {
    const BYTES_PER_VISIT: usize = 128;
    if size_of_val(items) <= CACHED_BYTES.min(BYTES_PER_VISIT * visits) {
        touch(items);
    }
}
