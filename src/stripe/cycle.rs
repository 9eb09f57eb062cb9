//! Randomized cycling, by weight: which stripe gets the next transfer.
//!
//! Each run goes round the stripes in an order of its own, so that the blocks which a merge needs
//! at one moment lie on different disks, whatever the keys. The loads carry over from run to run,
//! so that no disk is ever more than a transfer or two from its share.

/// Mixes the bits of a number: a random number from a counter.
pub fn scramble(seed: u64) -> u64 {
    let mixed = (seed ^ seed >> 32).wrapping_add(1).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    let mixed = (mixed ^ mixed >> 29).wrapping_mul(0xD6E8_FEB8_6659_FD93);
    let mixed = (mixed ^ mixed >> 32).wrapping_mul(0xD6E8_FEB8_6659_FD93);
    mixed ^ mixed >> 32
}

/// Deals transfers out to the stripes of one set.
#[derive(Debug)]
pub struct StripeCycle {
    weights: Vec<f64>,
    /// For each stripe, the sum of its transfers' bytes over its weight.
    busy: Vec<f64>,
}

impl StripeCycle {
    /// A cycle over stripes of these weights.
    pub fn new(weights: Vec<f64>) -> Self {
        Self { busy: vec![0.0; weights.len()], weights }
    }

    /// Chooses among the `usable` stripes for `bytes` of the run `seed`.
    pub fn choose(
        &mut self,
        seed: u64,
        bytes: usize,
        usable: impl Fn(usize) -> bool,
    ) -> Option<usize> {
        let cost = |stripe: usize| bytes as f64 / self.weights[stripe];
        // The stripe that would be idle first is chosen. Each run shifts that moment by a random
        // part of one transfer, which gives it an order of its own among stripes that tie.
        let turn = |stripe: usize| {
            let phase = scramble(seed << 8 | stripe as u64) as f64 / u64::MAX as f64;
            self.busy[stripe] + phase * cost(stripe)
        };
        let candidates = (0..self.busy.len()).filter(|&stripe| usable(stripe));
        let chosen = candidates.min_by(|&a, &b| turn(a).total_cmp(&turn(b)))?;
        // A stripe that sits out does not have to catch up afterwards.
        let now = self.busy[chosen];
        self.busy[chosen] += cost(chosen);
        for stripe in (0..self.busy.len()).filter(|&stripe| !usable(stripe)) {
            self.busy[stripe] = self.busy[stripe].max(now);
        }
        Some(chosen)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn stripes_get_their_shares_even_from_short_runs() {
        let mut cycle = StripeCycle::new(vec![1.0, 1.0, 2.0, 4.0]);
        let mut counts = [0i32; 4];
        for transfer in 0..8000 {
            counts[cycle.choose(transfer / 3, 100, |_| true).unwrap()] += 1;
        }
        for (count, share) in counts.into_iter().zip([1000, 1000, 2000, 4000]) {
            assert!((count - share).abs() <= 2, "{counts:?}");
        }
    }

    #[test]
    fn each_run_repeats_a_permutation_of_its_own() {
        let mut cycle = StripeCycle::new(vec![1.0; 8]);
        let mut orders = HashSet::new();
        for run in 0..20 {
            let order: Vec<_> = (0..16).map(|_| cycle.choose(run, 64, |_| true).unwrap()).collect();
            assert_eq!(order[..8], order[8..]);
            assert_eq!(order.iter().collect::<HashSet<_>>().len(), 8);
            orders.insert(order);
        }
        assert_eq!(orders.len(), 20);
    }
}
