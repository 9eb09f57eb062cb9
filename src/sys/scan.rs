//! Finds every occurrence of a byte, 64 bytes at a step.

/// Writes the offset just past each `byte` in `data` to `ends`, until either runs out, and
/// returns how many it wrote.
pub fn ends_of(byte: u8, data: &[u8], ends: &mut [u32]) -> usize {
    let found = memchr::memchr_iter(byte, data).zip(ends);
    found.map(|(at, end)| *end = at as u32 + 1).count()
}
