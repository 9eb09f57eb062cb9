//! What becomes of segments, and the channel on which their builder learns it.

use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender, TryRecvError};

use crate::error::{RecordFault, SortfsError};
use crate::sort::permutation::StoredPermutation;
use crate::sort::run::SortedRun;
use crate::stripe::Blob;

/// A stretch of the input that run formation has finished with: usually one segment, but part of
/// one if its memory fell short, and several if they were merged as a group.
pub struct BuiltSegment {
    /// Where the stretch lies in the input.
    pub offset: u64,
    /// Its length there.
    pub length: usize,
    /// The number of its records.
    pub records: u64,
    /// The number of its line ends, in a text format.
    pub lines: Option<u64>,
    /// What has become of its bytes.
    pub contents: SegmentContents,
}

/// The forms that the bytes of a segment take.
pub enum SegmentContents {
    /// Stored as written.
    Plain(Arc<Blob>),
    /// A run. One that is the only copy has a permutation, unless it was in order.
    Sorted(Arc<SortedRun>, Option<StoredPermutation>),
    /// None of its records is needed.
    Dropped,
}

/// Why run formation cannot go on.
pub enum SegmentFailure {
    /// A record cannot be keyed.
    BadRecord {
        /// Where the record begins in the input.
        offset: u64,
        /// The line ends between the segments reported so far and the record.
        lines: Option<u64>,
        fault: RecordFault,
    },
    /// Something else failed.
    Failed(SortfsError),
}

pub type SegmentResult = Result<BuiltSegment, SegmentFailure>;

enum SegmentMessage {
    Result(SegmentResult),
    /// Tells a segment that is finished from one whose thread has died.
    Finished,
}

/// The sending end of one segment's channel.
#[derive(Clone)]
pub struct SegmentReporter(Sender<SegmentMessage>);

/// The receiving end.
pub struct SegmentReports(Receiver<SegmentMessage>);

/// What a segment's channel has to tell.
pub enum NextReport {
    Result(SegmentResult),
    NotYet,
    Finished,
}

/// A channel for the results of one segment.
pub fn segment_channel() -> (SegmentReporter, SegmentReports) {
    let (sender, receiver) = crossbeam_channel::unbounded();
    (SegmentReporter(sender), SegmentReports(receiver))
}

impl SegmentReporter {
    /// Sends a result. If the builder has gone, the result is dropped, which frees its blocks.
    pub fn report(&self, result: SegmentResult) {
        let _ = self.0.send(SegmentMessage::Result(result));
    }

    /// Says that no more results follow.
    pub fn finish(self) {
        let _ = self.0.send(SegmentMessage::Finished);
    }
}

impl SegmentReports {
    /// The next report. With `wait`, that is never [`NextReport::NotYet`].
    pub fn next(&mut self, wait: bool) -> NextReport {
        let message = match wait {
            true => self.0.recv().map_err(|_| TryRecvError::Disconnected),
            false => self.0.try_recv(),
        };
        match message {
            Ok(SegmentMessage::Result(result)) => NextReport::Result(result),
            Ok(SegmentMessage::Finished) => NextReport::Finished,
            Err(TryRecvError::Empty) => NextReport::NotYet,
            Err(TryRecvError::Disconnected) => {
                // The failure is told once.
                let (reporter, finished) = segment_channel();
                reporter.finish();
                *self = finished;
                let error = SortfsError::Internal("a sort was abandoned".into());
                NextReport::Result(Err(SegmentFailure::Failed(error)))
            }
        }
    }
}
