//! Records: where each one ends, where its fields are, and what its key is.
//!
//! The engine sees a format only as a [`RecordCodec`]. [`TextCodec`] serves lines, CSV, TSV and
//! JSON Lines, [`GnuCodec`] lines under GNU sort's options, and [`BinaryCodec`] fixed and
//! length-prefixed records. No codec guesses: `layout` settles what must be detected about a file
//! before it makes the file's codec. Comments, records of several lines and JSON arrays wrap one of
//! these codecs, in [`grouping`], and so does a footer, in [`FooterCodec`].
//!
//! A text record becomes a key in three steps. [`TextFraming`] finds the record's end, a
//! [`FieldSelector`] finds each field through `cells` or `json`, and a [`KeyRule`] encodes the
//! field's value by its [`KeyType`], with the encoders of `key`.

mod binary;
pub mod cells;
mod codec;
mod column_span;
mod count_format;
mod encoding;
mod field;
mod footer;
mod framing;
mod gnu;
pub mod grouping;
pub mod json;
mod json_key;
mod key_range;
mod key_schema;
mod key_type;
mod marks;
mod number_format;
mod rule;
mod simple_rows;
mod stray_quotes;
mod text;
mod text_order;
mod typed_value;
mod value_faults;
mod whole_row;
pub mod wording;

pub use binary::{BinaryCodec, BinaryFraming, BinaryKey, LengthPrefix, hexadecimal};
pub use codec::{BadRecord, KeyLocation, MarkedRecord, RecordCodec, each_record};
pub use column_span::ColumnSpan;
pub use count_format::{COUNT_NAME, CountFormat, CountStyle};
pub use encoding::TextEncoding;
pub use field::{ByteRange, FieldSelector, FieldValue};
pub use footer::{FooterCodec, FooterRows};
pub use framing::{LineEnd, TextFraming};
pub use gnu::GnuCodec;
pub use key_range::KeyRange;
pub use key_schema::KeySchema;
pub use key_type::KeyType;
pub use number_format::{DecimalMark, DecimalMarkEvidence, NumberFormat};
pub use rule::KeyRule;
pub use text::{DecodeBuffers, TextCodec};
pub use text_order::{TextKey, TextOrder};
