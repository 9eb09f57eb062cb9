//! The limits that `ulimit -v` and `ulimit -d` put on the memory that this process maps.
//!
//! Batch schedulers set them. They count address space whether or not it is touched, so a thread's
//! whole stack counts, and under `-v` so do the 64 MiB that each malloc arena reserves.

use super::process;

/// One of the two limits, and how much of it is taken.
#[derive(Clone, Copy, Debug)]
pub struct AddressLimit {
    /// The option of `ulimit` that sets the limit.
    pub ulimit_option: &'static str,
    /// The limit, in bytes.
    pub limit: u64,
    /// The bytes that count towards the limit now.
    pub used: u64,
}

impl AddressLimit {
    /// The bytes that can still be mapped.
    pub fn room(self) -> u64 {
        self.limit.saturating_sub(self.used)
    }
}

/// The limit that leaves less room, if either is set.
pub fn tightest_limit() -> Option<AddressLimit> {
    let read = |resource, ulimit_option, usage_field| {
        let mut limits = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: 0 };
        // SAFETY: the pointer is to a live value of the right type.
        unsafe { libc::getrlimit(resource, &mut limits) };
        (limits.rlim_cur != libc::RLIM_INFINITY).then(|| AddressLimit {
            ulimit_option,
            limit: limits.rlim_cur,
            used: process::own_memory(usage_field).unwrap_or(0) as u64,
        })
    };
    let limits = [read(libc::RLIMIT_AS, "-v", "VmSize:"), read(libc::RLIMIT_DATA, "-d", "VmData:")];
    limits.into_iter().flatten().min_by_key(|limit| limit.room())
}

/// The most malloc arenas that glibc should make, so that they reserve a sixteenth of any limit.
pub fn affordable_malloc_arenas() -> usize {
    const ARENA_BYTES: u64 = 64 << 20;
    // The first arena is the ordinary heap, which reserves nothing.
    tightest_limit().map_or(usize::MAX, |it| 1 + (it.limit / 16 / ARENA_BYTES) as usize)
}
