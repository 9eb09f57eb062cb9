//! Blobs written over a set of stripes, and read back.

use std::sync::Arc;

use super::*;
use crate::memory::{BufferPool, MemoryBudget};
use crate::sys::storage::SystemStorage;

const BLOCK_BYTES: usize = 100_000;

fn two_stripes() -> Arc<StripeSet> {
    let stripe = |id| Stripe::temporary(Arc::new(SystemStorage), StripeId(id), "/dev/shm".as_ref());
    Arc::new(StripeSet::new(vec![(stripe(0).into(), 1.0), (stripe(1).into(), 1.0)]))
}

/// Writes a blob of `blocks` blocks, each full of its number counted from `first`.
fn write(stripes: &Arc<StripeSet>, pool: &Arc<BufferPool>, first: u8, blocks: usize) -> Blob {
    let length = blocks * BLOCK_BYTES;
    let mut buffer = pool.buffer(length);
    for (block, number) in buffer[..length].chunks_mut(BLOCK_BYTES).zip(first..) {
        block.fill(number);
    }
    stripes
        .write_and_wait(BlobSource::in_blocks(buffer.into(), 0..length, BLOCK_BYTES), pool)
        .unwrap()
}

#[test]
fn a_blob_is_spread_over_the_stripes_in_transfers_of_several_blocks() {
    let pool = MemoryBudget::unchecked(16 << 20).pool;
    let blob = write(&two_stripes(), &pool, 0, 32);
    assert_eq!(blob.extents.len(), 8);
    let on_the_first = (0..32).filter(|&block| blob.stripe(block).id == StripeId(0)).count();
    assert!((12..=20).contains(&on_the_first), "{on_the_first} of 32 blocks");
}

#[test]
fn disks_that_are_not_measured_yet_get_no_compression() {
    let pool = MemoryBudget::unchecked(16 << 20).pool;
    let blob = write(&two_stripes(), &pool, 0, 2);
    assert!(blob.blocks.iter().all(|block| block.stored_length == block.length));
}

#[test]
fn concatenated_blobs_keep_their_blocks_and_their_space() {
    let pool = MemoryBudget::unchecked(16 << 20).pool;
    let stripes = two_stripes();
    let blob = Blob::concatenate(vec![write(&stripes, &pool, 0, 9), write(&stripes, &pool, 9, 9)]);
    // This would overwrite any space that the parts had freed.
    let _later = write(&stripes, &pool, 100, 18);
    for number in 0..18 {
        let block = blob.read(number, &pool, &stripes.traffic).unwrap();
        assert!(*block == [number as u8; BLOCK_BYTES], "block {number}");
    }
}
