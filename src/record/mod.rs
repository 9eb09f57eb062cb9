//! Records: where they end, and the fields inside them.

mod codec;

pub use codec::{Codec, KeyPlace};
