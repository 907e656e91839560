//! A mutex with priority inheritance, which the standard one lacks.

use std::cell::UnsafeCell;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::calls;

/// Whoever holds it runs at the priority of the highest thread that waits for it.
///
/// It is the kernel's PI futex, used directly: the C library's wrapper would add to the time
/// between a release and its job.
pub struct PiMutex<T> {
    owner: AtomicU32,
    value: UnsafeCell<T>,
}

// SAFETY: `value` is only reached through `with`, by the one thread that holds the mutex.
unsafe impl<T: Send> Sync for PiMutex<T> {}

impl<T> PiMutex<T> {
    pub fn new(value: T) -> Self {
        Self { owner: AtomicU32::new(0), value: UnsafeCell::new(value) }
    }

    /// Runs `action` with the lock held. A nested call panics, and a panic never unlocks.
    pub fn with<R>(&self, action: impl FnOnce(&mut T) -> R) -> R {
        self.with_contention(|value, _| action(value))
    }

    /// The same, and tells `action` whether this thread had to wait.
    pub fn with_contention<R>(&self, action: impl FnOnce(&mut T, bool) -> R) -> R {
        let has_waited = calls::lock(&self.owner);
        // SAFETY: this thread holds the mutex, which is not recursive.
        let result = action(unsafe { &mut *self.value.get() }, has_waited);
        calls::unlock(&self.owner);
        result
    }

    pub fn is_held(&self) -> bool {
        self.owner.load(Relaxed) != 0
    }

    #[cfg(test)]
    pub fn word(&self) -> &AtomicU32 {
        &self.owner
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn threads_take_turns() {
        let count = PiMutex::new(0);
        let bump = |count: &mut u32| {
            let before = *count;
            std::thread::yield_now();
            *count = before + 1;
        };
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| (0..100).for_each(|_| count.with(bump)));
            }
        });
        assert_eq!(count.with(|count| *count), 400);
    }
}
