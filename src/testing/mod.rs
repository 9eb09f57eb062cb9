//! What the unit tests of all modules share.

pub mod faulty;

use proptest::test_runner::{Config, RngSeed};

/// A property test of `cases` cases that is the same on every run.
pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// A small seeded source of random numbers, for data too large to come from a strategy.
pub struct SeededRng(pub u64);

impl SeededRng {
    /// A number below `bound`.
    pub fn below(&mut self, bound: usize) -> usize {
        self.0 += 1;
        (crate::stripe::scramble(self.0) % bound as u64) as usize
    }
}
