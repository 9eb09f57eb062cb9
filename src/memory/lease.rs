//! Admits writers and readers to the budget, in turn.
//!
//! Readers together get three quarters at most, so a writer can always go on, and copying a view
//! into the same mount cannot deadlock. Whoever waits asks the idle holders to give theirs back.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

/// How often a waiter asks the holders again.
const ASK_EVERY: Duration = Duration::from_millis(10);

/// Work on a record near the size limit may wait for memory while it holds some. If nothing at all
/// comes back for this long, going over the budget is better than hanging.
const STANDSTILL: Duration = Duration::from_secs(20);

/// The two kinds of work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LeaseKind {
    /// Forming and storing segments.
    Writing,
    /// Merging views and restoring inputs.
    Reading,
}

/// Something that keeps a lease between requests.
pub trait LeaseHolder: Send + Sync {
    /// Others wait: give the lease back if it is idle or has had its turn. Must not wait for a
    /// lease, nor for a lock that may be held by one who does.
    fn yield_memory(self: Arc<Self>);
}

/// The leases on one budget.
pub struct LeaseManager {
    capacity: usize,
    state: Mutex<LeaseLedger>,
    changed: Condvar,
}

#[derive(Default)]
struct LeaseLedger {
    shares: [LeaseAccount; 2],
    /// What the first waiting reader needs, which writers leave alone.
    claimed: usize,
    tickets: u64,
    returns: u64,
}

#[derive(Default)]
struct LeaseAccount {
    bytes: usize,
    count: usize,
    waiting: VecDeque<u64>,
    holders: Vec<Weak<dyn LeaseHolder>>,
}

impl LeaseManager {
    /// Leases that add up to `capacity`.
    pub fn new(capacity: usize) -> Arc<Self> {
        Arc::new(Self { capacity, state: Mutex::default(), changed: Condvar::new() })
    }

    /// The most that the leases of one share add up to.
    pub fn capacity(&self, share: LeaseKind) -> usize {
        match share {
            LeaseKind::Writing => self.capacity,
            LeaseKind::Reading => self.capacity / 4 * 3,
        }
    }

    /// Waits for a lease. `size` chooses its bytes, from the room that the other share leaves to
    /// this one and the number of leases held or awaited in it, this one included.
    pub fn take(
        self: &Arc<Self>,
        share: LeaseKind,
        size: impl Fn(usize, usize) -> usize,
    ) -> MemoryLease {
        let mut state = self.state.lock();
        state.tickets += 1;
        let ticket = state.tickets;
        state.shares[share as usize].waiting.push_back(ticket);
        let mut last_return = (state.returns, Instant::now());
        let mut asked = Instant::now();
        let bytes = loop {
            let (room, account) = (self.room(&state, share), &state.shares[share as usize]);
            if account.waiting.front() != Some(&ticket) {
                self.changed.wait(&mut state);
                last_return = (state.returns, Instant::now());
                continue;
            }
            // Writers make way for a reader, so it is sized as if they had done so.
            let offered = if share == LeaseKind::Reading { self.capacity(share) } else { room };
            let bytes = size(offered, account.count + account.waiting.len());
            let bytes = bytes.min(self.capacity(share));
            if state.returns != last_return.0 {
                last_return = (state.returns, Instant::now());
            }
            let stuck = last_return.1.elapsed() > STANDSTILL;
            if account.bytes + bytes <= room || stuck {
                break bytes;
            }
            if share == LeaseKind::Reading {
                state.claimed = bytes;
            }
            if asked.elapsed() >= ASK_EVERY {
                let others_too = share == LeaseKind::Reading || bytes > room;
                Self::ask_holders(&mut state, share, others_too);
                asked = Instant::now();
            } else {
                self.changed.wait_for(&mut state, ASK_EVERY);
            }
        };
        if share == LeaseKind::Reading {
            state.claimed = 0;
        }
        let account = &mut state.shares[share as usize];
        account.waiting.pop_front();
        account.bytes += bytes;
        account.count += 1;
        self.changed.notify_all();
        MemoryLease { leases: self.clone(), share, bytes }
    }

    /// Lets waiters ask `holder` for its lease.
    pub fn register(&self, share: LeaseKind, holder: Weak<dyn LeaseHolder>) {
        self.state.lock().shares[share as usize].holders.push(holder);
    }

    /// Ends a registration.
    pub fn unregister(&self, share: LeaseKind, holder: &dyn LeaseHolder) {
        let holders = &mut self.state.lock().shares[share as usize].holders;
        holders.retain(|other| !std::ptr::addr_eq(other.as_ptr(), holder));
    }

    fn room(&self, state: &LeaseLedger, share: LeaseKind) -> usize {
        let [writing, reading] = &state.shares;
        let taken = match share {
            LeaseKind::Writing => {
                (reading.bytes + state.claimed).min(self.capacity(LeaseKind::Reading))
            }
            LeaseKind::Reading => writing.bytes,
        };
        self.capacity.saturating_sub(taken).min(self.capacity(share))
    }

    fn ask_holders(state: &mut MutexGuard<LeaseLedger>, share: LeaseKind, others_too: bool) {
        let accounts = state.shares.iter().enumerate();
        let asked = accounts.filter(|(index, _)| others_too || *index == share as usize);
        let holders: Vec<_> = asked.flat_map(|(_, account)| account.holders.clone()).collect();
        MutexGuard::unlocked(state, || {
            holders.iter().filter_map(Weak::upgrade).for_each(|holder| holder.yield_memory());
        });
    }
}

/// The right to use some of the budget, until dropped.
pub struct MemoryLease {
    leases: Arc<LeaseManager>,
    share: LeaseKind,
    bytes: usize,
}

impl MemoryLease {
    /// Its size.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Gives back all but `bytes`.
    pub fn shrink(&mut self, bytes: usize) {
        let returned = self.bytes.saturating_sub(bytes);
        self.bytes -= returned;
        let mut state = self.leases.state.lock();
        state.shares[self.share as usize].bytes -= returned;
        state.returns += 1;
        self.leases.changed.notify_all();
    }
}

impl Drop for MemoryLease {
    fn drop(&mut self) {
        self.leases.state.lock().shares[self.share as usize].count -= 1;
        self.shrink(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl LeaseHolder for Mutex<Option<MemoryLease>> {
        fn yield_memory(self: Arc<Self>) {
            self.lock().take();
        }
    }

    #[test]
    fn readers_leave_room_for_a_writer() {
        let leases = LeaseManager::new(400);
        let reader = leases.take(LeaseKind::Reading, |_, _| 1000);
        let writer = leases.take(LeaseKind::Writing, |room, _| room);
        assert_eq!((reader.bytes(), writer.bytes()), (300, 100));
    }

    #[test]
    fn a_waiter_gets_the_lease_of_an_idle_holder() {
        let leases = LeaseManager::new(400);
        let idle = Arc::new(Mutex::new(Some(leases.take(LeaseKind::Writing, |room, _| room))));
        leases.register(LeaseKind::Writing, Arc::downgrade(&idle) as _);
        assert_eq!(leases.take(LeaseKind::Reading, |_, _| 200).bytes(), 200);
        assert!(idle.lock().is_none());
    }
}
