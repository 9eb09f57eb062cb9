//! Turns TOML manifests and GNU sort's options into a checked sort specification.
//!
//! A [`Manifest`] is one file, and holds only what that file says. A [`SortSpec`] combines all the
//! manifests that govern a view. Checks that need the input, such as whether a column exists, come
//! later, in `layout`.
//!
//! A new setting gets a field and a name in `file.rs`, a parser in `parse.rs`, and a field in
//! `spec.rs`.

mod file;
mod groups;
mod keys;
mod number_marks;
pub mod options;
mod order;
mod parse;
mod settings;
mod size;
mod spec;
#[cfg(test)]
mod tests;
mod value;

pub use file::{MAX_MANIFEST_BYTES, Manifest};
pub use keys::{KeyField, KeySetting};
pub use order::OrderSetting;
pub use settings::{HeaderSetting, LinkRecheck, RecordFormat};
pub use size::parse_size;
pub use spec::SortSpec;
