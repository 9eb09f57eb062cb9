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

/// Merges `slices`, none of them empty, into `out`. Earlier slices win ties. `room` grows to hold
/// the entries of a round.
pub fn interleave(slices: &[RecordSlice], room: &mut PooledBuffer, out: &mut [u8]) {
    let records: usize = slices.iter().map(RecordSlice::count).sum();
    let bytes: usize = slices.iter().map(|slice| slice.span().len()).sum();
    let in_order = |pair: &[RecordSlice]| pair[0].last_key().compare(pair[1].key(0), 0).is_le();
    if slices.windows(2).all(in_order) {
        return concatenate(slices, out);
    }
    let mut rounds = RoundSplitter::new(slices);
    let mut out = StreamingWriter::new(out);
    while let Some(round) = rounds.next() {
        room.reserve(round.room_bytes(), 0);
        let entries = round.sort(room.words_mut());
        copy_records(round, entries, bytes / records, &mut out);
    }
    out.finish();
}

fn concatenate(slices: &[RecordSlice], out: &mut [u8]) {
    let mut end = 0;
    for slice in slices {
        let bytes = &slice.data[slice.span()];
        out[end..][..bytes.len()].copy_from_slice(bytes);
        end += bytes.len();
    }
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
