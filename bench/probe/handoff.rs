//! One futex hand-off: a thread wakes another on its core and goes to sleep.

use std::ptr::null;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Release};

use serde::Deserialize;

use crate::thread::{FIRST_TASK, now};
use crate::{Result, Series, series};

/// Round trips between two readings of the clock.
const BATCH: u64 = 8;

#[derive(Deserialize)]
pub struct HandOff {
    samples: u64,
}

impl HandOff {
    pub fn run(self) -> Result<Series> {
        // The other thread inherits the priority, so a wake-up never preempts the waker.
        FIRST_TASK.adopt()?;
        let baton = Baton(AtomicU32::new(0));
        let sample = |_| {
            let start = now();
            for _ in 0..BATCH {
                baton.pass_to(1);
                baton.wait_as(0);
            }
            (now() - start) / (2 * BATCH)
        };
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for _ in 0..self.samples * BATCH {
                    baton.wait_as(1);
                    baton.pass_to(0);
                }
            });
            Ok(series([("cost", (0..self.samples).map(sample).collect())]))
        })
    }
}

/// Holds the number, 0 or 1, of the thread whose turn it is.
struct Baton(AtomicU32);

impl Baton {
    fn pass_to(&self, thread: u32) {
        self.0.store(thread, Release);
        self.futex(libc::FUTEX_WAKE, 1);
    }

    fn wait_as(&self, thread: u32) {
        while self.0.load(Acquire) != thread {
            self.futex(libc::FUTEX_WAIT, 1 - thread);
        }
    }

    fn futex(&self, operation: i32, value: u32) {
        let (operation, forever) = (operation | libc::FUTEX_PRIVATE_FLAG, null::<libc::timespec>());
        // SAFETY: the word is aligned and outlives the call, and a null time-out is allowed.
        unsafe { libc::syscall(libc::SYS_futex, self.0.as_ptr(), operation, value, forever) };
    }
}
