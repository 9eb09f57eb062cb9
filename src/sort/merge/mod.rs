//! The lazy merge: any stretch of the sorted order, made when it is asked for.
//!
//! From the disks up:
//!
//! | file | job |
//! |---|---|
//! | `units` | Divides each chain into *units*: the consecutive blocks that are read at once. |
//! | `use_order` | Predicts from the fences in which order units are needed, and where a seek starts. |
//! | `schedule`, `prefetcher` | Read units before they are needed. |
//! | `window`, `cursor` | Cut the next *piece* of the merged order out of all chains. |
//! | `rounds`, `interleave` | Merge a piece, in *rounds* that fit a core's cache. |
//! | `aggregate`, `group_writer` | Merge a piece into key groups, and join those that span pieces. |
//! | `stream` | Merges pieces on several threads, and hands them over in order. |
//! | `multiway` | The merge as its users see it. |

mod aggregate;
mod cursor;
mod group_writer;
mod interleave;
mod multiway;
mod piece;
mod prefetcher;
mod rounds;
mod schedule;
mod stream;
mod units;
mod use_order;
mod window;

pub use multiway::{MergeLease, MultiwayMerge};
pub use piece::MergedPiece;
pub use rounds::{MergeRound, RoundSplitter};
pub use stream::PieceStream;
