//! The real-time threads, from their creation to the moment that they start.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crossbeam_channel::{Receiver, Sender, bounded};
use nix::unistd::{Pid, gettid};

use crate::error::Error;
use crate::rt::allocator;
use crate::sys::stack::{Stack, Thread};
use crate::sys::{self, CpuClock, Wakeup};

/// What a thread does. It gets ready, calls what it is given to wait for the start, and from then on may
/// not allocate.
type Work = Box<dyn FnMut(&mut dyn FnMut()) + Send>;

/// A real-time thread that waits, as an ordinary one, to be given work and started.
pub struct Parked {
    pub tid: Pid,
    pub clock: CpuClock,
    thread: Thread,
    work: Sender<Work>,
    report: Receiver<(Pid, CpuClock)>,
    gate: Arc<Gate>,
}

impl Parked {
    /// With no `cpu`, it stays where the ordinary threads are. `stack` is for libraries, if it runs any.
    pub fn spawn(name: &str, cpu: Option<usize>, stack: usize) -> Result<Self, Error> {
        let ((work, assigned), (reporter, report)) = (bounded(1), bounded(1));
        let gate = Arc::new(Gate::default());
        let own_gate = Arc::clone(&gate);
        let life = move || {
            if stack > 0 {
                sys::memory::warm_malloc();
                sys::loader::allocate_thread_locals();
            }
            live(assigned, reporter, &own_gate);
            // To end it would run the destructors of libraries' thread-locals, after their stop hooks.
            if stack > 0 {
                loop {
                    std::thread::park();
                }
            }
        };
        let thread = Stack::new(stack).and_then(|stack| stack.spawn(name, life));
        let thread = thread.map_err(Error::cannot("start a thread"))?;
        let (tid, clock) = report.recv().map_err(Error::cannot("start a thread"))?;
        let pinned = cpu.map_or(Ok(()), |cpu| sys::thread::pin(tid, &[cpu]));
        pinned.map_err(Error::cannot("pin a thread"))?;
        Ok(Self { tid, clock, thread, work, report, gate })
    }

    /// Returns once the thread is ready, and done with its channels, which may spin and so are no place
    /// for a thread that cannot be preempted.
    pub fn assign(&self, work: impl FnMut(&mut dyn FnMut()) + Send + 'static) {
        self.work.send(Box::new(work)).expect("a parked thread waits for its work");
        self.report.recv().expect_err("a parked thread reports once");
    }

    pub fn promote(&self, priority: u8) -> Result<(), Error> {
        sys::thread::promote(self.thread.id, self.tid, priority)
            .map_err(Error::cannot("use SCHED_FIFO"))
    }

    /// Sets the policy that it has, so that one which a library sets later can be told from it.
    pub fn keep_ordinary(&self) -> Result<(), Error> {
        sys::calls::set_priority(self.tid, None).map_err(Error::cannot("set a thread's policy"))
    }

    pub fn start(self) -> Thread {
        self.gate.open();
        self.thread
    }
}

fn live(assigned: Receiver<Work>, reporter: Sender<(Pid, CpuClock)>, gate: &Gate) {
    let _ = reporter.send((gettid(), CpuClock::of_this_thread()));
    let Ok(mut work) = assigned.recv() else { return };
    let mut channels = Some((assigned, reporter));
    work(&mut || {
        channels = None;
        gate.wait();
        allocator::watch(true);
    });
    allocator::watch(false);
    // What it owns is freed by an ordinary thread.
    let _ = sys::calls::set_priority(gettid(), None);
}

/// Holds a thread back until it is opened, using nothing that a real-time thread may not.
#[derive(Default)]
struct Gate {
    open: AtomicBool,
    wakeup: Wakeup,
}

impl Gate {
    fn open(&self) {
        self.open.store(true, Ordering::Release);
        self.wakeup.wake();
    }

    fn wait(&self) {
        while !self.open.load(Ordering::Acquire) {
            self.wakeup.wait();
        }
    }
}
