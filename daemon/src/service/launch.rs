//! Starting the real-time threads: everything is made and locked first, then they are let go.

use std::sync::Arc;
use std::thread::JoinHandle;

use nix::unistd::Pid;
use rtsched_core::model::{MAX_DURATION, Threads};
use rtsched_core::scheduler::{Ask, Scheduler, Snapshot};
use rtsched_core::{Instant, Nanos, Plan};
use rtsched_protocol::MAX_CONNECTIONS;

use super::config::Config;
use super::crew::{Crew, Recruit};
use super::grant::Grant;
use super::layout::Layout;
use super::socket::Socket;
use crate::error::Error;
use crate::rt::body::{Body, Step};
use crate::rt::connection::Connection;
use crate::rt::counters::Counters;
use crate::rt::edges::{Edges, Ports};
use crate::rt::executive::{Executive, Parts};
use crate::rt::intake::{DeskLine, Intake};
use crate::rt::record::Record;
use crate::rt::{Board, Core, Doorbell};
use crate::sys::{Bell, Clock, CpuClock, PiMutex};

pub struct Setting<'a> {
    pub config: &'a Config,
    pub grant: &'a Grant,
    pub layout: &'a Layout,
    pub counters: Arc<Counters>,
}

pub struct Running {
    pub core: Core,
    pub intake: JoinHandle<()>,
}

/// The desk's ends of the rings, and what it must know of the threads.
pub struct Wiring {
    pub from_intake: rtrb::Consumer<Box<Connection>>,
    pub to_intake: rtrb::Producer<Box<Connection>>,
    pub snapshots: triple_buffer::Output<Snapshot>,
    pub records: rtrb::Consumer<Record>,
    /// By rank.
    pub tids: Vec<Pid>,
    pub cpu: usize,
    pub threads: Threads,
}

/// `bodies` are the tasks' by rank, then the named alarms'.
pub fn launch(
    setting: Setting,
    mut bodies: Vec<Body>,
    socket: &Socket,
    duration: Option<Nanos>,
) -> Result<(Running, Wiring), Error> {
    let Setting { config, grant, layout, counters } = setting;
    let plan = &config.plan;
    let sizes: Vec<_> = bodies.iter().map(|body| body.ports.output.bytes().len()).collect();
    bodies.push(Body { id: bodies.len(), step: Step::Burn, ports: Ports::new([].into_iter(), 0) });
    let crew = Crew::recruit(config, grant.cpu, layout, &bodies)?;
    let seat_of: Vec<_> = (layout.workers.iter().enumerate())
        .flat_map(|(seat, ranks)| ranks.clone().map(move |_| seat))
        .collect();
    let tids = seat_of.iter().map(|&seat| crew.seated[seat].tid).collect();

    let board = new_board(config, grant, counters, crew.seated.len())?;
    let (records, recorded) = rtrb::RingBuffer::new(ring_size(plan));
    let parts = Parts {
        scheduler: new_scheduler(plan, board.best_effort),
        edges: Edges::new(plan, &sizes),
        seats: crew.seated.iter().map(Recruit::seat).collect(),
        seat_of,
        intake: crew.intake.seat(),
        witness: crew.witness.seat(),
        records,
        end: duration.map_or(Instant::NEVER, |duration| Instant::START + duration),
    };
    let executive = PiMutex::new(Executive::new(board, parts));
    let core = Core { board, executive: Box::leak(Box::new(executive)) };

    let (to_desk, from_intake) = rtrb::RingBuffer::new(MAX_CONNECTIONS);
    let (to_intake, from_desk) = rtrb::RingBuffer::new(MAX_CONNECTIONS);
    let (taken, snapshots) = triple_buffer::triple_buffer(&Snapshot::new(plan));
    let listener = socket.listener.try_clone().map_err(Error::cannot("share the socket"))?;
    let intake = Intake::new(listener, DeskLine { to_desk, from_desk, snapshots: taken }, board)
        .map_err(Error::cannot("watch the socket"))?;

    crew.brief(core, layout, bodies, intake);
    grant.lock_memory()?;
    let intake = crew.let_go(board)?;
    tracing::info!(
        "{} tasks in {} sets on CPU {}",
        plan.tasks().len(),
        plan.sets().len(),
        grant.cpu
    );
    let (cpu, threads) = (grant.cpu, layout.threads);
    let wiring =
        Wiring { from_intake, to_intake, snapshots, records: recorded, tids, cpu, threads };
    Ok((Running { core, intake }, wiring))
}

/// The board lives as long as the process, as do the threads that use it.
fn new_board(
    config: &Config,
    grant: &Grant,
    counters: Arc<Counters>,
    seats: usize,
) -> Result<&'static Board, Error> {
    let doorbell = || Doorbell::new().map_err(Error::cannot("make an eventfd"));
    Ok(Box::leak(Box::new(Board {
        plan: Arc::clone(&config.plan),
        alarms: config.alarms.clone(),
        best_effort: grant.ceiling.is_none(),
        clock: Clock::default(),
        counters,
        bells: (0..seats).map(|_| Bell::default()).collect(),
        supervisor_bell: Bell::default(),
        witness_bell: Bell::default(),
        intake_bell: doorbell()?,
        desk_bell: doorbell()?,
        entitled: usize::MAX.into(),
        stopping: false.into(),
        pulse: 0.into(),
    })))
}

/// Holds about a second of records: on a single core the desk may have to wait that long.
fn ring_size(plan: &Plan) -> usize {
    let jobs =
        plan.sets().iter().map(|set| set.ranks.len() as f64 * Nanos::secs(1).ratio(set.period));
    ((jobs.sum::<f64>() * 3.0) as usize).clamp(8 << 10, 128 << 10)
}

/// An admission holds the lock, so it may take an eighth of the margin. This measures how far that goes.
fn new_scheduler(plan: &Arc<Plan>, best_effort: bool) -> Scheduler {
    const SAMPLE: u64 = 4096;
    let mut scheduler = Scheduler::new(Arc::clone(plan));
    scheduler.limit_effort(SAMPLE);
    let mut clock = CpuClock::of_this_thread();
    let samples = std::iter::repeat_with(|| {
        let _rejected = scheduler.submit(Ask { wcet: MAX_DURATION, deadline: Some(Nanos(1)) });
        clock.lap()
    });
    let taken = samples.take(3).min().unwrap_or_default().max(Nanos(1));
    let allowed = (plan.machine().margin / 8).clamp(Nanos::micros(25), Nanos::millis(1));
    scheduler.limit_effort((SAMPLE as f64 * allowed.ratio(taken)) as u64);
    if best_effort {
        scheduler.set_grace(Nanos::millis(100));
    }
    scheduler
}
