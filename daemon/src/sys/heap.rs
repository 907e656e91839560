//! The daemon's own heap. The C library's is left to the bodies, so that we neither hold its lock,
//! which has no priority inheritance, nor use up the memory that they have warmed.

use std::ptr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use dlmalloc::{Allocator, Dlmalloc};
use libc::{MAP_ANONYMOUS, MAP_FAILED, MAP_PRIVATE, PROT_READ, PROT_WRITE};

static HEAP: Mutex<Dlmalloc<Pages>> = Mutex::new(Dlmalloc::new_with_allocator(Pages));
static IS_KEPT: AtomicBool = AtomicBool::new(false);
static IS_INHERITED: AtomicBool = AtomicBool::new(false);

pub fn own() -> MutexGuard<'static, Dlmalloc<Pages>> {
    HEAP.lock().unwrap_or_else(PoisonError::into_inner)
}

/// For a child that a library has forked, in which the lock may be taken for good. Its `exit` still runs
/// the destructors of our thread-locals, so from now on nothing is freed.
pub(super) fn inherit() {
    IS_INHERITED.store(true, Relaxed);
}

pub fn is_inherited() -> bool {
    IS_INHERITED.load(Relaxed)
}

/// Gives back what is free now, and nothing later: an ordinary thread that unmaps any memory
/// interrupts the real-time core to flush its TLB.
pub fn keep() {
    // SAFETY: it releases only pages that are not in use.
    unsafe { own().trim(0) };
    IS_KEPT.store(true, Relaxed);
}

pub struct Pages;

// SAFETY: it hands out fresh private mappings, and unmaps only what it is told to.
unsafe impl Allocator for Pages {
    fn alloc(&self, size: usize) -> (*mut u8, usize, u32) {
        let (access, kind) = (PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS);
        // SAFETY: a new mapping touches no memory that is in use.
        match unsafe { libc::mmap(ptr::null_mut(), size, access, kind, -1, 0) } {
            MAP_FAILED => (ptr::null_mut(), 0, 0),
            start => (start.cast(), size, 0),
        }
    }

    fn remap(&self, _: *mut u8, _: usize, _: usize, _: bool) -> *mut u8 {
        ptr::null_mut()
    }

    fn free_part(&self, start: *mut u8, size: usize, kept: usize) -> bool {
        self.free(start.wrapping_add(kept), size - kept)
    }

    fn free(&self, start: *mut u8, size: usize) -> bool {
        // SAFETY: the heap has no more use for these pages.
        !IS_KEPT.load(Relaxed) && unsafe { libc::munmap(start.cast(), size) } == 0
    }

    fn can_release_part(&self, _: u32) -> bool {
        !IS_KEPT.load(Relaxed)
    }

    fn allocates_zeros(&self) -> bool {
        true
    }

    /// A multiple of every machine's.
    fn page_size(&self) -> usize {
        64 << 10
    }
}
