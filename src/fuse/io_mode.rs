//! Whether an open file goes through the kernel's page cache.
//!
//! Without the cache every call is a round trip to the daemon, which is fastest for calls of a
//! megabyte and twenty times slower for the 4 KiB of `awk` or stdio. The choice must be made at
//! `open`, before any call is seen. So programs that are known to make large calls bypass the
//! cache, and all others use it. Either way the bytes are the same.
//!
//! The kernel does not move a file's time on for a write that bypasses its write-back cache. So
//! only a file that is made or truncated, which does move it, is written that way.

use crate::fs::AccessMode;
use crate::manifest::parse_size;

/// Programs that size their calls by `st_blksize`, or make large ones anyway.
const BULK: [&str; 6] = ["cat", "cp", "mv", "install", "pv", "rsync"];

/// Calls of this size are faster without the cache.
const LARGE_CALL: u64 = 64 << 10;

/// The mount option `io`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum IoMode {
    /// Choose for each `open`.
    #[default]
    Auto,
    /// Never use the page cache.
    Direct,
    /// Always use it.
    Cached,
}

impl IoMode {
    /// Whether a file that the thread `pid` opens bypasses the cache.
    pub fn is_direct(self, pid: u32, access: AccessMode) -> bool {
        if self != Self::Auto {
            return self == Self::Direct;
        }
        let command = std::fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default();
        makes_large_calls(&String::from_utf8_lossy(&command), access)
    }
}

/// Judges by a command line whose words end in NULs.
fn makes_large_calls(command: &str, access: AccessMode) -> bool {
    let (writing, existing) = (access != AccessMode::Read, access == AccessMode::Write);
    let mut words = command.split('\0');
    match words.next().and_then(|path| path.rsplit('/').next()).unwrap_or_default() {
        "rsync" if existing => false,
        "dd" if existing && command.contains("notrunc") => false,
        "dd" => words.any(|word| {
            let size = word
                .strip_prefix(if writing { 'o' } else { 'i' })
                .unwrap_or(word)
                .strip_prefix("bs=");
            size.is_some_and(|size| parse_size(size).is_ok_and(|size| size >= LARGE_CALL))
        }),
        program => BULK.contains(&program),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_programs_known_to_make_large_calls_bypass_the_cache() {
        let commands =
            ["/bin/cp\0a\0", "awk\0cat\0", "dd\0bs=4k\0", "dd\0bs=1M\0", "dd\0ibs=1M\0", ""];
        let judged = |access| commands.map(|command| makes_large_calls(command, access));
        assert_eq!(judged(AccessMode::Read), [true, false, false, true, true, false]);
        assert_eq!(judged(AccessMode::Write), [true, false, false, true, false, false]);
    }
}
