//! Measures how fast a disk takes writes.
//!
//! The time of one write says little, since it may have waited for others. So the bytes of all
//! writes are divided by the time in which at least one was under way.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A shorter write tells more of the disk's latency than of its speed.
const MIN_TIMED_WRITE_BYTES: usize = 64 << 10;

/// The speed is known after this much time or this many bytes, so that one hiccup decides nothing.
const MIN_BUSY_TIME: Duration = Duration::from_millis(250);
const MIN_BYTES: u64 = 32 << 20;

/// Whenever the measured time passes this, all that was measured so far counts half.
const MEMORY: Duration = Duration::from_secs(2);

/// The speed of the writes that go through it.
#[derive(Default)]
pub struct WriteMeter(Mutex<MeterState>);

#[derive(Default)]
struct MeterState {
    in_flight: usize,
    /// When `in_flight` last changed, unless it is 0.
    busy_since: Option<Instant>,
    busy_time: Duration,
    bytes: u64,
}

impl MeterState {
    fn begin(&mut self, now: Instant) {
        self.in_flight += 1;
        self.busy_since.get_or_insert(now);
    }

    fn end(&mut self, now: Instant, bytes: usize) {
        self.in_flight -= 1;
        self.busy_time += self.busy_since.map_or(Duration::ZERO, |since| now - since);
        self.busy_since = (self.in_flight > 0).then_some(now);
        self.bytes += bytes as u64;
        if self.busy_time > MEMORY {
            self.busy_time /= 2;
            self.bytes /= 2;
        }
    }

    fn speed(&self) -> Option<u64> {
        let is_known = self.busy_time >= MIN_BUSY_TIME || self.bytes >= MIN_BYTES;
        is_known.then(|| (self.bytes as f64 / self.busy_time.as_secs_f64()) as u64)
    }
}

/// A write that is under way. It counts when this is dropped.
pub struct TimedWrite<'a> {
    meter: &'a WriteMeter,
    bytes: usize,
}

impl WriteMeter {
    /// Times a write of `bytes`, unless it is too short to tell anything.
    pub fn time(&self, bytes: usize) -> Option<TimedWrite<'_>> {
        (bytes >= MIN_TIMED_WRITE_BYTES).then(|| {
            self.0.lock().begin(Instant::now());
            TimedWrite { meter: self, bytes }
        })
    }

    /// The bytes a second, once that is known.
    pub fn speed(&self) -> Option<u64> {
        self.0.lock().speed()
    }

    /// Whether a timed write is under way.
    pub fn is_busy(&self) -> bool {
        self.0.lock().in_flight > 0
    }
}

impl Drop for TimedWrite<'_> {
    fn drop(&mut self) {
        self.meter.0.lock().end(Instant::now(), self.bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn overlapping_writes_count_their_time_once_and_idle_time_not_at_all() {
        let start = Instant::now();
        let at = |milliseconds| start + Duration::from_millis(milliseconds);
        let mut meter = MeterState::default();
        meter.begin(at(0));
        meter.begin(at(10));
        meter.end(at(50), 1_000_000);
        assert_eq!(meter.speed(), None);
        meter.end(at(250), 1_000_000);
        meter.begin(at(5000));
        meter.end(at(5250), 1_000_000);
        assert_eq!(meter.speed(), Some(6_000_000));
    }
}
