//! Samples a large share from a few thousand short reads, and not from a read of all of it.
//!
//! The share is divided into equal strata, and a window is read at a random place in each. That
//! needs records whose ends can be found from anywhere: under `unique` a splitter must be a true
//! record, or the records that seem to repeat it would be dropped.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use super::input::RankInput;
use crate::record::RecordCodec;
use crate::sort::partition;
use crate::sort::splitters::KeySample;
use crate::stripe::scramble;

/// Even if the keys in each window are all alike, so many leave a part an error of two percent.
const WINDOWS: u64 = 4096;

/// A window is a sixteenth of its stratum, within these bounds.
const SHORTEST_WINDOW: u64 = 4 << 10;
const LONGEST_WINDOW: u64 = 32 << 10;

/// The windows to read from some bytes of a file.
pub struct ProbePlan {
    range: Range<u64>,
    /// Each window begins at a multiple of this from the start of the range.
    alignment: u64,
    stratum_bytes: u64,
    window_bytes: u64,
}

impl ProbePlan {
    /// The plan for `range`, which begins with a record. `None` if windows would cover over half.
    pub fn new(range: Range<u64>, alignment: u64) -> Option<Self> {
        let stratum_bytes = range.end.saturating_sub(range.start) / WINDOWS;
        let window_bytes = (stratum_bytes / 16).clamp(SHORTEST_WINDOW, LONGEST_WINDOW);
        let plan = Self { range, alignment, stratum_bytes, window_bytes };
        (stratum_bytes >= 2 * window_bytes).then_some(plan)
    }

    /// The bytes of all windows.
    pub fn bytes(&self) -> u64 {
        WINDOWS * self.window_bytes
    }

    /// Passes the whole records of each window through `sample`. Returns false if a read failed, or
    /// if the records are too long for windows to show them fairly.
    pub fn sample(
        &self,
        input: &RankInput,
        codec: &dyn RecordCodec,
        sample: &mut KeySample,
    ) -> bool {
        let Ok(file) = File::open(&input.path) else { return false };
        let mut window = vec![0; self.window_bytes as usize];
        let mut sampled_bytes = 0;
        for stratum in 0..WINDOWS {
            let start = self.window_start(stratum);
            if file.read_exact_at(&mut window, start).is_err() {
                return false;
            }
            // What precedes the first record end may be only the end of a record.
            let mut first_end = [0];
            if codec.frame(&window, &mut first_end) == 0 {
                continue;
            }
            let rest = &window[first_end[0] as usize..];
            let records = &rest[..codec.whole_records_len(rest)];
            let position = |at| input.position(start + u64::from(first_end[0]) + at as u64);
            partition::sample_records(codec, records, position, sample);
            sampled_bytes += records.len() as u64;
        }
        // The records that a window cuts are missed, and those are mostly the longer ones.
        let is_fair = sampled_bytes >= self.bytes() / 8 * 7;
        if is_fair {
            sample.stand_for(self.range.end - self.range.start);
        }
        is_fair
    }

    fn window_start(&self, stratum: u64) -> u64 {
        let within = scramble(stratum) % (self.stratum_bytes - self.window_bytes);
        let offset = stratum * self.stratum_bytes + within;
        self.range.start + offset - offset % self.alignment
    }
}
