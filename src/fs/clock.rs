//! The wall clock, in the unit of file times.

use std::time::{Duration, SystemTime};

/// The time in nanoseconds since 1970.
pub fn now() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_nanos() as i64)
}

/// How far a file time is from now. A time may lie ahead, if it was rounded up or comes from a
/// server's clock.
pub fn distance_from_now(time: i64) -> Duration {
    Duration::from_nanos(now().abs_diff(time))
}
