//! Whether an open file goes through the kernel's page cache.
//!
//! Without the cache every call is a round trip to the daemon, which is fastest for calls of a
//! megabyte and twenty times slower for the 4 KiB of `awk` or stdio. The choice must be made at
//! `open`, before any call is seen. So programs that are known to make large calls bypass the
//! cache, and all others use it. Either way the bytes are the same.
//!
//! The kernel does not update a file's time for a write that bypasses its write-back cache. So
//! writes bypass the cache only in a file that was just created or truncated, which sets the time.

use crate::fs::AccessMode;
use crate::manifest::parse_size;
use crate::sys::process::ProcEntry;

/// Programs that size their calls by `st_blksize`, or make large ones anyway.
const BULK_PROGRAMS: [&str; 6] = ["cat", "cp", "mv", "install", "pv", "rsync"];

/// Calls of this size are faster without the cache.
const LARGE_CALL_BYTES: u64 = 64 << 10;

/// The mount option `io`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum IoMode {
    /// Choose for each `open`.
    #[default]
    Auto,
    /// Never use the page cache.
    Direct,
    /// Always use the page cache.
    Cached,
}

impl IoMode {
    /// Whether a file that the thread `pid` opens bypasses the cache.
    pub fn is_direct(self, pid: u32, access: AccessMode, is_write_only: bool) -> bool {
        if self != Self::Auto {
            return self == Self::Direct;
        }
        let command_line = ProcEntry::of(pid).and_then(|caller| caller.command_line());
        command_line
            .is_some_and(|command_line| makes_large_calls(&command_line, access, is_write_only))
    }
}

/// Judges a program by its command line, whose words end in NULs.
fn makes_large_calls(command_line: &str, access: AccessMode, is_write_only: bool) -> bool {
    let writes_existing_file = access == AccessMode::Write;
    let mut words = command_line.split('\0');
    let program = words.next().and_then(|path| path.rsplit('/').next()).unwrap_or_default();
    match program {
        // These two change a file without truncating it, so only the cache would update its time.
        "rsync" if writes_existing_file => false,
        "dd" if writes_existing_file && command_line.contains("notrunc") => false,
        "dd" => {
            let direction = if access == AccessMode::Read { 'i' } else { 'o' };
            words
                .filter_map(|word| word.strip_prefix(direction).unwrap_or(word).strip_prefix("bs="))
                .any(|size| parse_size(size).is_ok_and(|size| size >= LARGE_CALL_BYTES))
        }
        // Python buffers writes by `st_blksize`, but reads text 8 KiB at a time. A file that it can
        // read too may be a database, with small calls or a mapping.
        _ if program.starts_with("python") => access == AccessMode::Create && is_write_only,
        _ => BULK_PROGRAMS.contains(&program),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_programs_known_to_make_large_calls_bypass_the_cache() {
        let commands =
            ["/bin/cp\0a\0", "awk\0cat\0", "dd\0bs=4k\0", "dd\0bs=1M\0", "dd\0ibs=1M\0", ""];
        let judged = |access| commands.map(|command| makes_large_calls(command, access, false));
        assert_eq!(judged(AccessMode::Read), [true, false, false, true, true, false]);
        assert_eq!(judged(AccessMode::Write), [true, false, false, true, false, false]);
    }

    #[test]
    fn python_bypasses_the_cache_only_to_write_a_new_file() {
        let judge =
            |access, is_write_only| makes_large_calls("python3.11\0a.py\0", access, is_write_only);
        assert!(judge(AccessMode::Create, true));
        assert!(!judge(AccessMode::Create, false));
        assert!(!judge(AccessMode::Write, true));
        assert!(!judge(AccessMode::Read, false));
    }
}
