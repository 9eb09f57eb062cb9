//! Copies the records of a batch into sorted order.

use std::ops::BitXor;
use std::sync::Arc;

use super::order::{Numbering, is_sorted, sort_entries};
use crate::memory::{Buffer, Pool};
use crate::sort::batch::{Batch, Keys, Records, Strings};
use crate::sort::bytes::{CopyLoop, copy};
use crate::sys::scan::prefetch;

/// How many records ahead the bytes are prefetched.
const AHEAD: usize = 48;

/// So many bytes can be expected to stay in the shared cache while they are gathered.
const CACHED: usize = 8 << 20;

/// Which records a run needs.
#[derive(Clone, Debug, Default)]
pub struct Selection {
    /// Only the first of those with equal keys.
    pub unique: bool,
    /// Only so many.
    pub limit: Option<u64>,
    /// Only those with smaller keys than this, since enough earlier records are as small.
    pub ceiling: Option<Arc<[u8]>>,
}

/// A batch in order.
pub struct Sorted {
    /// The selected records.
    pub batch: Batch,
    /// For each, as `u32`, its offset before the sort; `None` if nothing moved.
    pub origins: Option<Buffer>,
}

/// Sorts `batch`, and keeps the records that `selection` asks for.
pub fn sort_batch(batch: Batch, selection: &Selection, pool: &Arc<Pool>) -> Sorted {
    let (records, count) = (batch.records(), batch.count);
    if !selection.unique && selection.limit.is_none() && is_sorted(records) {
        return Sorted { batch, origins: None };
    }
    let (mut entries, mut spare) = (pool.buffer(8 * count), pool.buffer(8 * count));
    let entries = select(records, selection, entries.words_mut(), spare.words_mut());
    let numbering = Numbering::new(count);
    let gather = |from, origins: &mut [u32]| gather(from, count, entries, numbering, origins, pool);
    let keys = match &batch.keys {
        &Keys::Inside { skip, trim } => Keys::Inside { skip, trim },
        Keys::Derived(keys) => Keys::Derived(gather(keys, spare.words_mut())),
    };
    let records = gather(&batch.records, spare.words_mut());
    Sorted { batch: Batch { records, keys, count: entries.len() }, origins: Some(spare) }
}

/// The entries of the selected records, in order.
fn select<'a>(
    records: Records,
    selection: &Selection,
    entries: &'a mut [u64],
    spare: &mut [u64],
) -> &'a [u64] {
    let mut count = records.count();
    entries[..count].iter_mut().zip(0..).for_each(|(entry, record)| *entry = record);
    if let Some(ceiling) = selection.ceiling.as_deref() {
        count = 0;
        for (key, record) in records.keys().zip(0..) {
            entries[count] = record;
            count += usize::from(key.bytes() < ceiling);
        }
    }
    sort_entries(records, &mut entries[..count], &mut spare[..count]);
    let limit = selection.limit.map_or(count, |limit| limit.min(count as u64) as usize);
    if !selection.unique {
        return &entries[..limit];
    }
    let numbering = Numbering::new(records.count());
    let mut kept = limit.min(1);
    for at in 1..count {
        if kept == limit {
            break;
        }
        records.prefetch_key(numbering.record(entries[(at + AHEAD).min(count - 1)]), 0);
        let [last, next] = [kept - 1, at].map(|at| records.key(numbering.record(entries[at])));
        entries[kept] = entries[at];
        kept += usize::from(last.order(next, 0).is_ne());
    }
    &entries[..kept]
}

/// The strings that `entries` name, out of the `count` in `from`.
fn gather(
    from: &Strings,
    count: usize,
    entries: &[u64],
    numbering: Numbering,
    origins: &mut [u32],
    pool: &Arc<Pool>,
) -> Strings {
    let (data, old) = (&from.bytes[..], &from.bounds.words::<u32>()[..=count]);
    let length = |record: usize| (old[record + 1] - old[record]) as usize;
    let total = match entries.len() == count {
        true => (old[count] - old[0]) as usize,
        false => entries.iter().map(|&entry| length(numbering.record(entry))).sum(),
    };
    let (mut bytes, mut bounds) = (pool.buffer(total), pool.buffer(4 * (entries.len() + 1)));
    let (out, new) = (&mut bytes[..], &mut bounds.words_mut::<u32>()[..=entries.len()]);
    let width = from.width;
    Gather { data, old, width, entries, numbering, out, new, origins }
        .run_for(total, entries.len());
    Strings { bytes: bytes.into(), bounds, width }
}

/// Copies the strings that `entries` name from `data` to `out`, whose bounds are `old` and `new`.
struct Gather<'a> {
    data: &'a [u8],
    old: &'a [u32],
    width: Option<usize>,
    entries: &'a [u64],
    numbering: Numbering,
    out: &'a mut [u8],
    new: &'a mut [u32],
    origins: &'a mut [u32],
}

impl CopyLoop for Gather<'_> {
    type Output = ();

    /// The bounds are gathered in a pass of their own, so that in each pass all loads are
    /// independent, and many cache misses overlap.
    #[inline(always)]
    fn run<const WIDTH: usize>(self) {
        let Self { data, old, width, entries, numbering, out, new, origins } = self;
        let (origins, base) = (&mut origins[..entries.len()], old[0]);
        let places = entries.iter().map(|&entry| numbering.record(entry)).zip(&mut *origins);
        let mut end = 0;
        new[0] = 0;
        if let Some(width) = width {
            for ((record, origin), bound) in places.zip(&mut new[1..]) {
                end += width as u32;
                (*bound, *origin) = (end, record as u32 * width as u32);
            }
        } else {
            warm(old, entries.len());
            for ((record, origin), bound) in places.zip(&mut new[1..]) {
                end += old[record + 1] - old[record];
                (*bound, *origin) = (end, old[record] - base);
            }
        }
        let data = &data[base as usize..];
        warm(&data[..(old[old.len() - 1] - base) as usize], entries.len());
        if width == Some(8) {
            let (words, out) = (data.as_chunks::<8>().0, out.as_chunks_mut::<8>().0);
            let pairs = out.iter_mut().zip(&*origins);
            return pairs.for_each(|(word, &origin)| *word = words[origin as usize / 8]);
        }
        for (at, (&origin, bounds)) in origins.iter().zip(new.windows(2)).enumerate() {
            if let Some(&ahead) = origins.get(at + AHEAD) {
                let last = match WIDTH {
                    ..=64 => WIDTH - 1,
                    _ => (new[at + AHEAD + 1] - new[at + AHEAD]).saturating_sub(1) as usize,
                };
                for line in 0..=WIDTH.div_ceil(64) {
                    prefetch(data, ahead as usize + last.min(64 * line));
                }
            }
            let length = (bounds[1] - bounds[0]) as usize;
            copy::<WIDTH>(out, bounds[0] as usize, data, origin as usize, length);
        }
    }
}

/// Reads `items` from end to end, if they fit the cache and about so many `visits` at random would
/// touch them all. In order, memory delivers them at several times the rate.
#[inline(always)]
fn warm<T: Copy + Default + BitXor<Output = T>>(items: &[T], visits: usize) {
    let bytes = size_of_val(items);
    if bytes <= CACHED.min(128 * visits) {
        let lines = items.iter().step_by(64 / size_of::<T>());
        std::hint::black_box(lines.fold(T::default(), |sum, &item| sum ^ item));
    }
}
