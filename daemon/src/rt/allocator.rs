//! The system's allocator, counting the calls that real-time threads should never make.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

static CALLS: AtomicU64 = AtomicU64::new(0);

thread_local! {
    static WATCHED: Cell<bool> = const { Cell::new(false) };
}

/// The global allocator behind `rt_allocations` in the daemon's status.
pub struct CountingAllocator;

/// Starts or stops counting the calling thread's calls.
pub(crate) fn watch(on: bool) {
    WATCHED.set(on);
}

pub(crate) fn calls() -> u64 {
    CALLS.load(Relaxed)
}

fn count() {
    if WATCHED.get() {
        CALLS.fetch_add(1, Relaxed);
    }
}

// SAFETY: every call goes on to the system's allocator unchanged.
unsafe impl GlobalAlloc for CountingAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count();
        // SAFETY: the caller keeps the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count();
        // SAFETY: the caller keeps the same contract.
        unsafe { System.realloc(block, layout, size) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count();
        // SAFETY: the caller keeps the same contract.
        unsafe { System.dealloc(block, layout) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[global_allocator]
    static ALLOCATOR: CountingAllocator = CountingAllocator;

    #[test]
    fn only_a_watched_threads_calls_are_counted() {
        let allocate = || drop(std::hint::black_box(Box::new(1)));
        allocate();
        watch(true);
        allocate();
        watch(false);
        assert_eq!(calls(), 2);
    }
}
