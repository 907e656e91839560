//! Telling, without a system call, whether the calling thread has lost its CPU.
//!
//! A thread can point the kernel at a *restartable sequence*. The kernel clears that pointer whenever
//! it switches the thread out outside the sequence, and ours is empty.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, compiler_fence};
use std::time::Duration;

use rtsched_core::Nanos;

/// Where the kernel cannot say, a thread is taken to have kept its CPU for less than this only.
const MOMENT: Nanos = Nanos::micros(10);

/// It belongs to the thread that made it.
pub struct Switches {
    pointer: *const AtomicU64,
    sequence: u64,
    /// In this long there may have been one that the pointer does not show.
    pub moment: Nanos,
}

impl Switches {
    /// It sleeps for a moment, to see that this kernel does as it should.
    pub fn of_this_thread() -> Self {
        let sequence = std::ptr::from_ref(Sequence::empty()) as u64;
        let exact = rseq::pointer().map(|pointer| Self { pointer, sequence, moment: Nanos::MAX });
        let exact = exact.filter(|switches| {
            switches.forget();
            std::thread::sleep(Duration::from_micros(200));
            switches.any(Nanos::ZERO)
        });
        exact.unwrap_or_else(|| Self {
            pointer: Box::leak(Box::default()),
            sequence,
            moment: MOMENT,
        })
    }

    /// From now on it tells only of later ones.
    #[inline]
    pub fn forget(&self) {
        self.pointer().store(self.sequence, Relaxed);
        compiler_fence(SeqCst);
    }

    /// Has it tell of one, as if there had been.
    pub fn note(&self) {
        self.pointer().store(0, Relaxed);
    }

    /// Whether there may have been one since they were last forgotten, in the last `length` of time.
    #[inline]
    pub fn any(&self, length: Nanos) -> bool {
        compiler_fence(SeqCst);
        self.pointer().load(Relaxed) != self.sequence || length > self.moment
    }

    #[inline]
    fn pointer(&self) -> &AtomicU64 {
        // SAFETY: it lasts as long as this thread, which `self` cannot leave.
        unsafe { &*self.pointer }
    }
}

/// The kernel's `struct rseq_cs`, and the signature that it expects before the address of an abort.
#[repr(C, align(32))]
struct Sequence {
    version_and_flags: u64,
    start: u64,
    length: u64,
    abort: u64,
}

impl Sequence {
    fn empty() -> &'static Self {
        static SIGNATURE: [u32; 2] = [rseq::SIGNATURE, 0];
        static EMPTY: OnceLock<Sequence> = OnceLock::new();
        let abort = std::ptr::from_ref(&SIGNATURE[1]) as u64;
        EMPTY.get_or_init(|| Self { version_and_flags: 0, start: abort, length: 0, abort })
    }
}

#[cfg(all(
    target_env = "gnu",
    target_endian = "little",
    any(target_arch = "x86_64", target_arch = "aarch64")
))]
mod rseq {
    use std::sync::atomic::AtomicU64;

    pub const SIGNATURE: u32 = if cfg!(target_arch = "x86_64") { 0x5305_3053 } else { 0xd428_bc00 };

    /// `rseq_cs` in the area that glibc, from 2.35, registers for each thread.
    pub fn pointer() -> Option<*const AtomicU64> {
        let thread: usize;
        // SAFETY: glibc gives these two symbols these types. Each instruction reads the thread pointer.
        unsafe {
            let size =
                libc::dlsym(libc::RTLD_DEFAULT, c"__rseq_size".as_ptr()).cast::<u32>().as_ref()?;
            let offset = libc::dlsym(libc::RTLD_DEFAULT, c"__rseq_offset".as_ptr())
                .cast::<isize>()
                .as_ref()?;
            #[cfg(target_arch = "x86_64")]
            std::arch::asm!("mov {}, fs:0", out(reg) thread, options(nostack, readonly));
            #[cfg(target_arch = "aarch64")]
            std::arch::asm!("mrs {}, tpidr_el0", out(reg) thread, options(nostack, nomem));
            (*size >= 16).then(|| (thread.wrapping_add_signed(*offset) + 8) as *const AtomicU64)
        }
    }
}

#[cfg(not(all(
    target_env = "gnu",
    target_endian = "little",
    any(target_arch = "x86_64", target_arch = "aarch64")
)))]
mod rseq {
    pub const SIGNATURE: u32 = 0;

    pub fn pointer() -> Option<*const std::sync::atomic::AtomicU64> {
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sleep_is_always_seen_and_a_thread_that_runs_on_is_seldom_thought_to_have_stopped() {
        let switches = Switches::of_this_thread();
        switches.forget();
        std::thread::sleep(Duration::from_millis(1));
        assert!(switches.any(Nanos::millis(1)));
        let is_seen = |_: &u32| {
            switches.forget();
            switches.any(Nanos::ZERO)
        };
        assert!((0..1_000).filter(is_seen).count() < 100);
    }
}
