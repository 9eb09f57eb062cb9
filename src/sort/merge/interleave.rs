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
const RECORDS_PER_COPY: usize = 256;

/// How much a merge wrote.
#[derive(Clone, Copy, Debug, Default)]
pub struct MergedSize {
    pub bytes: usize,
    pub records: usize,
}

/// Which of the records with equal keys are written.
#[derive(Clone, Copy)]
pub enum DuplicatePolicy<'a> {
    /// All.
    Keep,
    /// The first, and none with the key that was written last.
    Drop { previous_key: Option<&'a [u8]> },
}

/// Merges `slices`, none of them empty, into `out`. Earlier slices win ties. `room` grows to hold
/// the entries of a round.
pub fn interleave<'a>(
    slices: &[RecordSlice<'a>],
    mut duplicates: DuplicatePolicy<'a>,
    room: &mut PooledBuffer,
    out: &mut [u8],
) -> MergedSize {
    let records = slices.iter().map(RecordSlice::count).sum();
    let bytes = slices.iter().map(|slice| slice.span().len()).sum();
    let in_order = |pair: &[RecordSlice]| pair[0].last_key().compare(pair[1].key(0), 0).is_le();
    if matches!(duplicates, DuplicatePolicy::Keep) && slices.windows(2).all(in_order) {
        concatenate(slices, out);
        return MergedSize { bytes, records };
    }
    let mut rounds = RoundSplitter::new(slices);
    let mut out = StreamingWriter::new(out);
    let mut records_written = 0;
    while let Some(round) = rounds.next() {
        room.reserve(round.room_bytes(), 0);
        let mut entries = round.sort(room.words_mut());
        if let DuplicatePolicy::Drop { previous_key } = &mut duplicates {
            entries = without_duplicates(round, entries, previous_key);
        }
        records_written += entries.len();
        copy_records(round, entries, bytes / records, &mut out);
    }
    MergedSize { bytes: out.finish(), records: records_written }
}

fn concatenate(slices: &[RecordSlice], out: &mut [u8]) {
    let mut end = 0;
    for slice in slices {
        let bytes = &slice.data[slice.span()];
        out[end..][..bytes.len()].copy_from_slice(bytes);
        end += bytes.len();
    }
}

/// Those of the sorted `entries` whose keys differ from the key before. `previous_key` is the key
/// before the first, and becomes that of the last.
fn without_duplicates<'e, 'a>(
    round: MergeRound<'_, 'a>,
    entries: &'e mut [u64],
    previous_key: &mut Option<&'a [u8]>,
) -> &'e mut [u64] {
    let key_of = |entry: u64| {
        let (stretch, place) = round.find(round.entry_layout().record(entry));
        stretch.key(place)
    };
    let mut last_key = key_of(entries[0]);
    let mut kept = usize::from(*previous_key != Some(last_key.bytes()));
    for at in 1..entries.len() {
        let key = key_of(entries[at]);
        // The entry is stored either way and counted only if it is new, which needs no branch.
        entries[kept] = entries[at];
        kept += usize::from(last_key.compare(key, round.depth).is_ne());
        last_key = key;
    }
    *previous_key = Some(last_key.bytes());
    &mut entries[..kept]
}

/// Copies the records of `round` that `entries` name, which have `mean_length` on average.
fn copy_records(round: MergeRound, entries: &[u64], mean_length: usize, out: &mut StreamingWriter) {
    let layout = round.entry_layout();
    let mut records = [PaddedBytes::EMPTY; RECORDS_PER_COPY];
    for entries in entries.chunks(RECORDS_PER_COPY) {
        let found = &mut records[..entries.len()];
        with_avx2_if_present(
            #[inline(always)]
            move || {
                // As locals, these stay in registers. In the closure they would be reloaded.
                let round = round;
                let layout = layout;
                for (record, &entry) in found.iter_mut().zip(entries) {
                    let (stretch, place) = round.find(layout.record(entry));
                    let end = stretch.bounds[place + 1];
                    *record = PaddedBytes::new(stretch.data, stretch.bounds[place], end);
                }
            },
        );
        out.extend::<false>(&records[..entries.len()], mean_length);
    }
}
