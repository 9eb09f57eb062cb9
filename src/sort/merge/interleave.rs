//! Merges sorted slices, a [round](super::rounds) at a time, by sorting entries for its records.
//!
//! A loser tree would play a chain of dependent matches for each record, one for each doubling of
//! the slices. Entries that are in the cache sort in a few independent steps each, however many
//! slices they come from.

use super::rounds::{MergeRound, RoundSplitter};
use crate::memory::PooledBuffer;
use crate::sort::batch::RecordSlice;
use crate::sys::machine::with_avx2_if_present;
use crate::sys::streaming_copy::{PaddedBytes, StreamingWriter};

/// So many records are found, and then copied. In one loop, fewer cache misses would overlap.
const AT_ONCE: usize = 256;

/// How much a merge wrote.
#[derive(Clone, Copy, Debug, Default)]
pub struct MergedSize {
    /// Bytes.
    pub bytes: usize,
    /// Records.
    pub records: usize,
}

/// Which records with equal keys are written.
#[derive(Clone, Copy)]
pub enum DuplicatePolicy<'a> {
    /// All.
    Keep,
    /// The first, and none if the key is this one, which was written before.
    Drop(Option<&'a [u8]>),
}

/// Merges `slices`, none of them empty, into `out`. Earlier slices win ties. `room` grows to hold
/// the entries of a round.
pub fn interleave<'a>(
    slices: Vec<RecordSlice<'a>>,
    mut duplicates: DuplicatePolicy<'a>,
    room: &mut PooledBuffer,
    out: &mut [u8],
) -> MergedSize {
    let records = slices.iter().map(RecordSlice::count).sum();
    let bytes = slices.iter().map(|slice| slice.span().len()).sum();
    let in_order =
        |pair: &[RecordSlice]| pair[0].key(pair[0].count() - 1).compare(pair[1].key(0), 0).is_le();
    if matches!(duplicates, DuplicatePolicy::Keep) && slices.windows(2).all(in_order) {
        let mut rest = out;
        for slice in slices.iter().map(|slice| &slice.data[slice.span()]) {
            let (now, later) = rest.split_at_mut(slice.len());
            now.copy_from_slice(slice);
            rest = later;
        }
        return MergedSize { bytes, records };
    }
    let (mut rounds, mut out, mut kept) =
        (RoundSplitter::new(&slices), StreamingWriter::new(out), 0);
    while let Some(round) = rounds.next() {
        room.reserve(16 * round.count, 0);
        let (mut entries, spare) = room.words_mut()[..2 * round.count].split_at_mut(round.count);
        round.sort(entries, spare);
        if let DuplicatePolicy::Drop(previous) = &mut duplicates {
            entries = without_duplicates(round, entries, previous);
        }
        kept += entries.len();
        copy(round, entries, bytes / records, &mut out);
    }
    MergedSize { bytes: out.finish(), records: kept }
}

/// The sorted `entries` whose keys differ from the `previous` one, which it moves on.
fn without_duplicates<'e, 'a>(
    round: MergeRound<'_, 'a>,
    entries: &'e mut [u64],
    previous: &mut Option<&'a [u8]>,
) -> &'e mut [u64] {
    let key = |entry: u64| {
        let (records, at) = round.find(round.numbering().record(entry));
        records.key(at)
    };
    let mut last = key(entries[0]);
    let mut kept = usize::from(*previous != Some(last.bytes()));
    for at in 1..entries.len() {
        let next = key(entries[at]);
        entries[kept] = entries[at];
        kept += usize::from(std::mem::replace(&mut last, next).compare(next, round.depth).is_ne());
    }
    *previous = Some(last.bytes());
    &mut entries[..kept]
}

/// Copies the records of `round` that `entries` name, whose length is `typical` on average.
fn copy(round: MergeRound, entries: &[u64], typical: usize, out: &mut StreamingWriter) {
    let (numbering, mut strings) = (round.numbering(), [PaddedBytes::EMPTY; AT_ONCE]);
    for entries in entries.chunks(AT_ONCE) {
        let strings = &mut strings[..entries.len()];
        let found = &mut *strings;
        with_avx2_if_present(
            #[inline(always)]
            move || {
                let (round, numbering) = (round, numbering);
                for (string, &entry) in found.iter_mut().zip(entries) {
                    let (RecordSlice { data, bounds, .. }, at) =
                        round.find(numbering.record(entry));
                    let end = bounds[at + 1];
                    *string = PaddedBytes::new(data, bounds[at], end);
                }
            },
        );
        out.extend::<false>(strings, typical);
    }
}
