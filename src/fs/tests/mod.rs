//! The filesystem with no mount: against a model, and on disks that fail.
//!
//! `SORTFS_THOROUGH=N` plays `N` sequences against the model, and puts each fault at every step
//! instead of at a sample of them.

mod caches;
mod damage;
mod durability;
mod fault_injection;
mod format;
mod harness;
mod hooked_storage;
mod live;
mod model;
mod salvage;
mod selections;
mod space;

use crate::error::Result;
use crate::testing::SeededRng;

const KIB: usize = 1 << 10;

/// The number in `SORTFS_THOROUGH`, if that is set.
fn thorough() -> Option<u64> {
    std::env::var("SORTFS_THOROUGH").ok().map(|count| count.parse().expect("a number"))
}

/// Exactly `length` bytes of random lines, of up to `longest` bytes each.
fn lines(random: &mut SeededRng, length: usize, longest: usize) -> Vec<u8> {
    let mut text = Vec::with_capacity(length);
    while text.len() < length {
        let line = random.below(longest).min(length - text.len() - 1);
        text.extend((0..line).map(|_| b"abcdefg,"[random.below(8)]));
        text.push(b'\n');
    }
    text
}

/// The lines of `text`, without their ends.
fn split(text: &[u8]) -> Vec<&[u8]> {
    let lines = text.split_inclusive(|&byte| byte == b'\n');
    lines.map(|line| line.strip_suffix(b"\n").unwrap_or(line)).collect()
}

fn join(lines: &[&[u8]]) -> Vec<u8> {
    lines.iter().flat_map(|line| line.iter().chain(b"\n")).copied().collect()
}

/// The lines of `text` in byte order, or its reverse.
fn sorted(text: &[u8], reverse: bool) -> Vec<u8> {
    let mut lines = split(text);
    lines.sort_by(|a, b| if reverse { b.cmp(a) } else { a.cmp(b) });
    join(&lines)
}

/// Like `assert_eq`, but names the first difference instead of printing megabytes.
#[track_caller]
fn assert_same(found: &[u8], expected: &[u8], what: &str) {
    if found != expected {
        let agreeing = found.iter().zip(expected).take_while(|(a, b)| a == b).count();
        let lengths = format!("{} bytes for {}", found.len(), expected.len());
        panic!("{what}: {lengths}, and the first {agreeing} agree");
    }
}

/// The errno of a failure, or `None` for a success.
fn errno<T>(result: Result<T>) -> Option<i32> {
    result.err().map(|error| error.errno())
}

/// Waits for work in the background to bring `condition` about.
#[track_caller]
fn wait_until(condition: impl Fn() -> bool) {
    let deadline = std::time::Instant::now() + std::time::Duration::from_secs(60);
    while !condition() {
        assert!(std::time::Instant::now() < deadline, "the condition never came about");
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
}

/// Prints what a test was doing, if that fails.
struct FailureContext(String);

impl Drop for FailureContext {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.0);
        }
    }
}
