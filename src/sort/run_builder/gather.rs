//! Copies the records of a batch into sorted order.

use std::sync::Arc;

use crate::memory::{BufferPool, PooledBuffer};
use crate::sort::batch::{BatchKeys, PackedStrings, RecordBatch, RecordSlice};
use crate::sort::order::{EntryLayout, KeyPrefixes, is_sorted};
use crate::sys::machine::with_avx2_if_present;
use crate::sys::scan::touch;
use crate::sys::streaming_copy::{PaddedBytes, StreamingWriter};

/// So many strings are found, and then copied.
const AT_ONCE: usize = 1024;

/// How many records ahead a key is prefetched.
const AHEAD: usize = 24;

/// So many bytes can be expected to stay in the shared cache while they are gathered.
const CACHED: usize = 8 << 20;

/// Which records a run needs.
#[derive(Clone, Debug, Default)]
pub struct RecordFilter {
    /// Only the first of those with equal keys.
    pub unique: bool,
    /// Only so many.
    pub limit: Option<u64>,
    /// Only those with smaller keys than this, since enough earlier records are as small.
    pub ceiling: Option<Arc<[u8]>>,
}

/// A batch in order.
pub struct SortedBatch {
    /// The selected records.
    pub batch: RecordBatch,
    /// For each, as `u32`, its offset before the sort; `None` if nothing moved.
    pub origins: Option<PooledBuffer>,
}

/// Sorts `batch`, and keeps the records that `selection` asks for. `prefixes` may have seen them.
pub fn sort_batch(
    batch: RecordBatch,
    mut prefixes: KeyPrefixes,
    selection: &RecordFilter,
    pool: &Arc<BufferPool>,
) -> SortedBatch {
    let (records, count) = (batch.records(), batch.count);
    if !selection.unique && selection.limit.is_none() && is_sorted(records) {
        return SortedBatch { batch, origins: None };
    }
    let mut spare = pool.buffer(8 * count);
    let entries = prefixes.sort(records, selection.ceiling.as_deref(), spare.words_mut());
    let entries = select(records, selection, entries);
    let mut gather = |from| gather(from, count, entries, spare.words_mut(), pool);
    let keys = match (&batch.keys, records.key_words()) {
        (&BatchKeys::Inside { skip, trim }, _) => BatchKeys::Inside { skip, trim },
        (_, Some(words)) => BatchKeys::Derived(gather_words(words, entries, pool)),
        (BatchKeys::Derived(keys), _) => BatchKeys::Derived(gather(keys)),
    };
    let records = gather(&batch.records);
    SortedBatch { batch: RecordBatch { records, keys, count: entries.len() }, origins: Some(spare) }
}

/// Those of the sorted `entries` that `selection` asks for.
fn select<'a>(records: RecordSlice, selection: &RecordFilter, entries: &'a mut [u64]) -> &'a [u64] {
    let count = entries.len();
    let limit = selection.limit.map_or(count, |limit| limit.min(count as u64) as usize);
    if !selection.unique {
        return &entries[..limit];
    }
    let numbering = EntryLayout::new(records.count());
    let mut kept = limit.min(1);
    for at in 1..count {
        if kept == limit {
            break;
        }
        records.prefetch_key(numbering.record(entries[(at + AHEAD).min(count - 1)]), 0);
        let [last, next] = [kept - 1, at].map(|at| records.key(numbering.record(entries[at])));
        entries[kept] = entries[at];
        kept += usize::from(last.compare(next, 0).is_ne());
    }
    &entries[..kept]
}

/// The strings that `entries` name, out of the `count` in `from`. `origins` gets their offsets.
///
/// The bounds are gathered in a pass of their own, so that in each pass all loads are independent,
/// and many cache misses overlap.
fn gather(
    from: &PackedStrings,
    count: usize,
    entries: &[u64],
    origins: &mut [u32],
    pool: &Arc<BufferPool>,
) -> PackedStrings {
    let (old, numbering) = (&from.bounds.words::<u32>()[..=count], EntryLayout::new(count));
    let mut bounds = pool.buffer(4 * (entries.len() + 1));
    let (new, origins) = (&mut bounds.words_mut()[..=entries.len()], &mut origins[..entries.len()]);
    locate(old, from.width, entries, numbering, origins, new);
    let (data, total) = (&from.bytes[old[0] as usize..], new[entries.len()] as usize);
    let mut bytes = pool.buffer(total);
    let (mut out, typical) = (StreamingWriter::new(&mut bytes), total / entries.len().max(1));
    warm(&data[..(old[count] - old[0]) as usize], entries.len());
    let mut strings = [PaddedBytes::EMPTY; AT_ONCE];
    for (origins, first) in origins.chunks(AT_ONCE).zip((0..).step_by(AT_ONCE)) {
        let lengths = new[first + 1..].iter().zip(&new[first..]).map(|(end, start)| end - start);
        for ((string, &origin), length) in strings.iter_mut().zip(origins).zip(lengths) {
            *string = PaddedBytes::new(data, origin, origin + length);
        }
        out.extend::<true>(&strings[..origins.len()], typical);
    }
    out.finish();
    PackedStrings { bytes: bytes.into(), bounds, width: from.width }
}

/// Finds the `origins` and the `new` bounds of the strings that `entries` name.
#[inline(never)]
fn locate(
    old: &[u32],
    width: Option<usize>,
    entries: &[u64],
    numbering: EntryLayout,
    origins: &mut [u32],
    new: &mut [u32],
) {
    let places = entries.iter().map(|&entry| numbering.record(entry)).zip(origins);
    let (base, mut end) = (old[0], 0);
    new[0] = 0;
    if let Some(width) = width.map(|width| width as u32) {
        return with_avx2_if_present(
            #[inline(always)]
            move || {
                for ((record, origin), bound) in places.zip(&mut new[1..]) {
                    end += width;
                    (*bound, *origin) = (end, record as u32 * width);
                }
            },
        );
    }
    warm(old, entries.len());
    for ((record, origin), bound) in places.zip(&mut new[1..]) {
        let (stop, start) = (old[record + 1], old[record]);
        end += stop - start;
        (*bound, *origin) = (end, start - base);
    }
}

/// As [`gather`], for strings that are `words`.
fn gather_words(words: &[[u8; 8]], entries: &[u64], pool: &Arc<BufferPool>) -> PackedStrings {
    let (mut bytes, mut bounds) =
        (pool.buffer(8 * entries.len()), pool.buffer(4 * entries.len() + 4));
    let (mut out, mut picked) = (StreamingWriter::new(&mut bytes), [[0; 8]; AT_ONCE]);
    let numbering = EntryLayout::new(words.len());
    warm(words, entries.len());
    for entries in entries.chunks(AT_ONCE) {
        let pairs = picked.iter_mut().zip(entries);
        pairs.for_each(|(word, &entry)| *word = words[numbering.record(entry)]);
        out.append(picked[..entries.len()].as_flattened());
    }
    out.finish();
    let ends = bounds.words_mut::<u32>()[..=entries.len()].iter_mut().enumerate();
    ends.for_each(|(at, bound)| *bound = 8 * at as u32);
    PackedStrings { bytes: bytes.into(), bounds, width: Some(8) }
}

/// Reads `items` from end to end, if they fit the cache and about so many `visits` at random would
/// touch them all. In order, memory delivers them at several times the rate.
#[inline(always)]
fn warm<T: bytemuck::Pod>(items: &[T], visits: usize) {
    if size_of_val(items) <= CACHED.min(128 * visits) {
        touch(items);
    }
}
