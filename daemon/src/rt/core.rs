//! One core as a value: its plan, its executive, and the work of each of its threads.
//!
//! Making one starts nothing. Nothing in it is leaked: it is freed once its threads have ended, and so
//! not while a step is stuck.

use std::sync::Arc;

use index_vec::{IndexSlice, IndexVec};
use rtsched_core::partition::Partition;
use rtsched_core::scheduler::{MAX_QUEUED, Scheduler};
use rtsched_core::{Instant, Nanos, Plan, model};
use rtsched_edges::{Output, Ports};
use rtsched_executive::Executive;
use rtsched_executive::counters::Counters;
use rtsched_executive::gate::Gate;
use rtsched_executive::ids::{Address, BodyId, CoreId, HandlerId, ThreadId};
use rtsched_executive::layout::{Layout, Role};
use rtsched_executive::record::{Completion, Record, Recorder};
use rtsched_protocol::MAX_CONNECTIONS;

use super::body::{Body, OnCore, Step, Stepper, Tasks};
use super::decider::{self, Decider, Line};
use super::linux::{Linux, Runtime};
use super::relay::{self, Inbox, Inboxes, Route};
use super::shared::{Common, Entrance, Handle, Shared};
use super::{guard, loops};
use crate::sys::{Clock, Notifier, PiMutex};

/// What a core is made from, besides its threads.
pub struct Parts {
    pub id: CoreId,
    pub layout: Arc<Layout>,
    common: Arc<Common>,
    counters: Arc<Counters>,
    clock: Clock,
    routes: Vec<Route>,
    inboxes: Inboxes,
    /// The tasks', from the highest priority down, and then the named alarms'.
    bodies: Vec<Body>,
}

impl Parts {
    /// Those of every core. The `bodies` are in the order of their [places](Address::place).
    pub fn all(
        partition: &Arc<Partition>,
        layouts: &IndexSlice<CoreId, [Arc<Layout>]>,
        counters: &IndexSlice<CoreId, [Arc<Counters>]>,
        bodies: Vec<Body>,
    ) -> nix::Result<Vec<Self>> {
        let (common, relays) =
            (Arc::new(Common::new(partition)?), relay::connect(partition, layouts, counters)?);
        let mut shares: IndexVec<CoreId, _> = layouts.iter().map(|_| Vec::new()).collect();
        for (place, body) in bodies.into_iter().enumerate() {
            shares[Address::at(partition, place).core].push(body);
        }
        let clocks = Clock::for_cores(layouts.len(), layouts[0].plan.machine().clock_slew);
        let parts = |(((id, bodies), (routes, inboxes)), clock)| {
            let (layout, counters) = (Arc::clone(&layouts[id]), Arc::clone(&counters[id]));
            Self {
                id,
                layout,
                common: Arc::clone(&common),
                counters,
                clock,
                routes,
                inboxes,
                bodies,
            }
        };
        Ok(shares.into_iter_enumerated().zip(relays).zip(clocks).map(parts).collect())
    }
}

/// Where and how a core runs.
pub struct Terms {
    pub cpu: usize,
    pub threads: IndexVec<ThreadId, Handle>,
    /// The rows that one decision may visit.
    pub effort: u64,
    /// When to stop.
    pub end: Instant,
}

pub struct Core {
    pub runtime: Runtime,
    pub works: IndexVec<ThreadId, Work>,
    /// The server's ends of the ways to the decider and the idle decider.
    pub lines: [Line; 2],
    pub completions: rtrb::Consumer<Completion>,
    pub records: Records,
}

/// The rings that real-time threads write their records to.
pub struct Records {
    pub of_executive: rtrb::Consumer<Record>,
    pub of_gates: Vec<rtrb::Consumer<Record>>,
}

/// All that one thread needs.
pub struct Work {
    runtime: Runtime,
    thread: ThreadId,
    duty: Duty,
}

enum Duty {
    Supervise,
    Decide(Decider),
    Work(Arc<Tasks>),
    Guard(HandlerId, Option<Inbox>),
    Handle(HandlerId, Box<Body>),
}

impl Core {
    pub fn new(parts: Parts, Terms { cpu, threads, effort, end }: Terms) -> std::io::Result<Self> {
        let (entrances, of_gates) = entrances(&parts)?;
        let Parts { id, common, layout, counters, clock, routes, inboxes, mut bodies } = parts;
        let (checkpoints, saved) =
            triple_buffer::triple_buffer(&Scheduler::live(Arc::clone(&layout.plan)));
        let has_code =
            layout.plan.has_code() || layout.alarms.iter().any(|it| it.body != model::Body::Burn);
        let shared = Arc::new(Shared {
            common,
            core: id,
            cpu,
            layout: Arc::clone(&layout),
            clock,
            counters: Arc::clone(&counters),
            threads,
            entrances,
            routes,
            checkpoints: PiMutex::new(saved),
            preferred: (layout.plan.is_best_effort() && !has_code).then(|| usize::MAX.into()),
        });
        let (ring, of_executive) = rtrb::RingBuffer::new(ring_size(&layout.plan));
        let (completed, completions) = rtrb::RingBuffer::new(MAX_QUEUED + MAX_CONNECTIONS);
        let recorder = Recorder { counters, ring };
        let outputs = (recorder, completed, checkpoints);
        let executive =
            Executive::new(Linux::new(&shared, effort), Arc::clone(&layout), end, outputs);
        let runtime = Runtime { shared, executive: Arc::new(PiMutex::new(executive)) };

        let ports = Ports::unconnected(Output::default(), &[])?;
        bodies.push(Body { id: BodyId::Alarm(layout.synthetic()), step: Step::Burn, ports });
        let mut alarms = bodies.split_off(layout.plan.tasks().len()).into_iter();
        let tasks = Arc::new(Tasks::new(&runtime.shared, bodies));
        let (line, decider) = decider::connect(ThreadId::DECIDER, inboxes.of_decider);
        let (idle_line, idle_decider) = decider::connect(ThreadId::IDLE_DECIDER, None);
        let (mut deciders, mut inboxes) = ([decider, idle_decider].into_iter(), inboxes.of_guards);
        let work = |(thread, role): (ThreadId, &Role)| {
            let duty = match *role {
                Role::Supervisor => Duty::Supervise,
                Role::Decider | Role::IdleDecider => {
                    Duty::Decide(deciders.next().expect("there are two"))
                }
                Role::Worker(_) | Role::Spare => Duty::Work(Arc::clone(&tasks)),
                Role::Guard(id) => Duty::Guard(id, inboxes[id].take()),
                Role::Handler(id) => {
                    Duty::Handle(id, alarms.next().expect("each handler has a body").into())
                }
            };
            Work { runtime: runtime.clone(), thread, duty }
        };
        let works = layout.roles.iter_enumerated().map(work).collect();
        Ok(Self {
            runtime,
            works,
            lines: [line, idle_line],
            completions,
            records: Records { of_executive, of_gates },
        })
    }
}

impl Work {
    /// Gets the calling thread ready, which may allocate and sleep. Once `ready` has returned it does
    /// neither, and works until the core has closed.
    pub fn run(&mut self, ready: impl FnOnce()) {
        let Self { runtime, thread, duty } = self;
        let (thread, caller) = (*thread, OnCore::new(runtime, *thread));
        let stepper = |tasks| Stepper::new(&runtime.shared, thread, &caller, tasks);
        match duty {
            Duty::Supervise => {
                ready();
                loops::supervise(runtime);
            }
            Duty::Decide(decider) => {
                ready();
                decider.run(runtime);
            }
            Duty::Guard(id, inbox) => {
                ready();
                guard::guard(runtime, (thread, *id), inbox.as_mut());
            }
            Duty::Work(tasks) => {
                let mut stepper = stepper(tasks.at(runtime.shared.layout.ranks_of(thread)));
                ready();
                loops::work(runtime, thread, tasks, &mut stepper);
            }
            Duty::Handle(id, body) => {
                let mut stepper = stepper(&[]);
                ready();
                loops::handle(runtime, (thread, *id), body, &mut stepper);
            }
        }
    }
}

type Entrances = IndexVec<HandlerId, Entrance>;

/// Also returns the other end of each gate's ring, which holds about a second of a reserved alarm's verdicts.
fn entrances(parts: &Parts) -> nix::Result<(Entrances, Vec<rtrb::Consumer<Record>>)> {
    let Parts { layout, counters, inboxes, bodies, .. } = parts;
    let entrance = |id| {
        let rate =
            |place: usize| Nanos::secs(1).ratio(layout.plan.reserved()[place].interval) as usize;
        let size =
            layout.place_of(id).map_or(0, |place| (rate(place) * 2).clamp(1 << 10, 16 << 10));
        let (ring, read) = rtrb::RingBuffer::new(size);
        let device = bodies.iter().find(|each| each.id == BodyId::Alarm(id)).and_then(Body::device);
        let inbox = inboxes.of_guards.get(id).and_then(Option::as_ref);
        let of_inbox = inbox.map(|inbox| Ok(Arc::clone(&inbox.notifier)));
        let notifier =
            of_inbox.or_else(|| device.map(|_| Notifier::new().map(Arc::new))).transpose()?;
        let gate =
            PiMutex::new(Gate::new(layout, id, Recorder { counters: Arc::clone(counters), ring }));
        Ok((Entrance { gate, device, notifier }, read))
    };
    counters.alarms.indices().map(entrance).collect()
}

/// Holds about a second of records: on a single core the responder may have to wait that long.
fn ring_size(plan: &Plan) -> usize {
    let jobs =
        plan.sets().iter().map(|set| set.ranks.len() as f64 * Nanos::secs(1).ratio(set.period));
    let turns = plan.reserved().iter().map(|each| Nanos::secs(1).ratio(each.interval));
    ((jobs.chain(turns).sum::<f64>() * 3.0) as usize).clamp(8 << 10, 128 << 10)
}
