//! How much memory a contender may use.

use std::fmt;
use std::str::FromStr;

use crate::{MIB, Result, shell};

/// A memory budget, as `--memory` gives it.
#[derive(Clone, Copy, PartialEq)]
pub enum Budget {
    /// Half of the machine's memory.
    Ample,
    Mebibytes(u64),
}

impl Budget {
    /// Less than any of the main workloads.
    pub const TIGHT: Self = Self::Mebibytes(256);

    pub fn bytes(self) -> Result<u64> {
        match self {
            Self::Ample => Ok(shell::proc_bytes("/proc/meminfo", "MemTotal")? / 2 / MIB * MIB),
            Self::Mebibytes(count) => Ok(count * MIB),
        }
    }
}

impl FromStr for Budget {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let count_of = |unit| text.strip_suffix(unit)?.parse::<u32>().ok().map(u64::from);
        match count_of('M').or_else(|| Some(count_of('G')? * 1024)) {
            Some(count) => Ok(Self::Mebibytes(count)),
            None if text == "ample" => Ok(Self::Ample),
            None => Err("write `ample`, or a size such as 256M or 2G"),
        }
    }
}

impl fmt::Display for Budget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ample => write!(f, "ample"),
            Self::Mebibytes(count) => write!(f, "{count}M"),
        }
    }
}
