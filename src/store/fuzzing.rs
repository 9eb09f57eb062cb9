//! The fuzz target for segment descriptions, and the run indexes inside them.

use std::sync::{Arc, LazyLock};

use super::description::{decode, encode};
use crate::stripe::{Blob, Stripe, StripeId, checksum};
use crate::sys::storage::SystemStorage;

/// The one stripe that descriptions may name. It is never opened.
static STRIPE: LazyLock<Arc<Stripe>> = LazyLock::new(|| {
    Arc::new(Stripe::temporary(Arc::new(SystemStorage), StripeId(0), &std::env::temp_dir()))
});

/// Checks that a description with this `body` and a right checksum is refused, or else is safe to
/// read by, survives being written again, and is refused once a bit of it flips.
pub fn fuzz_description(body: &[u8]) {
    let read = |description: &[u8]| {
        decode(Default::default(), description, &|id| (id == STRIPE.id).then(|| STRIPE.clone()))
    };
    let Some(segment) = read(&[body, &checksum(body).to_le_bytes()].concat()) else { return };
    check_blob(&segment.blob);
    if let Some(order) = &segment.order {
        let index = &order.run.index;
        assert_eq!(index.blocks(), segment.blob.blocks.len());
        assert_eq!(index.total().bytes, segment.length);
        for block in 0..index.blocks() {
            let size = index.size_of(block..block + 1);
            assert!((1..=size.bytes).contains(&size.records), "{size:?}");
        }
        if let Some(permutation) = &order.permutation {
            assert!((1..=4).contains(&permutation.layout.width));
            check_blob(&permutation.blob);
        }
    }

    let mut written = encode(&segment);
    assert_eq!(encode(&read(&written).expect("its own description")), written);
    let bit = checksum(body) as usize % (8 * written.len());
    written[bit / 8] ^= 1 << (bit % 8);
    assert!(read(&written).is_none(), "a flipped bit goes unnoticed");
}

/// Every block must lie within its extent.
fn check_blob(blob: &Blob) {
    for block in &blob.blocks {
        let extent = &blob.extents[block.extent as usize].range;
        let end = extent.start + u64::from(block.start) + u64::from(block.stored_length);
        assert!(end <= extent.end, "{block:?} is not within {extent:?}");
    }
}
