//! Starting the real-time threads: everything is made and locked first, then they are let go.

use std::sync::Arc;

use index_vec::IndexVec;
use rtsched_core::model::{MAX_DURATION, Needs};
use rtsched_core::scheduler::{Ask, Checkpoint, MAX_QUEUED, Scheduler, Snapshot};
use rtsched_core::{Instant, Nanos, Plan};
use rtsched_protocol::MAX_CONNECTIONS;

use super::grant::Grant;
use super::recorder::Records;
use super::socket::Sockets;
use super::threads::Parked;
use crate::error::Error;
use crate::executive::counters::Counters;
use crate::executive::gate::Gate;
use crate::executive::ids::{BodyId, ReservedId, ThreadId};
use crate::executive::layout::{Layout, Role};
use crate::executive::record::Record;
use crate::executive::{Executive, Outputs, Settings};
use crate::rt::body::{Body, Step, Stepper, Tasks};
use crate::rt::decider;
use crate::rt::edges::{Output, Ports};
use crate::rt::guard::{self, Reservation};
use crate::rt::linux::{self, Linux, Runtime};
use crate::rt::loops;
use crate::rt::server::connection::Connection;
use crate::rt::server::{Rings, Server, duty};
use crate::rt::shared::{Handle, Shared};
use crate::sys::memory::SpareHeap;
use crate::sys::stack::Thread;
use crate::sys::{self, Clock, CpuClock, Notifier, PiMutex, SafeNotifier};

/// Without priorities, the thread that is entitled to the core may be kept from it for this long.
const BEST_EFFORT_GRACE: Nanos = Nanos::millis(100);

pub struct Setting<'a> {
    pub layout: Arc<Layout>,
    pub grant: &'a Grant,
    pub counters: Arc<Counters>,
    pub sockets: &'a Sockets,
    pub duration: Option<Nanos>,
    /// It is freed once the threads have their thread-locals, and so is left for the steps.
    pub spare_heap: SpareHeap,
}

pub struct Running {
    pub runtime: Runtime,
    pub server: Thread,
}

/// The responder's ends of the rings.
pub struct Ends {
    pub from_server: rtrb::Consumer<Box<Connection>>,
    pub to_server: rtrb::Producer<Box<Connection>>,
    pub checkpoints: triple_buffer::Output<Checkpoint>,
    pub snapshot: Snapshot,
    pub records: Records,
}

/// `bodies` are the tasks', from the highest priority down, then the named alarms'.
pub fn launch(setting: Setting, bodies: Vec<Body>) -> Result<(Running, Ends), Error> {
    let Setting { layout, grant, counters, sockets, duration, spare_heap } = setting;
    let (plan, threads) = (&layout.plan, spawn(&layout, grant.cpu)?);
    let (reservations, verdicts) = reserve(&layout, &counters, &bodies)?;
    let shared = share(&layout, grant, counters, &threads, reservations)?;

    let (to_recorder, records) = rtrb::RingBuffer::new(ring_size(plan));
    let (completed, completions) = rtrb::RingBuffer::new(MAX_QUEUED + MAX_CONNECTIONS);
    let (saved, checkpoints) = triple_buffer::triple_buffer(&Checkpoint::new(plan));
    let counters = Arc::clone(&shared.counters);
    let outputs =
        Outputs { counters, records: to_recorder, completions: completed, checkpoints: saved };
    let settings = Settings {
        end: duration.map_or(Instant::NEVER, |duration| Instant::START + duration),
        effort: measure_effort(plan),
        grace: BEST_EFFORT_GRACE * u64::from(shared.best_effort),
        has_other_cpu: !grant.other_cpus.is_empty(),
    };
    let executive = Executive::new(Linux::new(shared), Arc::clone(&layout), settings, outputs);
    let runtime = Runtime { shared, executive: Box::leak(Box::new(PiMutex::new(executive))) };

    let (to_responder, from_server) = rtrb::RingBuffer::new(MAX_CONNECTIONS);
    let (to_server, from_responder) = rtrb::RingBuffer::new(MAX_CONNECTIONS);
    let rings = Rings { to_responder, from_responder, completions };
    let server = assign_server(runtime, &threads, sockets, rings, settings.has_other_cpu)?;
    assign(runtime, &threads, bodies)?;
    let records = Records { of_executive: records, of_gates: verdicts };
    let wiring =
        Ends { from_server, to_server, checkpoints, snapshot: Snapshot::new(plan), records };
    sys::heap::keep();
    drop(spare_heap);
    grant.lock_memory()?;
    let place = if server.is_some() { "other CPUs" } else { "the same CPU, since it has no other" };
    let server = start(runtime, threads, server)?;
    let (tasks, sets) = (count(plan.tasks().len(), "task"), count(plan.sets().len(), "set"));
    tracing::info!("{tasks} in {sets} on CPU {}; clients are served from {place}", grant.cpu);
    Ok((Running { runtime, server }, wiring))
}

fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

fn spawn(layout: &Layout, cpu: usize) -> Result<IndexVec<ThreadId, Parked>, Error> {
    let spawn = |(id, role): (ThreadId, &Role)| {
        let name = match role {
            Role::Supervisor => "supervisor",
            Role::Decider => "decider",
            Role::IdleDecider => "idle-decider",
            Role::Worker(tasks) => layout.name(BodyId::Task(tasks.start)),
            Role::Spare => "spare",
            Role::Guard(_) => "guard",
            &Role::Handler(handler) => layout.name(BodyId::Alarm(handler)),
        };
        let stack =
            layout.libraries_of(id).filter_map(|body| layout.needs(body)).map(Needs::stack).max();
        Parked::spawn(name, Some(cpu), stack.unwrap_or(0))
    };
    layout.roles.iter_enumerated().map(spawn).collect()
}

type Reservations = IndexVec<ReservedId, Reservation>;

/// Also returns the other end of each gate's ring, which holds about a second of verdicts.
fn reserve(
    layout: &Layout,
    counters: &Arc<Counters>,
    bodies: &[Body],
) -> Result<(Reservations, Vec<rtrb::Consumer<Record>>), Error> {
    let reserve = |id| {
        let rate = Nanos::secs(1).ratio(layout.terms(id).interval);
        let (verdicts, read) = rtrb::RingBuffer::new((rate as usize * 2).clamp(1 << 10, 16 << 10));
        let body = BodyId::Alarm(layout.handler_of(id).0);
        let device = bodies.iter().find(|each| each.id == body).and_then(Body::device);
        let device = device.map(|fd| Notifier::new().map(|notifier| (fd, notifier))).transpose();
        let device = device.map_err(Error::cannot("make an eventfd"))?;
        let gate = PiMutex::new(Gate::new(layout, id, counters, verdicts));
        Ok((Reservation { gate, device }, read))
    };
    layout.reserved().map(reserve).collect()
}

fn share(
    layout: &Arc<Layout>,
    grant: &Grant,
    counters: Arc<Counters>,
    threads: &IndexVec<ThreadId, Parked>,
    reservations: Reservations,
) -> Result<&'static Shared, Error> {
    let notifier = || Notifier::new().map_err(Error::cannot("make an eventfd"));
    Ok(Box::leak(Box::new(Shared {
        layout: Arc::clone(layout),
        best_effort: grant.ceiling.is_none(),
        clock: Clock::new(layout.plan.machine().clock_slew),
        reservations,
        counters,
        threads: threads.iter().map(|thread| Handle::new(thread.tid, thread.clock)).collect(),
        server_notifier: notifier()?,
        server_wakeup: SafeNotifier::new().map_err(Error::cannot("make an eventfd"))?,
        responder_notifier: notifier()?,
        preferred: usize::MAX.into(),
    })))
}

/// Gives the server and the deciders their work. Returns the server's thread if it is off the core.
fn assign_server(
    runtime: Runtime,
    threads: &IndexVec<ThreadId, Parked>,
    sockets: &Sockets,
    rings: Rings,
    has_other_cpu: bool,
) -> Result<Option<Parked>, Error> {
    let own_thread = has_other_cpu.then(|| Parked::spawn("server", None, 0)).transpose()?;
    let assign_decider = |id: ThreadId| {
        let (line, decider) = decider::connect(id);
        threads[id].assign(move || decider.run(runtime));
        line
    };
    let idle = assign_decider(ThreadId::IDLE_DECIDER);
    let lines = has_other_cpu.then(|| [assign_decider(ThreadId::DECIDER), idle]);
    let listeners = sockets.listeners().map_err(Error::cannot("share the socket"))?;
    let server = Server::new(listeners, rings, lines, runtime);
    // A real-time thread may not free memory either.
    let server = Box::leak(Box::new(server.map_err(Error::cannot("watch the socket"))?));
    own_thread.as_ref().unwrap_or(&threads[ThreadId::DECIDER]).assign(move || server.run());
    Ok(own_thread)
}

fn assign(
    runtime: Runtime,
    threads: &IndexVec<ThreadId, Parked>,
    mut bodies: Vec<Body>,
) -> Result<(), Error> {
    let layout = &runtime.shared.layout;
    let ports =
        Ports::unconnected(Output::default(), &[]).map_err(Error::cannot("allocate an output"))?;
    bodies.push(Body { id: BodyId::Alarm(layout.synthetic()), step: Step::Burn, ports });
    let mut alarms = bodies.split_off(layout.plan.tasks().len()).into_iter();
    let tasks = &*Box::leak(Box::new(Tasks::new(runtime.shared, bodies)));
    for (id, role) in layout.roles.iter_enumerated() {
        let stepper = move || Stepper::new(runtime, id, layout.bodies_of(id).count());
        match role {
            Role::Decider | Role::IdleDecider => {}
            Role::Supervisor => threads[id].assign(move || {
                // If this fails, the worst that follows is one slow step, which is counted.
                let _ = sys::memory::prime_free_pages();
                loops::supervise(runtime);
            }),
            Role::Worker(_) | Role::Spare => threads[id].prepare(move || {
                let stepper = stepper();
                move || loops::work(runtime, id, tasks, stepper)
            }),
            &Role::Guard(reserved) => threads[id].assign(move || guard::guard(runtime, reserved)),
            &Role::Handler(handler) => {
                let body = alarms.next().expect("each handler has a body");
                threads[id].prepare(move || {
                    let stepper = stepper();
                    move || match layout.reservation_of(handler) {
                        Some(reserved) => guard::handle(runtime, reserved, body, stepper),
                        None => loops::handle(runtime, id, body, stepper),
                    }
                });
            }
        }
    }
    Ok(())
}

/// Fixes the first release and starts the threads. Returns the server's.
fn start(
    runtime: Runtime,
    threads: IndexVec<ThreadId, Parked>,
    server: Option<Parked>,
) -> Result<Thread, Error> {
    for (id, thread) in threads.iter_enumerated().filter(|_| !runtime.shared.best_effort) {
        let priority = runtime.executive.with(|executive| executive.priority(id));
        linux::fifo(priority)
            .map_or_else(|| thread.keep_ordinary(), |priority| thread.promote(priority))?;
    }
    let real_time_server = server.as_ref().filter(|_| !runtime.shared.best_effort);
    real_time_server.map_or(Ok(()), |server| server.promote(duty::PRIORITY))?;
    // The kernel's tick falls on whole milliseconds, and releases need not share its interrupt.
    let earliest = sys::monotonic() + Nanos::millis(5) + Nanos::micros(200) * threads.len() as u64;
    let epoch = Nanos(earliest.0.next_multiple_of(1_000_000)) + Nanos::micros(250);
    runtime.shared.clock.start_at(epoch);
    let mut started: IndexVec<ThreadId, _> = threads.into_iter().map(Parked::start).collect();
    Ok(server.map_or_else(|| started.swap_remove(ThreadId::DECIDER), Parked::start))
}

/// Holds about a second of records: on a single core the responder may have to wait that long.
fn ring_size(plan: &Plan) -> usize {
    let jobs =
        plan.sets().iter().map(|set| set.ranks.len() as f64 * Nanos::secs(1).ratio(set.period));
    let turns = plan.reserved().iter().map(|each| Nanos::secs(1).ratio(each.interval));
    ((jobs.chain(turns).sum::<f64>() * 3.0) as usize).clamp(8 << 10, 128 << 10)
}

/// A decision is charged one `job-overhead`. This measures how far it can look ahead in that time.
fn measure_effort(plan: &Arc<Plan>) -> u64 {
    const SAMPLE: u64 = 4096;
    let (mut scheduler, clock) = (Scheduler::new(Arc::clone(plan)), CpuClock::of_this_thread());
    scheduler.limit_effort(SAMPLE);
    let samples = std::iter::repeat_with(|| {
        let before = clock.read();
        let _rejected = scheduler.submit(Ask { wcet: MAX_DURATION, deadline: Some(Nanos(1)) });
        clock.read() - before
    });
    let taken = samples.take(3).min().unwrap_or_default().max(Nanos(1));
    let allowed = (plan.machine().job_overhead * 3 / 4).clamp(Nanos::micros(5), Nanos::millis(1));
    (SAMPLE as f64 * allowed.ratio(taken)) as u64
}
