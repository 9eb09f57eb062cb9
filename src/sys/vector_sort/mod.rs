//! The steps of a sort of 64-bit words that vectors do best: a sorting network for a few, and a
//! partition, which unlike a radix pass costs the same however the words are spread.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
#[cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]
mod network;

use std::sync::OnceLock;

pub use network::NETWORK_WORDS;

/// Proof that the processor has one set of vector instructions.
#[derive(Clone, Copy, Debug)]
pub struct VectorKernel {
    set: InstructionSet,
    /// Whether the processor extracts bits (PEXT) quickly.
    fast_extract: bool,
}

#[derive(Clone, Copy, Debug)]
enum InstructionSet {
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "x86_64")]
    Avx2,
}

/// Calls `$function` in the module of the instruction set that `$vectors` proves.
macro_rules! proven {
    ($vectors:expr, $function:ident $arguments:tt) => {
        match $vectors.set {
            #[cfg(target_arch = "x86_64")]
            // SAFETY: only `all` makes a `VectorKernel`, after finding the features of its set.
            InstructionSet::Avx512 => unsafe { avx512::$function $arguments },
            #[cfg(target_arch = "x86_64")]
            // SAFETY: as above.
            InstructionSet::Avx2 => unsafe { avx2::$function $arguments },
        }
    };
}

#[cfg_attr(not(target_arch = "x86_64"), allow(unused_variables))]
impl VectorKernel {
    /// The kernels that this processor can run, the best first.
    pub fn all() -> impl Iterator<Item = Self> {
        let sets: [(InstructionSet, bool); _] = [
            #[cfg(target_arch = "x86_64")]
            (InstructionSet::Avx512, avx512::is_present()),
            #[cfg(target_arch = "x86_64")]
            (InstructionSet::Avx2, avx2::is_present()),
        ];
        // Before Zen 3, which brought VAES, AMD's bit extraction is microcode and far too slow.
        #[cfg(target_arch = "x86_64")]
        let fast_extract = !is_x86_feature_detected!("sse4a") || is_x86_feature_detected!("vaes");
        #[cfg(not(target_arch = "x86_64"))]
        let fast_extract = false;
        sets.into_iter()
            .filter_map(move |(set, present)| present.then_some(Self { set, fast_extract }))
    }

    /// The best kernel that this processor can run.
    pub fn best() -> Option<Self> {
        static BEST: OnceLock<Option<VectorKernel>> = OnceLock::new();
        *BEST.get_or_init(|| Self::all().next())
    }

    /// Runs `work`, compiled for this kernel's instructions as far as `work` is inlined.
    #[inline(always)]
    pub fn run<T>(self, work: impl FnOnce() -> T) -> T {
        proven!(self, run(work))
    }

    /// The bits of `word` that `mask` has, pushed together at the low end. Where that is slow,
    /// `word` itself.
    #[inline(always)]
    pub fn extract(self, word: u64, mask: u64) -> u64 {
        #[cfg(target_arch = "x86_64")]
        if self.fast_extract {
            // SAFETY: each set includes BMI2.
            return unsafe { std::arch::x86_64::_pext_u64(word, mask) };
        }
        word
    }

    /// Sorts up to [`NETWORK_WORDS`] words, and leaves them `here` if `stay`, or else `there`.
    #[inline(always)]
    pub fn sort_few(self, here: &mut [u64], there: &mut [u64], stay: bool) {
        proven!(self, sort_few(here, there, stay))
    }

    /// Moves the words below `pivot` to the front of `to` and the others to its back, and returns
    /// how many are below. There must be sixteen words or more, and `from` is left in any state.
    #[inline(always)]
    pub fn partition(self, from: &mut [u64], to: &mut [u64], pivot: u64) -> usize {
        proven!(self, partition(from, to, pivot))
    }
}
