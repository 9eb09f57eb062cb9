//! The optimal prefetch schedule: in which order to read blocks whose order of use is known.
//!
//! Reading ahead through a pool of buffers is writing through one, backwards in time. Greedy
//! writing, where every disk works whenever a block waits for it, is optimal. So the blocks are
//! "written" last to first, and read in the reverse of the order in which they would leave.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};

/// The read of one block.
#[derive(Clone, Copy, Debug)]
pub struct BlockRead {
    /// Its disk.
    pub disk: u32,
    /// The time that it takes there.
    pub time: u64,
}

/// The order in which to issue `reads`, given in order of use, through `buffers` buffers.
pub fn prefetch_order(reads: &[BlockRead], buffers: usize) -> Vec<usize> {
    let mut idle_at = HashMap::<u32, u64>::new();
    let mut pool = BinaryHeap::new();
    let (mut now, mut left) = (0, Vec::with_capacity(reads.len()));
    for (index, read) in reads.iter().enumerate().rev() {
        if pool.len() >= buffers
            && let Some((Reverse(time), index)) = pool.pop()
        {
            now = time;
            left.push(index);
        }
        let idle_at = idle_at.entry(read.disk).or_default();
        *idle_at = now.max(*idle_at) + read.time;
        pool.push((Reverse(*idle_at), index));
    }
    left.extend(std::iter::from_fn(|| pool.pop()).map(|(_, index)| index));
    left.reverse();
    left
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::SeededRng;

    /// The time until the last block is used, or `None` if the buffers fill with the wrong ones.
    fn simulate(reads: &[BlockRead], order: &[usize], buffers: usize) -> Option<u64> {
        let (mut arrives, mut idle_at) = (vec![None; reads.len()], [0; 8]);
        let (mut now, mut waiting) = (0, order.iter());
        for used in 0..reads.len() {
            for &index in waiting.by_ref().take(if used == 0 { buffers } else { 1 }) {
                let disk = &mut idle_at[reads[index].disk as usize];
                *disk = now.max(*disk) + reads[index].time;
                arrives[index] = Some(*disk);
            }
            now = now.max(arrives[used]?);
        }
        Some(now)
    }

    #[test]
    fn the_schedule_never_deadlocks_and_beats_reading_in_order_of_use() {
        let mut dice = SeededRng(0);
        let (mut scheduled, mut naive) = (0, 0);
        for buffers in 1..40 {
            let disks = (0..500).map(|_| dice.below(8) as u32);
            let reads: Vec<_> =
                disks.map(|disk| BlockRead { disk, time: 1 + u64::from(disk % 2) }).collect();
            let time = simulate(&reads, &prefetch_order(&reads, buffers), buffers).unwrap();
            let plain = simulate(&reads, &(0..500).collect::<Vec<_>>(), buffers).unwrap();
            assert!(time <= plain, "{time} against {plain} with {buffers} buffers");
            (scheduled, naive) = (scheduled + time, naive + plain);
        }
        assert!(scheduled * 10 < naive * 9, "{scheduled} against {naive}");
    }
}
