//! Values that hold buffers only until the pool needs the memory.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// How long an eviction waits for the threads that are using the value.
const WAIT_FOR_USERS: Duration = Duration::from_millis(50);

/// Something that holds buffers which it can do without.
pub trait Evictable: Send + Sync {
    /// Drops the buffers, after writing out any data that has no other copy. The pool calls this
    /// on the thread that needs memory, and holds no lock of its own meanwhile.
    fn evict(&self);
}

/// A value that is in memory until it is evicted, and that can be read or computed again.
pub struct CachedValue<T>(Mutex<Option<Arc<T>>>);

impl<T> CachedValue<T> {
    /// Holds `value`, or with `None` begins as evicted.
    pub fn new(value: Option<Arc<T>>) -> Self {
        Self(Mutex::new(value))
    }

    /// The value, unless it was evicted. Drop the result soon: it keeps the memory in use.
    pub fn get(&self) -> Option<Arc<T>> {
        self.0.lock().clone()
    }
}

impl<T: Send + Sync> Evictable for CachedValue<T> {
    fn evict(&self) {
        let Some(value) = self.0.lock().take() else { return };
        // The memory is free only once the last user has dropped the value. To return sooner would
        // make the pool evict a second value that it does not need. The wait has an end because
        // this very thread may be one of the users.
        let deadline = Instant::now() + WAIT_FOR_USERS;
        while Arc::strong_count(&value) > 1 && Instant::now() < deadline {
            std::thread::sleep(Duration::from_micros(100));
        }
    }
}
