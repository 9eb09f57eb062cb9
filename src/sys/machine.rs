//! What the processor and the allocator are like.

use std::sync::OnceLock;

/// The size in bytes of one core's second-level cache.
pub fn core_cache() -> usize {
    static SIZE: OnceLock<usize> = OnceLock::new();
    *SIZE.get_or_init(|| {
        let text = std::fs::read_to_string("/sys/devices/system/cpu/cpu0/cache/index2/size");
        let kib = text.ok().and_then(|text| text.trim().strip_suffix('K')?.parse::<usize>().ok());
        kib.unwrap_or(512).max(128) << 10
    })
}

/// The number of cores that this process may use.
pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// Runs `work`, compiled for AVX2 and the bit instructions that came with it if the processor has
/// them. That reaches only what is inlined, so `work` must be `#[inline(always)]`.
#[inline(always)]
pub fn at_best<T>(work: impl FnOnce() -> T) -> T {
    #[cfg(target_arch = "x86_64")]
    {
        #[target_feature(enable = "avx2,bmi1,bmi2,movbe")]
        fn with_avx2<T>(work: impl FnOnce() -> T) -> T {
            work()
        }
        if is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("movbe")
        {
            // SAFETY: the processor has the features, as just checked.
            return unsafe { with_avx2(work) };
        }
    }
    work()
}

/// The bytes of this process that are in memory.
pub fn resident_memory() -> Option<usize> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let mut words = status.split_whitespace().skip_while(|word| *word != "VmRSS:");
    Some(words.nth(1)?.parse::<usize>().ok()? << 10)
}

/// Keeps the C allocator from hoarding. Left alone it makes an arena for each thread and keeps
/// freed megabytes in all of them, which no budget could account for.
pub fn restrain_allocator() {
    #[cfg(target_env = "gnu")]
    // SAFETY: `mallopt` takes no pointer, and may be called at any time.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 512 << 10);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 1 << 20);
        libc::mallopt(libc::M_ARENA_MAX, (cores() as i32).clamp(2, 8));
    }
}
