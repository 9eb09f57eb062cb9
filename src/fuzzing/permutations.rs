//! Restoring an input from a run and its permutation, which is written here as `docs/format.md`
//! describes it.

use std::sync::{Arc, LazyLock};

use crate::error::Result;
use crate::memory::MemoryBudget;
use crate::sort::permutation::{PermutationLayout, StoredPermutation};
use crate::stripe::{BlobSource, Stripe, StripeId, StripeSet};
use crate::sys::storage::SystemStorage;

static BUDGET: LazyLock<MemoryBudget> = LazyLock::new(|| MemoryBudget::unchecked(64 << 20));

static STRIPES: LazyLock<Arc<StripeSet>> = LazyLock::new(|| {
    let stripe = Stripe::temporary(Arc::new(SystemStorage), StripeId(0), &std::env::temp_dir());
    Arc::new(StripeSet::new(vec![(Arc::new(stripe), 1.0)]))
});

/// Checks that a window of some lines is restored, and that arbitrary entries give a result or an
/// error. The first three bytes choose the layout and the window.
pub fn permutations(input: &[u8]) {
    let [width, offset, length, data @ ..] = input else { return };
    if data.len() < 2 || data.len() > usize::from(u16::MAX) {
        return;
    }
    let origin = |record: &[u8]| record.as_ptr().addr() - data.as_ptr().addr();
    let mut run: Vec<_> = data.split_inclusive(|&byte| byte == b'\n').collect();
    run.sort();
    let layout = PermutationLayout { width: 2 + width % 3, length: 0 };
    let mut entries = Vec::new();
    for record in &run {
        entries.extend_from_slice(&origin(record).to_le_bytes()[..usize::from(layout.width)]);
        let mut rest = record.len();
        while rest >= 0x80 {
            entries.push(rest as u8 | 0x80);
            rest >>= 7;
        }
        entries.push(rest as u8);
    }
    let blocks: Vec<_> = run.chunks(3).map(<[_]>::concat).collect();
    let start = usize::from(*offset) % data.len();
    let mut window = vec![0; (usize::from(*length) + 1).min(data.len() - start)];
    restore(layout, &entries, &blocks, start, &mut window).expect("a sound permutation");
    assert_eq!(window, data[start..][..window.len()]);

    // These are all the widths that a segment's description may give.
    let layout = PermutationLayout { width: 1 + width % 4, length: u32::from(width / 4) };
    let _ = restore(layout, data, &blocks, start, &mut window);
}

fn restore(
    layout: PermutationLayout,
    entries: &[u8],
    blocks: &[Vec<u8>],
    start: usize,
    window: &mut [u8],
) -> Result<()> {
    let pool = &BUDGET.pool;
    let mut buffer = pool.buffer(entries.len());
    buffer[..entries.len()].copy_from_slice(entries);
    let source = BlobSource::in_blocks(buffer.into(), 0..entries.len(), entries.len());
    let blob = STRIPES.write_and_wait(source, pool).expect("room in the temporary directory");
    let permutation = StoredPermutation { layout, blob: blob.into() };
    let blocks = blocks.iter().map(|block| Ok(&block[..]));
    permutation.restore(blocks, start, window, pool, &STRIPES.traffic)
}
