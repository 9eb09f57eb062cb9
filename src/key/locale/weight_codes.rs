//! Short codes for the weights of one level, in the weights' order.
//!
//! The C library writes most weights in two or three bytes, and the engine sorts on a key's first
//! few bytes. So each weight of printable ASCII gets a *lead* byte of its own. The other weights
//! share the leads between those, and are told apart by the bytes after the lead.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

/// The bytes that may begin a code. The others are markers in keys.
pub const LEADS: RangeInclusive<u8> = 3..=0xFD;

/// The weights from `first_weight` up to the next range's.
struct WeightRange {
    first_weight: u32,
    /// How many bytes after the lead give a weight's place in the range.
    trail_bytes: usize,
}

/// Gives each weight a code. No code is a prefix of another.
pub struct WeightCodes {
    /// The range of each lead, in order.
    ranges: Vec<WeightRange>,
}

impl WeightCodes {
    /// Codes for the weights up to `greatest`, in which the `common` weights take one byte.
    pub fn new(common: &BTreeSet<u32>, greatest: u32) -> Self {
        // Each common weight takes a lead, and so may the gap before it and the gap after the last.
        let common: Vec<_> = common.iter().copied().take(LEADS.len() / 2).collect();
        let mut spare_leads = LEADS.len() - 2 * common.len() - 1;
        let mut ranges = Vec::new();
        let mut next = 0;
        for gap_end in common.into_iter().chain([greatest + 1]) {
            // The spare leads go to the lowest weights, which are those of the alphabets.
            while gap_end - next > 256 && spare_leads > 0 {
                ranges.push(WeightRange { first_weight: next, trail_bytes: 1 });
                spare_leads -= 1;
                next += 256;
            }
            if next < gap_end {
                let trail_bytes = (gap_end - next - 1).checked_ilog(256).map_or(0, |log| log + 1);
                ranges.push(WeightRange { first_weight: next, trail_bytes: trail_bytes as usize });
            }
            if gap_end <= greatest {
                ranges.push(WeightRange { first_weight: gap_end, trail_bytes: 0 });
            }
            next = gap_end + 1;
        }
        Self { ranges }
    }

    /// Appends the code of `weight`.
    pub fn append(&self, weight: u32, out: &mut Vec<u8>) {
        let index = self.ranges.partition_point(|range| range.first_weight <= weight) - 1;
        let range = &self.ranges[index];
        out.push(LEADS.start() + index as u8);
        out.extend(&(weight - range.first_weight).to_be_bytes()[4 - range.trail_bytes..]);
    }
}

/// The weights in `bytes`, where the C library has written each as UTF-8 would write its number.
pub fn decode_weights(mut bytes: &[u8]) -> impl Iterator<Item = u32> {
    std::iter::from_fn(move || {
        let first = *bytes.split_off_first()?;
        let ones = first.leading_ones();
        let rest = bytes.split_off(..ones.saturating_sub(1) as usize)?;
        let high_bits = u32::from(first) & (0x7F >> ones);
        Some(rest.iter().fold(high_bits, |weight, byte| weight << 6 | u32::from(byte & 0x3F)))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn codes_ascend_with_their_weights_and_none_begins_the_next() {
        // The second set has more weights than can have a lead each.
        for common in
            [BTreeSet::from([0, 1, 3, 260, 517, 70_000]), (0..200).map(|n| 3 * n).collect()]
        {
            let codes = WeightCodes::new(&common, 140_000);
            let mut previous = vec![2];
            for weight in 0..=140_000 {
                let mut code = Vec::new();
                codes.append(weight, &mut code);
                assert!(previous < code && !code.starts_with(&previous), "{weight}");
                assert!(LEADS.contains(&code[0]));
                assert!(code.len() == 1 || !common.iter().take(6).any(|&own| own == weight));
                previous = code;
            }
        }
    }

    #[test]
    fn weights_are_read_as_utf8() {
        let weights: Vec<_> = decode_weights("\x02é€😀".as_bytes()).collect();
        assert_eq!(weights, [2, 0xE9, 0x20AC, 0x1F600]);
    }
}
