//! Making one core's executive and threads, and giving each thread its work.

use std::sync::Arc;

use index_vec::IndexVec;
use rtsched_core::model::{MAX_DURATION, Needs};
use rtsched_core::scheduler::{Ask, Checkpoint, MAX_QUEUED, Scheduler};
use rtsched_core::{Instant, Nanos, Plan};
use rtsched_edges::{Output, Ports};
use rtsched_executive::counters::Counters;
use rtsched_executive::gate::Gate;
use rtsched_executive::ids::{BodyId, CoreId, ReservedId, ThreadId};
use rtsched_executive::layout::{Layout, Role};
use rtsched_executive::record::Record;
use rtsched_executive::{Executive, Outputs, Settings};
use rtsched_protocol::MAX_CONNECTIONS;

use crate::error::Error;
use crate::rt::body::{Body, Step, Stepper, Tasks};
use crate::rt::decider::{self, Line};
use crate::rt::guard;
use crate::rt::linux::{self, Linux, Runtime};
use crate::rt::relay::{Inbox, Inboxes, Route};
use crate::rt::server::courier::{self, Courier};
use crate::rt::shared::{Common, Handle, Reservation, Shared};
use crate::rt::{loops, server};
use crate::service::grant::Grant;
use crate::service::recorder::{Recorder, Records};
use crate::service::threads::Parked;
use crate::sys::{self, Clock, CpuClock, Notifier, PiMutex};

/// Without priorities, the thread that is entitled to the core may be kept from it for this long.
const BEST_EFFORT_GRACE: Nanos = Nanos::millis(100);

/// What a core is made from.
pub struct Parts {
    pub id: CoreId,
    pub common: &'static Common,
    pub layout: Arc<Layout>,
    pub counters: Arc<Counters>,
    pub clock: Clock,
    pub routes: Vec<Route>,
    pub inboxes: Inboxes,
    /// The tasks', from the highest priority down, and then the named alarms'.
    pub bodies: Vec<Body>,
}

/// The server's and the responder's ends of a core's rings.
pub type Ends = (server::Ends, Recorder);

/// A core whose threads wait to be started.
pub struct Core {
    pub runtime: Runtime,
    pub threads: IndexVec<ThreadId, Parked>,
    /// It runs beside the server.
    pub courier: Option<Parked>,
}

impl Core {
    /// It will stop at the `end`.
    pub fn prepare(parts: Parts, grant: &Grant, end: Instant) -> Result<(Self, Ends), Error> {
        let (reservations, of_gates) = reserve(&parts)?;
        let Parts { id, common, layout, counters, clock, routes, inboxes, bodies } = parts;
        let (plan, cpu) = (&layout.plan, grant.cpus[id]);
        let threads = spawn(&layout, cpu)?;
        let (checkpoints, saved) = triple_buffer::triple_buffer(&Checkpoint::new(plan));
        let shared = &*Box::leak(Box::new(Shared {
            common,
            core: id,
            cpu,
            layout: Arc::clone(&layout),
            best_effort: grant.ceiling.is_none(),
            clock,
            counters: Arc::clone(&counters),
            threads: threads.iter().map(|thread| Handle::new(thread.tid, thread.clock)).collect(),
            reservations,
            routes,
            checkpoints: PiMutex::new(saved),
            preferred: usize::MAX.into(),
        }));

        let (records, of_executive) = rtrb::RingBuffer::new(ring_size(plan));
        let (completed, completions) = rtrb::RingBuffer::new(MAX_QUEUED + MAX_CONNECTIONS);
        let outputs = Outputs { counters, records, completions: completed, checkpoints };
        let (effort, has_other_cpu) = (measure_effort(plan), !grant.has_one_cpu());
        let grace = BEST_EFFORT_GRACE * u64::from(shared.best_effort);
        let settings = Settings { end, effort, grace, has_other_cpu };
        let executive = Executive::new(Linux::new(shared), layout, settings, outputs);
        let executive = Box::leak(Box::new(PiMutex::new(executive)));
        let courier = grant.serves_in_real_time().then(|| Parked::spawn("courier", None, 0));
        let (runtime, courier) = (Runtime { shared, executive }, courier.transpose()?);
        let core = Self { runtime, threads, courier };

        let idle = core.assign_decider(ThreadId::IDLE_DECIDER, None);
        let lines = has_other_cpu
            .then(|| [core.assign_decider(ThreadId::DECIDER, inboxes.of_decider), idle]);
        let lines = lines.map(|lines| core.assign_courier(lines));
        core.assign(bodies, inboxes.of_guards)?;
        let ends = server::Ends { shared, completions, lines, effort };
        // This simulates each set's critical offset, which would be slow in a busy core's idle time.
        let recorder = Recorder::new(shared, Records { of_executive, of_gates });
        Ok((core, (ends, recorder)))
    }

    fn assign_decider(&self, id: ThreadId, inbox: Option<Inbox>) -> Line {
        let ((line, decider), runtime) = (decider::connect(id, inbox), self.runtime);
        self.threads[id].assign(move || decider.run(runtime));
        line
    }

    fn assign_courier(&self, lines: [Line; 2]) -> server::Lines {
        let bells = lines.each_ref().map(|line| line.bell);
        let courier = Courier::new(self.runtime.shared, bells, self.courier.is_some());
        let courier = &*Box::leak(Box::new(courier));
        self.courier.iter().for_each(|thread| thread.assign(|| courier.run()));
        (lines, courier)
    }

    /// Gives all the other threads their work.
    fn assign(
        &self,
        mut bodies: Vec<Body>,
        mut inboxes: IndexVec<ReservedId, Option<Inbox>>,
    ) -> Result<(), Error> {
        let (runtime, layout) = (self.runtime, &self.runtime.shared.layout);
        let ports = Ports::unconnected(Output::default(), &[])
            .map_err(Error::cannot("allocate an output"))?;
        bodies.push(Body { id: BodyId::Alarm(layout.synthetic()), step: Step::Burn, ports });
        let mut alarms = bodies.split_off(layout.plan.tasks().len()).into_iter();
        let tasks = &*Box::leak(Box::new(Tasks::new(runtime.shared, bodies)));
        for ((id, role), thread) in layout.roles.iter_enumerated().zip(&self.threads) {
            let stepper = move || Stepper::new(runtime, id, layout.bodies_of(id).count());
            match role {
                Role::Decider | Role::IdleDecider => {}
                Role::Supervisor => thread.assign(move || {
                    // If this fails, the worst that follows is one slow step, which is counted.
                    let _ = sys::memory::prime_free_pages();
                    loops::supervise(runtime);
                }),
                Role::Worker(_) | Role::Spare => thread.prepare(move || {
                    let stepper = stepper();
                    move || loops::work(runtime, id, tasks, stepper)
                }),
                &Role::Guard(reserved) => {
                    let inbox = inboxes[reserved].take();
                    thread.assign(move || guard::guard(runtime, reserved, inbox));
                }
                &Role::Handler(handler) => {
                    let body = alarms.next().expect("each handler has a body");
                    thread.prepare(move || {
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

    /// Gives each thread the priority that it starts at.
    pub fn promote(&self) -> Result<(), Error> {
        let Runtime { shared, executive } = self.runtime;
        for (id, thread) in self.threads.iter_enumerated().filter(|_| !shared.best_effort) {
            let priority = linux::fifo(executive.with(|executive| executive.priority(id)));
            shared.threads[id].note_priority(priority);
            priority.map_or_else(|| thread.keep_ordinary(), |priority| thread.promote(priority))?;
        }
        self.courier.iter().try_for_each(|thread| thread.promote(courier::PRIORITY))
    }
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
fn reserve(parts: &Parts) -> Result<(Reservations, Vec<rtrb::Consumer<Record>>), Error> {
    let Parts { layout, counters, inboxes, bodies, .. } = parts;
    let reserve = |id| {
        let rate = Nanos::secs(1).ratio(layout.terms(id).interval);
        let (verdicts, read) = rtrb::RingBuffer::new((rate as usize * 2).clamp(1 << 10, 16 << 10));
        let body = BodyId::Alarm(layout.handler_of(id).0);
        let device = bodies.iter().find(|each| each.id == body).and_then(Body::device);
        let of_inbox = inboxes.of_guards[id].as_ref().map(|inbox| Ok(inbox.notifier));
        let notifier = of_inbox.or_else(|| device.map(|_| Notifier::for_good())).transpose();
        let notifier = notifier.map_err(Error::cannot("make an eventfd"))?;
        let gate = PiMutex::new(Gate::new(layout, id, counters, verdicts));
        Ok((Reservation { gate, device, notifier }, read))
    };
    layout.reserved().map(reserve).collect()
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
