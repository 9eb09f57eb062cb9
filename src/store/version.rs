//! Version numbers of files, which stay meaningful when a file leaves memory and comes back.
//!
//! A view is reused for as long as its input's version is the same, so one version must never stand
//! for two contents. A number for every file would take memory without bound. Instead all
//! files draw from one counter, and a file that leaves memory raises one of a bounded number of
//! slots to its version. A file comes back with the number in its slot. The cost, in a store so large
//! that files share slots, is a needless rebuild of a view when another file has changed.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::node::NodeId;

/// The slots take 2 MiB at most.
const MAX_SLOTS: usize = 1 << 18;

/// Hands out the versions of all files of a store.
#[derive(Default)]
pub struct VersionClock {
    latest: AtomicU64,
    /// The greatest version that a file of each slot has left memory with. Grows on demand.
    slots: Mutex<Vec<u64>>,
}

impl VersionClock {
    /// A version that no file has had.
    pub fn next(&self) -> u64 {
        self.latest.fetch_add(1, Relaxed) + 1
    }

    /// Notes that the file `node` leaves memory with `version`.
    pub fn record_eviction(&self, node: NodeId, version: u64) {
        let slot = slot_of(node);
        let mut slots = self.slots.lock();
        if slots.len() <= slot {
            slots.resize((slot + 1).next_power_of_two(), 0);
        }
        slots[slot] = slots[slot].max(version);
    }

    /// The version of the file `node`, which is not in memory.
    pub fn version_of_evicted(&self, node: NodeId) -> u64 {
        self.slots.lock().get(slot_of(node)).copied().unwrap_or(0)
    }
}

fn slot_of(node: NodeId) -> usize {
    node.0 as usize % MAX_SLOTS
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_never_comes_back_with_a_version_that_it_has_left_behind() {
        let clock = VersionClock::default();
        let file = NodeId(7);
        let slot_mate = NodeId(7 + MAX_SLOTS as i64);
        let [oldest, older, newest] = [(); 3].map(|()| clock.next());
        clock.record_eviction(file, older);
        clock.record_eviction(slot_mate, oldest);
        clock.record_eviction(NodeId(8), newest);
        assert_eq!(clock.version_of_evicted(file), older);
        assert!(clock.next() > newest);
    }
}
