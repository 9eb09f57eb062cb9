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
mod gnu;
pub mod json;
mod json_key;
mod number_format;
mod rule;
mod simple_rows;
mod text;
pub mod wording;

pub use binary::{BinaryCodec, BinaryFraming, BinaryKey, LengthPrefix};
pub use codec::{KeyLocation, RecordCodec};
pub use encoding::TextEncoding;
pub use framing::{LineEnd, TextFraming};
pub use gnu::GnuCodec;
pub use number_format::{DecimalMark, DecimalMarkEvidence, NumberFormat};
pub use rule::{ByteRange, FieldValue, KeyRule, KeyType};
pub use text::{DecodeBuffers, FieldSelector, TextCodec, TextKey, TextOrder};
