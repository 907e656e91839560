//! The daemon's allocator, counting the calls that real-time threads should never make.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::sys::heap;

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

// SAFETY: every call goes on to the heap unchanged.
unsafe impl GlobalAlloc for CountingAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count();
        // SAFETY: the caller keeps the same contract.
        unsafe { heap::own().malloc(layout.size(), layout.align()) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count();
        // SAFETY: the caller keeps the same contract.
        unsafe { heap::own().realloc(block, layout.size(), layout.align(), size) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count();
        if !heap::is_inherited() {
            // SAFETY: the caller keeps the same contract.
            unsafe { heap::own().free(block, layout.size(), layout.align()) }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_watched_threads_calls_are_counted() {
        let layout = Layout::new::<u64>();
        // SAFETY: the block is freed once, with its own layout.
        let allocate =
            || unsafe { CountingAllocator.dealloc(CountingAllocator.alloc(layout), layout) };
        allocate();
        watch(true);
        allocate();
        watch(false);
        assert_eq!(calls(), 2);
    }

    #[test]
    fn a_forked_child_can_free_although_the_heap_was_locked() {
        use nix::sys::wait::{WaitStatus, waitpid};
        use nix::unistd::{ForkResult, alarm, fork};

        crate::sys::fork::watch();
        let layout = Layout::new::<u64>();
        // SAFETY: the child only frees that block, and ends. A deadlock ends it by its alarm.
        unsafe {
            let (block, _locked) = (CountingAllocator.alloc(layout), heap::own());
            let ForkResult::Parent { child } = fork().unwrap() else {
                alarm::set(5);
                CountingAllocator.dealloc(block, layout);
                libc::_exit(0)
            };
            assert_eq!(waitpid(child, None), Ok(WaitStatus::Exited(child, 0)));
        }
    }
}
