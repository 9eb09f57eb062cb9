//! Finds out what the processor offers, and tunes the scheduler and the allocator for sorting.

use std::sync::OnceLock;

/// The size in bytes of one core's second-level cache, or a common size if Linux does not say.
pub fn l2_cache_bytes() -> usize {
    static SIZE: OnceLock<usize> = OnceLock::new();
    *SIZE.get_or_init(|| {
        let text = std::fs::read_to_string("/sys/devices/system/cpu/cpu0/cache/index2/size");
        let kib = text.ok().and_then(|text| text.trim().strip_suffix('K')?.parse::<usize>().ok());
        kib.unwrap_or(512).clamp(128, 4096) << 10
    })
}

/// The number of cores that this process may use.
pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// Lets any thread that wakes take the core from the calling thread at once, at no cost to the
/// calling thread's share of the processor.
///
/// The program that writes or reads, and the thread that serves it, wake each other for every call.
/// If they waited out a sorter's time slice, the sorters would soon have nothing to sort. Since
/// Linux 6.12 the shorter slice goes first, so this asks for a long one.
pub fn prefer_long_time_slices() {
    const SLICE_NANOSECONDS: u64 = 20_000_000;
    const SIZE: u32 = size_of::<libc::sched_attr>() as u32;
    // SAFETY: all zeros are valid attributes, and both calls keep within the size they are told.
    unsafe {
        let mut attributes: libc::sched_attr = std::mem::zeroed();
        if libc::syscall(libc::SYS_sched_getattr, 0, &raw mut attributes, SIZE, 0) == 0
            && attributes.sched_policy == libc::SCHED_OTHER as u32
        {
            // The threads of a disk's queue may be started from here, and must not inherit the slice.
            attributes.sched_flags = libc::SCHED_FLAG_RESET_ON_FORK as u64;
            attributes.sched_runtime = SLICE_NANOSECONDS;
            libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0);
        }
    }
}

/// Runs `work`, compiled for AVX2 and the bit instructions that came with it if the processor has
/// them. That reaches only what is inlined, so `work` must be `#[inline(always)]`.
#[inline(always)]
pub fn with_avx2_if_present<T>(work: impl FnOnce() -> T) -> T {
    #[cfg(target_arch = "x86_64")]
    {
        #[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,movbe")]
        fn with_avx2<T>(work: impl FnOnce() -> T) -> T {
            work()
        }
        if is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("lzcnt")
            && is_x86_feature_detected!("movbe")
        {
            // SAFETY: the processor has the features, as just checked.
            return unsafe { with_avx2(work) };
        }
    }
    work()
}

/// Keeps the C allocator from hoarding. Left alone, glibc makes an arena for each thread and keeps
/// freed megabytes in every arena, which no budget could account for.
pub fn limit_malloc_arenas() {
    #[cfg(target_env = "gnu")]
    // SAFETY: `mallopt` takes no pointer, and may be called at any time.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 512 << 10);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 1 << 20);
        let arenas = cores().clamp(2, 8).min(super::address_space::affordable_malloc_arenas());
        libc::mallopt(libc::M_ARENA_MAX, arenas as i32);
    }
}
