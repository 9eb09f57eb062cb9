//! The three outcomes of looking at the head of a file.

use super::file_layout::FileLayout;
use super::survey::KeySurvey;

/// What the head of a file tells.
#[allow(clippy::large_enum_variant, reason = "one is made for each file, and none is kept")]
pub enum LayoutDetection {
    Complete(FileLayout),
    /// The rows that stay on top do not fit in the head. Call again with twice as many bytes.
    NeedsLongerHead,
    /// Later records must settle how a key is read.
    NeedsSurvey(KeySurvey),
}
