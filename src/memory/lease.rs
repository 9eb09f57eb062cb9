//! Admits writers and readers to the budget, each kind in order of arrival.
//!
//! Four rules keep all of them moving:
//!
//! 1. Readers together get three quarters of the capacity at most. So a writer can always go on,
//!    and copying a view into the same mount cannot deadlock.
//! 2. Writers leave room for the first waiting reader, which a stream of them would starve.
//! 3. Whoever waits asks the idle [holders](LeaseHolder) to give their leases back.
//! 4. A merge pass holds a reading lease while it waits for a writing one. With records near the
//!    size limit the two may not fit together. So after a [standstill](STANDSTILL), a waiter
//!    disregards the leases of the other kind. Each kind still keeps within its own capacity, so
//!    the leases never add up to more than 7/4 of the whole.
//!
//! Rule 4 ends every wait only if a holder never waits for a second lease of its own kind, and a
//! writer never waits for a reading lease.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

/// How long a waiter waits before it asks the holders, and between two askings.
const ASK_EVERY: Duration = Duration::from_millis(10);

/// If no memory comes back for this long, the holders are taken to be waiting for each other.
const STANDSTILL: Duration = Duration::from_secs(20);

/// The two kinds of work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LeaseKind {
    /// Sorting and storing segments.
    Writing,
    /// Merging runs.
    Reading,
}

/// Something that keeps a lease between requests, such as an open file.
pub trait LeaseHolder: Send + Sync {
    /// Others are waiting: give the lease back if it is idle or has had its turn. This must not
    /// wait for a lease, nor for a lock that a thread may hold while it waits for one.
    fn yield_memory(self: Arc<Self>);
}

/// Grants the leases on one capacity.
pub struct LeaseManager {
    capacity: usize,
    standstill: Duration,
    ledger: Mutex<LeaseLedger>,
    /// Signalled when a lease is granted, shrunk or dropped.
    changed: Condvar,
}

#[derive(Default)]
struct LeaseLedger {
    writing: LeaseAccount,
    reading: LeaseAccount,
    /// What the first waiting reader needs (rule 2).
    reserved_for_reader: usize,
    last_ticket: u64,
    /// How often memory has come back. A waiter that sees no change here sees a standstill.
    returns: u64,
}

/// The leases of one kind.
#[derive(Default)]
struct LeaseAccount {
    leased_bytes: usize,
    lease_count: usize,
    /// The tickets of the waiters, in order of arrival.
    queue: VecDeque<u64>,
    holders: Vec<Weak<dyn LeaseHolder>>,
}

impl LeaseLedger {
    fn account(&mut self, kind: LeaseKind) -> &mut LeaseAccount {
        match kind {
            LeaseKind::Writing => &mut self.writing,
            LeaseKind::Reading => &mut self.reading,
        }
    }
}

impl LeaseManager {
    /// A manager whose leases add up to `capacity`.
    pub fn new(capacity: usize) -> Arc<Self> {
        Self::with_standstill(capacity, STANDSTILL)
    }

    fn with_standstill(capacity: usize, standstill: Duration) -> Arc<Self> {
        Arc::new(Self { capacity, standstill, ledger: Mutex::default(), changed: Condvar::new() })
    }

    /// Whether no lease is held, so that nothing is being written, sorted or merged.
    pub fn is_idle(&self) -> bool {
        let ledger = self.ledger.lock();
        ledger.writing.lease_count == 0 && ledger.reading.lease_count == 0
    }

    /// The most that the leases of one kind ever add up to.
    pub fn capacity(&self, kind: LeaseKind) -> usize {
        match kind {
            LeaseKind::Writing => self.capacity,
            LeaseKind::Reading => self.capacity / 4 * 3,
        }
    }

    /// Waits for a lease, whose bytes `choose_size(room, sharers)` chooses.
    ///
    /// `room` is what all leases of this kind may take together now. `sharers` is how many of them
    /// are held or awaited, this one included. The size is chosen again whenever either may have
    /// changed, and is cut to the [capacity](Self::capacity) of the kind.
    pub fn take(
        self: &Arc<Self>,
        kind: LeaseKind,
        choose_size: impl Fn(usize, usize) -> usize,
    ) -> MemoryLease {
        let mut ledger = self.ledger.lock();
        ledger.last_ticket += 1;
        let ticket = ledger.last_ticket;
        ledger.account(kind).queue.push_back(ticket);
        while ledger.account(kind).queue.front() != Some(&ticket) {
            self.changed.wait(&mut ledger);
        }

        let bytes = self.wait_for_room(&mut ledger, kind, choose_size);

        if kind == LeaseKind::Reading {
            ledger.reserved_for_reader = 0;
        }
        let account = ledger.account(kind);
        account.queue.pop_front();
        account.leased_bytes += bytes;
        account.lease_count += 1;
        self.changed.notify_all();
        MemoryLease { manager: self.clone(), kind, bytes }
    }

    /// Waits, at the head of its queue, until a lease fits. Returns the size of the lease.
    fn wait_for_room(
        &self,
        ledger: &mut MutexGuard<LeaseLedger>,
        kind: LeaseKind,
        choose_size: impl Fn(usize, usize) -> usize,
    ) -> usize {
        let is_reader = kind == LeaseKind::Reading;
        let mut returns_seen = ledger.returns;
        let mut last_return = Instant::now();
        let mut last_asked = Instant::now();
        loop {
            let room = self.room(ledger, kind);
            // Writers make way for a reader, so a reader is sized as if they had done so.
            let offered = if is_reader { self.capacity(kind) } else { room };
            let account = ledger.account(kind);
            let sharers = account.lease_count + account.queue.len();
            let bytes = choose_size(offered, sharers).min(self.capacity(kind));
            let total = account.leased_bytes + bytes;
            if total <= room {
                return bytes;
            }

            if ledger.returns != returns_seen {
                returns_seen = ledger.returns;
                last_return = Instant::now();
            }
            if last_return.elapsed() > self.standstill && total <= self.capacity(kind) {
                log::warn!(
                    "no memory came back for {:?}, so a lease may pass the budget by {} bytes",
                    self.standstill,
                    total - room
                );
                return bytes;
            }

            if is_reader {
                ledger.reserved_for_reader = bytes;
            }
            if last_asked.elapsed() >= ASK_EVERY {
                // A reader that yields must seek back later. A writer spares the readers that cost
                // if the other writers' memory would be enough.
                let ask_readers = is_reader || bytes > room;
                Self::ask_holders(ledger, ask_readers);
                last_asked = Instant::now();
            } else {
                self.changed.wait_for(ledger, ASK_EVERY);
            }
        }
    }

    /// Whether a lease of `bytes` would be granted at once, if it were asked for now.
    pub fn has_room(&self, kind: LeaseKind, bytes: usize) -> bool {
        let mut ledger = self.ledger.lock();
        let room = self.room(&ledger, kind);
        let account = ledger.account(kind);
        account.queue.is_empty() && account.leased_bytes + bytes.min(self.capacity(kind)) <= room
    }

    /// Lets waiters ask `holder` for its lease.
    pub fn register(&self, kind: LeaseKind, holder: Weak<dyn LeaseHolder>) {
        self.ledger.lock().account(kind).holders.push(holder);
    }

    /// Undoes [`Self::register`].
    pub fn unregister(&self, kind: LeaseKind, holder: &dyn LeaseHolder) {
        let mut ledger = self.ledger.lock();
        ledger.account(kind).holders.retain(|other| !std::ptr::addr_eq(other.as_ptr(), holder));
    }

    /// What the other kind leaves for all the leases of `kind`.
    fn room(&self, ledger: &LeaseLedger, kind: LeaseKind) -> usize {
        let taken_by_other_kind = match kind {
            LeaseKind::Writing => {
                let readers_want = ledger.reading.leased_bytes + ledger.reserved_for_reader;
                readers_want.min(self.capacity(LeaseKind::Reading))
            }
            LeaseKind::Reading => ledger.writing.leased_bytes,
        };
        self.capacity.saturating_sub(taken_by_other_kind).min(self.capacity(kind))
    }

    /// Asks the writers, and with `ask_readers` the readers too, to yield.
    fn ask_holders(ledger: &mut MutexGuard<LeaseLedger>, ask_readers: bool) {
        let mut holders = ledger.writing.holders.clone();
        if ask_readers {
            holders.extend_from_slice(&ledger.reading.holders);
        }
        // A holder that yields drops its lease, which takes the lock.
        MutexGuard::unlocked(ledger, || {
            holders.iter().filter_map(Weak::upgrade).for_each(|holder| holder.yield_memory());
        });
    }
}

/// The right to use some of the budget, until dropped.
pub struct MemoryLease {
    manager: Arc<LeaseManager>,
    kind: LeaseKind,
    bytes: usize,
}

impl MemoryLease {
    /// The size of the lease.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Gives back all but `bytes`. A smaller lease stays as it is.
    pub fn shrink(&mut self, bytes: usize) {
        let returned = self.bytes.saturating_sub(bytes);
        self.bytes -= returned;
        let mut ledger = self.manager.ledger.lock();
        ledger.account(self.kind).leased_bytes -= returned;
        ledger.returns += 1;
        self.manager.changed.notify_all();
    }
}

impl Drop for MemoryLease {
    fn drop(&mut self) {
        self.manager.ledger.lock().account(self.kind).lease_count -= 1;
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

    #[test]
    fn a_standstill_admits_the_other_kind_but_never_more_than_a_kinds_capacity() {
        let leases = LeaseManager::with_standstill(400, Duration::ZERO);
        let reader = leases.take(LeaseKind::Reading, |_, _| 300);
        let writer = leases.take(LeaseKind::Writing, |_, _| 400);
        for (kind, held) in [(LeaseKind::Writing, writer), (LeaseKind::Reading, reader)] {
            // The waiter chooses its size once in each round, so the channel counts its rounds.
            let (round_began, rounds) = crossbeam_channel::unbounded();
            let leases = leases.clone();
            let waiter = std::thread::spawn(move || {
                leases.take(kind, |_, _| round_began.send(()).map_or(0, |()| 1)).bytes()
            });
            assert_eq!(rounds.iter().take(5).count(), 5, "{kind:?} passed its capacity");
            drop(held);
            assert_eq!(waiter.join().unwrap(), 1);
        }
    }
}
