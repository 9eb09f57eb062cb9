//! Fits the budget and the threads under `ulimit -v` and `ulimit -d`.
//!
//! The room that the limit leaves is divided like this:
//!
//! 1. What the caller is about to map, and [`FIXED_BYTES`], come off the top.
//! 2. The stacks of the sorting and merging threads get a quarter of the rest at most.
//! 3. The budget gets two thirds of what then remains. The last third is for all that the budget
//!    does not count exactly: malloc's arenas and free space, and the stacks of further readers.

use super::budget::MIN_BUDGET;
use crate::error::{Result, SortfsError};
use crate::sys::address_space::{self, AddressLimit};
use crate::sys::machine;
use crate::sys::workers::STACK_BYTES;

/// The address space for the heap of a small sort, and for the threads of a few disks.
const FIXED_BYTES: u64 = 24 << 20;

/// Each thread that is asked for is one that sorts and one that merges.
const BYTES_PER_THREAD: u64 = 2 * STACK_BYTES as u64;

/// A memory budget and a number of threads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allotment {
    /// The budget, in bytes.
    pub budget: u64,
    /// How many threads sort, and how many merge for one reader.
    pub threads: usize,
}

impl Allotment {
    /// Lowers the budget and the threads to fit the limits of the process, if it has any, beside
    /// `reserved` bytes that the caller has yet to map. Fails if not even the smallest budget fits.
    pub fn within_process_limits(self, reserved: u64) -> Result<Self> {
        let Some(limit) = address_space::tightest_limit() else { return Ok(self) };
        // The commands have done this already. A program that uses the library has not.
        machine::limit_malloc_arenas();
        let fitted = self.within(limit, reserved)?;
        if fitted != self {
            log::info!(
                "`ulimit {}` leaves room for a budget of {} MiB and {} threads",
                limit.ulimit_option,
                fitted.budget >> 20,
                fitted.threads
            );
        }
        Ok(fitted)
    }

    fn within(self, limit: AddressLimit, reserved: u64) -> Result<Self> {
        let room = limit.room().saturating_sub(reserved + FIXED_BYTES);
        let threads = (self.threads as u64).min(room / 4 / BYTES_PER_THREAD).max(1);
        let largest_budget = room.saturating_sub(threads * BYTES_PER_THREAD) / 3 * 2;
        if largest_budget < MIN_BUDGET {
            // With twice the budget, neither the threads' quarter nor the last third is short.
            let needed = limit.used + reserved + FIXED_BYTES + 2 * MIN_BUDGET;
            let option = limit.ulimit_option;
            return Err(SortfsError::Invalid(format!(
                "`ulimit {option} {}` leaves too little memory; raise it to at least `ulimit \
                 {option} {}`",
                limit.limit >> 10,
                // The next process may have mapped a little more by this point.
                (needed + (1 << 20)).next_multiple_of(1 << 20) >> 10
            )));
        }
        Ok(Self { budget: self.budget.min(largest_budget), threads: threads as usize })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit_of(limit: u64) -> AddressLimit {
        AddressLimit { ulimit_option: "-v", limit, used: 20 << 20 }
    }

    #[test]
    fn a_generous_limit_changes_nothing() {
        let wanted = Allotment { budget: 4 << 30, threads: 64 };
        assert_eq!(wanted.within(limit_of(16 << 30), 0).unwrap(), wanted);
    }

    #[test]
    fn the_budget_and_the_stacks_fit_any_limit_from_the_one_that_the_error_names() {
        let wanted = Allotment { budget: 1 << 40, threads: 1024 };
        let reserved = 50 << 20;
        let message = wanted.within(limit_of(100 << 20), reserved).unwrap_err().to_string();
        let named = message.trim_end_matches('`').rsplit(' ').next().unwrap();
        let smallest_limit = named.parse::<u64>().unwrap() << 10;
        for limit in (smallest_limit..4 << 30).step_by(3 << 20).map(limit_of) {
            let fitted = wanted.within(limit, reserved).unwrap();
            let stacks = fitted.threads as u64 * BYTES_PER_THREAD;
            assert!(fitted.budget >= MIN_BUDGET);
            assert!(fitted.budget + stacks + reserved + FIXED_BYTES < limit.room());
        }
    }
}
