//! A task whose payload tells it what to do, over an allocator that counts. `probe.py` is its twin.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::atomic::{AtomicU32, Ordering};
use std::thread;
use std::time::Duration;

use rtsched_sdk::{Alarm, Error, Failure, Input, Start, Step, Task};

thread_local! {
    /// This thread's allocations.
    pub static ALLOCATIONS: Cell<u64> = const { Cell::new(0) };
    /// The stop hooks that this thread has run.
    pub static STOPS: Cell<(u32, u32)> = const { Cell::new((0, 0)) };
}

static SPINS: AtomicU32 = AtomicU32::new(0);

struct Counting;

// SAFETY: it passes every call to `System`.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

pub struct Probe {
    source: Input<u64>,
    bell: Alarm,
    gain: u64,
}

impl Task for Probe {
    /// The running sum of the input times the gain; its job plus 1; its staleness; this step's job,
    /// release, deadline and epoch.
    type Output = [u64; 7];

    fn start(start: &mut Start) -> Result<Self, Error> {
        let gain = start.param("gain")?;
        assert!(gain != 0, "no gain");
        Ok(Self { source: start.input("source")?, bell: start.alarm("bell")?, gain })
    }

    fn step(&mut self, step: &Step, output: &mut [u64; 7]) -> Result<(), Failure> {
        match step.payload() {
            b"raise" => step.raise(self.bell, b"ding"),
            b"shift" => step.shift(-1_500),
            b"fail" => return Err(Failure::new(7)),
            b"crash" => panic!("told to crash"),
            b"allocations" => return Err(Failure::new(ALLOCATIONS.get() as i32)),
            b"hang" => {
                step.raise(self.bell, b"hanging");
                loop {
                    SPINS.fetch_add(1, Ordering::Relaxed);
                    thread::sleep(Duration::from_millis(1));
                }
            }
            _ => {}
        }
        let source = step.read(self.source);
        *output = [
            output[0] + source.value * self.gain,
            source.job.map_or(0, |job| job + 1),
            source.stale.into(),
            step.job(),
            step.release().as_nanos() as u64,
            step.deadline().as_nanos() as u64,
            step.epoch().as_nanos() as u64,
        ];
        Ok(())
    }

    fn stop(self) {
        STOPS.set((STOPS.get().0 + 1, STOPS.get().1));
        println!("stop");
        assert!(self.gain != 13, "an unlucky gain");
    }

    fn abandoned() {
        STOPS.set((STOPS.get().0, STOPS.get().1 + 1));
        let before = SPINS.load(Ordering::Relaxed);
        thread::sleep(Duration::from_millis(50));
        let frozen = SPINS.load(Ordering::Relaxed) - before <= 1;
        println!("{}", if frozen { "abandoned" } else { "abandoned, but the step still runs" });
    }
}
