//! The real-time threads, from their creation to the moment that they are let go.

use std::os::unix::thread::JoinHandleExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;

use crossbeam_channel::{Receiver, Sender, bounded};
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::{Pid, gettid};
use rtsched_core::Nanos;
use thread_priority::{
    RealtimeThreadSchedulePolicy, ThreadPriority, ThreadSchedulePolicy,
    set_thread_priority_and_policy,
};

use super::config::Config;
use super::layout::Layout;
use crate::error::Error;
use crate::rt::body::{Body, Step};
use crate::rt::handler::Handler;
use crate::rt::intake::Intake;
use crate::rt::seat::Seat;
use crate::rt::worker::Worker;
use crate::rt::{Board, Core, allocator, supervisor, witness};
use crate::sys::{self, Bell, CpuClock};

/// The stack of a thread that runs a library's step, and of one that runs only our code.
const LIBRARY_STACK: usize = 512 << 10;
const OWN_STACK: usize = 128 << 10;

/// Every real-time thread.
pub struct Crew {
    /// The workers, then the handlers.
    pub seated: Vec<Recruit>,
    pub intake: Recruit,
    pub witness: Recruit,
    supervisor: Recruit,
}

impl Crew {
    pub fn recruit(
        config: &Config,
        cpu: usize,
        layout: &Layout,
        bodies: &[Body],
    ) -> Result<Self, Error> {
        let (tasks, mut seated) = (config.plan.tasks(), Vec::new());
        for (index, ranks) in layout.workers.iter().enumerate() {
            let (name, bodies) = (&tasks[ranks.start].task.name, &bodies[ranks.clone()]);
            seated.push(Recruit::new(name, cpu, layout.worker(index), bodies)?);
        }
        let names = config.alarms.iter().map(|alarm| alarm.name.as_str()).chain(["alarm"]);
        for (name, body) in names.zip(bodies[tasks.len()..].chunks(1)) {
            seated.push(Recruit::new(name, cpu, layout.handler(), body)?);
        }
        let intake = Recruit::new("intake", cpu, layout.intake(), &[])?;
        let witness = Recruit::new("witness", cpu, layout.handler(), &[])?;
        let supervisor = Recruit::new("supervisor", cpu, layout.supervisor(), &[])?;
        Ok(Self { seated, intake, witness, supervisor })
    }

    pub fn brief(&self, core: Core, layout: &Layout, bodies: Vec<Body>, intake: Intake) {
        let mut bodies = bodies.into_iter();
        for (seat, ranks) in layout.workers.iter().enumerate() {
            let worker = Worker { seat, bodies: bodies.by_ref().take(ranks.len()).collect() };
            self.seated[seat].brief(move || worker.run(core));
        }
        for (id, body) in bodies.enumerate() {
            let handler = Handler { id, seat: layout.workers.len() + id, body };
            self.seated[handler.seat].brief(move || handler.run(core));
        }
        let intake = Box::leak(Box::new(intake));
        self.intake.brief(move || intake.run(core));
        self.witness.brief(move || witness::run(core));
        self.supervisor.brief(move || supervisor::run(core));
    }

    /// Fixes the first release and starts the threads. Returns the intake's.
    pub fn let_go(self, board: &Board) -> Result<JoinHandle<()>, Error> {
        let everyone = || self.seated.iter().chain([&self.intake, &self.witness, &self.supervisor]);
        everyone().try_for_each(Recruit::promote)?;
        // The kernel's tick falls on whole milliseconds, and releases need not share its interrupt.
        let earliest =
            sys::monotonic() + Nanos::millis(5) + Nanos::micros(200) * self.seated.len() as u64;
        board.clock.start_at(Nanos(earliest.0.next_multiple_of(1_000_000)) + Nanos::micros(250));
        everyone().for_each(|recruit| recruit.gate.open());
        Ok(self.intake.thread)
    }
}

type Role = Box<dyn FnOnce() + Send>;

/// A thread on the real-time core that waits, as an ordinary one, to be told its role.
pub struct Recruit {
    thread: JoinHandle<()>,
    pub tid: Pid,
    clock: CpuClock,
    priority: Option<u8>,
    role: Sender<Role>,
    briefed: Receiver<(Pid, CpuClock)>,
    gate: Arc<Gate>,
}

impl Recruit {
    fn new(name: &str, cpu: usize, priority: Option<u8>, bodies: &[Body]) -> Result<Self, Error> {
        let has_library = bodies.iter().any(|body| matches!(body.step, Step::Library(_)));
        let ((role, roles), (report, briefed)) = (bounded(1), bounded(1));
        let gate = Arc::new(Gate::default());
        let thread = std::thread::Builder::new()
            .name(name.into())
            .stack_size(if has_library { LIBRARY_STACK } else { OWN_STACK })
            .spawn({
                let gate = Arc::clone(&gate);
                move || serve(roles, report, &gate)
            })
            .map_err(Error::cannot("start a thread"))?;
        let (tid, clock) = briefed.recv().map_err(Error::cannot("start a thread"))?;
        sys::thread::pin(tid, &[cpu]).map_err(Error::cannot("pin a thread"))?;
        Ok(Self { thread, tid, clock, priority, role, briefed, gate })
    }

    pub fn seat(&self) -> Seat {
        let mut clock = self.clock;
        clock.lap();
        Seat::new(self.tid, clock, self.priority)
    }

    /// Returns once the thread is done with its channels, which may spin and so are no place for a
    /// thread that cannot be preempted.
    fn brief(&self, role: impl FnOnce() + Send + 'static) {
        let watched = move || {
            allocator::watch(true);
            role();
            allocator::watch(false);
        };
        self.role.send(Box::new(watched)).expect("a recruit waits for its role");
        self.briefed.recv().expect_err("a recruit reports once");
    }

    fn promote(&self) -> Result<(), Error> {
        let Some(priority) = self.priority else { return Ok(()) };
        let level = ThreadPriority::try_from(priority).map_err(Error::cannot("use SCHED_FIFO"))?;
        let policy = ThreadSchedulePolicy::Realtime(RealtimeThreadSchedulePolicy::Fifo);
        set_thread_priority_and_policy(self.thread.as_pthread_t(), level, policy)
            .map_err(Error::cannot("use SCHED_FIFO"))
    }
}

/// A recruit's life.
fn serve(roles: Receiver<Role>, report: Sender<(Pid, CpuClock)>, gate: &Gate) {
    // These are for ordinary threads to handle; here they would only interrupt a step.
    let signals = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP]);
    signals.thread_block().expect("the signals exist");
    let _ = report.send((gettid(), CpuClock::of_this_thread()));
    let Ok(role) = roles.recv() else { return };
    drop((roles, report));
    gate.wait();
    // A schedule with one of its threads missing must not look alive.
    catch_unwind(AssertUnwindSafe(role)).unwrap_or_else(|_| std::process::abort());
}

/// Holds a thread back until it is opened, using nothing that a real-time thread may not.
#[derive(Default)]
struct Gate {
    open: AtomicBool,
    bell: Bell,
}

impl Gate {
    fn open(&self) {
        self.open.store(true, Ordering::Release);
        self.bell.ring();
    }

    fn wait(&self) {
        while !self.open.load(Ordering::Acquire) {
            self.bell.wait();
        }
    }
}
