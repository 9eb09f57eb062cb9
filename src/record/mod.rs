//! Records: where they end, and the fields inside them.
//!
//! [`TextCodec`] serves lines, CSV, TSV and JSON Lines, and [`BinaryCodec`] fixed and
//! length-prefixed records. Neither guesses: what must be detected about a file is settled before
//! its codec is made.

mod binary;
pub mod cells;
mod codec;
mod encoding;
mod framing;
pub mod json;
mod json_key;
mod numerals;
mod rule;
mod text;
mod tidy;
pub mod wording;

pub use binary::{BinaryCodec, BinaryKey, Prefix, Shape};
pub use codec::{Codec, KeyPlace};
pub use encoding::Encoding;
pub use framing::{Framing, LineEnd};
pub use numerals::{Mark, MarkClue, Numerals};
pub use rule::{Kind, Rule, Span, Value};
pub use text::{Order, Place, Scratch, TextCodec, TextKey};
