//! Sorts the entries of a batch, and copies its records into their order.

use std::sync::Arc;

use super::purpose::RecordFilter;
use crate::memory::{BufferPool, PooledBuffer};
use crate::sort::batch::{BOUND_BYTES, BatchKeys, PackedStrings, RecordBatch, RecordSlice};
use crate::sort::order::{EntryLayout, KeyPrefixes, is_sorted};
use crate::sys::machine::with_avx2_if_present;
use crate::sys::scan::touch;
use crate::sys::streaming_copy::{PaddedBytes, StreamingWriter};

/// So many strings are found, and then copied.
const STRINGS_PER_COPY: usize = 1024;

/// How many records ahead a key is prefetched.
const PREFETCH_DISTANCE: usize = 24;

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
/// by one. There is at least one, and only a sole one can be empty.
pub fn sort_batch_in_parts(
    batch: RecordBatch,
    mut prefixes: KeyPrefixes,
    filter: &RecordFilter,
    parts: usize,
    pool: &Arc<BufferPool>,
) -> Vec<SortedBatch> {
    let records = batch.records();
    let keeps_all = !filter.unique && filter.limit.is_none();
    if keeps_all && is_sorted(records) {
        return vec![SortedBatch::unmoved(batch)];
    }
    let mut spare = pool.buffer(size_of::<u64>() * batch.count);
    let entries = prefixes.sort(records, filter.ceiling.as_deref(), spare.words_mut());
    let entries = filter_entries(records, filter, entries);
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

/// Those of the sorted `entries` that `filter` asks for.
fn filter_entries<'a>(
    records: RecordSlice,
    filter: &RecordFilter,
    entries: &'a mut [u64],
) -> &'a [u64] {
    let count = entries.len();
    let limit = filter.limit.map_or(count, |limit| limit.min(count as u64) as usize);
    if !filter.unique {
        return &entries[..limit];
    }
    let layout = EntryLayout::new(records.count());
    let mut kept = limit.min(1);
    for at in 1..count {
        if kept == limit {
            break;
        }
        let upcoming = entries[(at + PREFETCH_DISTANCE).min(count - 1)];
        records.prefetch_key(layout.record(upcoming), 0);
        let last_key = records.key(layout.record(entries[kept - 1]));
        let key = records.key(layout.record(entries[at]));
        // The entry is stored either way and counted only if it is new, which needs no branch.
        entries[kept] = entries[at];
        kept += usize::from(last_key.compare(key, 0).is_ne());
    }
    &entries[..kept]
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
        batch: RecordBatch { records, keys, count: entries.len() },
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
