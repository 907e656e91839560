//! The real-time threads, from their creation to the moment that they start.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crossbeam_channel::{Receiver, Sender, bounded};
use nix::unistd::{Pid, gettid};

use crate::error::Error;
use crate::rt::allocator;
use crate::sys::stack::{Stack, Thread};
use crate::sys::{self, CpuClock, Wakeup};

/// What a thread does to get ready, which returns what it does once it is started.
type Work = Box<dyn FnOnce() -> Box<dyn FnOnce()> + Send>;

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
        };
        let thread = Stack::new(stack).and_then(|stack| stack.spawn(name, life));
        let thread = thread.map_err(Error::cannot("start a thread"))?;
        let (tid, clock) = report.recv().map_err(Error::cannot("start a thread"))?;
        let pinned = cpu.map_or(Ok(()), |cpu| sys::thread::pin(tid, &[cpu]));
        pinned.map_err(Error::cannot("pin a thread"))?;
        Ok(Self { tid, clock, thread, work, report, gate })
    }

    pub fn assign(&self, work: impl FnOnce() + Send + 'static) {
        self.prepare(|| work);
    }

    /// Has the thread `prepare` its work. Returns once the thread is done with that and with its
    /// channels, which may spin and so are no place for a thread that cannot be preempted.
    pub fn prepare<F: FnOnce() + 'static>(&self, prepare: impl FnOnce() -> F + Send + 'static) {
        let watched = move || -> Box<dyn FnOnce()> {
            let work = prepare();
            Box::new(move || {
                allocator::watch(true);
                work();
                allocator::watch(false);
            })
        };
        self.work.send(Box::new(watched)).expect("a parked thread waits for its work");
        self.report.recv().expect_err("a parked thread reports once");
    }

    pub fn promote(&self, priority: u8) -> Result<(), Error> {
        sys::thread::promote(self.thread.id, self.tid, priority)
            .map_err(Error::cannot("use SCHED_FIFO"))
    }

    /// Sets the policy that it has, so that one which a library sets later can be told from it.
    pub fn keep_ordinary(&self) -> Result<(), Error> {
        sys::thread::set_priority(self.tid, None).map_err(Error::cannot("set a thread's policy"))
    }

    pub fn start(self) -> Thread {
        self.gate.open();
        self.thread
    }
}

fn live(assigned: Receiver<Work>, reporter: Sender<(Pid, CpuClock)>, gate: &Gate) {
    let _ = reporter.send((gettid(), CpuClock::of_this_thread()));
    let Ok(work) = assigned.recv().map(|prepare| prepare()) else { return };
    drop((assigned, reporter));
    gate.wait();
    work();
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
