//! Records that are not simply the rows of a file: several lines, JSON values, and comments.
//!
//! A [`RecordGrouping`] says where such records end, and which part of each holds its keys.
//! [`GroupedCodec`] joins a grouping to the codec of any order, so no order needs to know of
//! groupings. A file that needs no grouping gets no wrapper, and pays nothing.

mod codec;
mod comments;
mod json;
mod lines;
mod pattern;

pub use codec::{GroupedCodec, RecordGrouping};
pub use comments::CommentMarks;
pub use json::{JsonArrayGrouping, JsonValueGrouping};
pub use lines::{LineGrouping, RecordLines};
pub use pattern::LinePattern;
