//! Works out what a specification means for one file: where its records begin, and their codec.
//!
//! [`detect()`] sees only a head of fixed length, so its answer depends neither on how the file was
//! written nor on the memory budget. Where the head leaves a real doubt, such as whether
//! `03/04/2024` is in March, it returns a [`KeySurvey`] that reads on until a record settles the
//! doubt. A guess that could be wrong always gets a warning.
//!
//! `detect.rs` chooses the format. `text.rs` lists the steps for text, and `declared.rs` serves the
//! formats about which nothing is guessed.

mod columns;
mod comments;
mod compatibility;
mod counts;
mod date_fields;
mod declared;
mod delimiter;
mod detect;
mod detection;
mod dialect;
mod encoding;
mod file_layout;
mod first_records;
mod head;
mod header;
mod header_rows;
mod json_paths;
mod json_shape;
mod key_evidence;
mod misplaced;
mod new_year;
mod sample;
mod sampled_text;
mod structure;
mod survey;
#[cfg(test)]
mod tests;
mod text;
mod text_keys;
mod top;

pub use detect::{detect, format_of};
pub use detection::LayoutDetection;
pub use file_layout::FileLayout;
pub use head::{HEAD_BYTES, max_head_bytes};
pub use misplaced::TAIL_BYTES;
pub use survey::KeySurvey;
