//! The optimal prefetch schedule: in which order to read blocks whose order of use is known.
//!
//! Reading ahead through a pool of buffers is writing through one, backwards in time. Greedy
//! writing, where every disk works whenever a block waits for it, is optimal. So the blocks are
//! "written" last to first, and read in the reverse of the order in which they would leave.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};

/// One read from a disk.
#[derive(Clone, Copy, Debug)]
pub struct BlockRead {
    /// The disk.
    pub disk: u32,
    /// The time that the read takes there, in any unit.
    pub time: u64,
}

/// A block in a buffer, in the simulated writing. The greatest is the first to leave.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct BufferedBlock {
    leaves_at: Reverse<u64>,
    index: usize,
}

/// The order in which to issue `reads`, given in order of use, through `buffers` buffers. The
/// result holds indexes into `reads`.
pub fn prefetch_order(reads: &[BlockRead], buffers: usize) -> Vec<usize> {
    let mut disk_idle_at = HashMap::<u32, u64>::new();
    let mut buffered = BinaryHeap::<BufferedBlock>::new();
    let mut now = 0;
    let mut order = Vec::with_capacity(reads.len());
    for (index, read) in reads.iter().enumerate().rev() {
        if buffered.len() >= buffers
            && let Some(written) = buffered.pop()
        {
            now = written.leaves_at.0;
            order.push(written.index);
        }
        let idle_at = disk_idle_at.entry(read.disk).or_default();
        *idle_at = now.max(*idle_at) + read.time;
        buffered.push(BufferedBlock { leaves_at: Reverse(*idle_at), index });
    }
    while let Some(written) = buffered.pop() {
        order.push(written.index);
    }
    order.reverse();
    order
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::SeededRng;

    /// The time until the last block is used, or `None` if the buffers fill with the wrong ones.
    fn simulate(reads: &[BlockRead], order: &[usize], buffers: usize) -> Option<u64> {
        let mut arrives = vec![None; reads.len()];
        let mut idle_at = [0; 8];
        let mut now = 0;
        let mut waiting = order.iter();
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
        let mut scheduled = 0;
        let mut naive = 0;
        for buffers in 1..40 {
            let disks = (0..500).map(|_| dice.below(8) as u32);
            let reads: Vec<_> =
                disks.map(|disk| BlockRead { disk, time: 1 + u64::from(disk % 2) }).collect();
            let time = simulate(&reads, &prefetch_order(&reads, buffers), buffers).unwrap();
            let plain = simulate(&reads, &(0..500).collect::<Vec<_>>(), buffers).unwrap();
            assert!(time <= plain, "{time} against {plain} with {buffers} buffers");
            scheduled += time;
            naive += plain;
        }
        assert!(scheduled * 10 < naive * 9, "{scheduled} against {naive}");
    }
}
