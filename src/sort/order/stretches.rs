//! Sorts records that lie in several stretches, as those of one round of the merge do.

use super::entry::{EntryLayout, NumberedRecords};
use super::ties::EntrySorter;
use crate::sort::batch::RecordSlice;
use crate::sys::machine::with_avx2_if_present;

/// Fills `entries` with one for each of the `records`, whose keys agree before `depth`, and sorts
/// them. `stretches` gives all the records by rising number, each stretch with the number of its
/// first record. `spare` is as long as `entries`.
#[inline(never)]
pub fn sort_stretches<'a>(
    records: impl NumberedRecords,
    stretches: impl Iterator<Item = (RecordSlice<'a>, u64)>,
    layout: EntryLayout,
    depth: usize,
    entries: &mut [u64],
    spare: &mut [u64],
) {
    with_avx2_if_present(
        #[inline(always)]
        || {
            let mut filled = 0;
            for (stretch, first_number) in stretches {
                let slots = entries[filled..][..stretch.count()].iter_mut();
                let slots = slots.zip(first_number as usize..);
                filled += stretch.count();
                if let Some(words) = stretch.key_words().filter(|_| depth < 8) {
                    for ((entry, record), word) in slots.zip(words) {
                        *entry = layout.entry(
                            u64::from_be_bytes(*word) << (8 * depth),
                            8 - depth,
                            record,
                        );
                    }
                    continue;
                }
                for ((entry, record), key) in slots.zip(stretch.keys()) {
                    *entry = layout.entry(key.word(depth), key.length() - depth, record);
                }
            }
            EntrySorter::new(records, layout).sort(entries, spare, depth);
        },
    );
}
