//! The in-memory sort against the standard library's stable sort, on keys that are made to tie.

use super::{EntryLayout, KeyPrefixes, sort_stretches};
use crate::key::gnu::GnuOrdering;
use crate::memory::MemoryBudget;
use crate::record::GnuCodec;
use crate::sort::batch::{BatchSize, RecordBatch, RecordSlice};
use crate::testing::SeededRng;

/// Keys that branch off earlier keys at any depth. So they tie for any length, end at every place
/// in an entry, repeat, and differ in nothing but zeros at their end.
fn branching_keys(rng: &mut SeededRng, count: usize, longest_branch: usize) -> Vec<Vec<u8>> {
    let alphabet =
        [&[0, 0, 0, 1][..], &[0xFF, 0xFE], b"\0\x7F\x80\xFFabcdefghijklmno"][rng.below(3)];
    let trunks = 1 + rng.below(count);
    let mut keys = vec![vec![alphabet[0]; rng.below(70)]];
    while keys.len() < count {
        let mut key = keys[rng.below(keys.len().min(trunks))].clone();
        key.truncate(key.len().saturating_sub(rng.below(longest_branch)));
        key.extend((0..rng.below(longest_branch)).map(|_| alphabet[rng.below(alphabet.len())]));
        keys.push(key);
    }
    keys
}

#[test]
fn keys_that_tie_at_any_depth_sort_stably() {
    let mut rng = SeededRng(0);
    let pool = &MemoryBudget::unchecked(64 << 20).pool;
    let codec = GnuCodec::shared(&GnuOrdering::default());
    for case in 0..400 {
        let count = 1 + rng.below([40, 300, 300, 6000][case % 4]);
        let keys = branching_keys(&mut rng, count, [1, 2, 4, 12, 60][case % 5]);
        let mut expected = Vec::from_iter(0..count);
        expected.sort_by_key(|&record| &keys[record]);

        let lines = Vec::from_iter(keys.iter().flat_map(|key| key.iter().chain(b"\n")).copied());
        let mut data = pool.buffer(lines.len());
        data[..lines.len()].copy_from_slice(&lines);
        let mut prefixes = KeyPrefixes::new(0, pool);
        let framed = |records: RecordSlice| prefixes.note(records);
        let size = BatchSize::default();
        let (batch, _) =
            RecordBatch::parse(&*codec, pool, data.into(), 0..lines.len(), size, |_| false, framed);
        let records = batch.records();
        let order = |entries: &[u64], layout: EntryLayout| {
            Vec::from_iter(entries.iter().map(|&entry| layout.record(entry)))
        };

        let entries = prefixes.sort(records, None, &mut vec![0; count]);
        assert!(order(entries, EntryLayout::new(count)) == expected, "case {case}, as a segment");

        // Wider numbers leave an entry fewer key bytes.
        let layout = EntryLayout::new(count << rng.below(24));
        let entries = &mut vec![0; count];
        let spare = &mut vec![0; count];
        sort_stretches(records, [(records, 0)].into_iter(), layout, 0, entries, spare);
        assert!(order(entries, layout) == expected, "case {case}, as a round");
    }
}
