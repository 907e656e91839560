//! Which thread runs which tasks and alarms, and at what priority.

use std::ops::Range;
use std::sync::Arc;

use index_vec::IndexVec;
use rtsched_core::model::{Alarm, Body, Needs, Threads};
use rtsched_core::plan::{PlannedTask, Reserved};
use rtsched_core::scheduler::{Ask, Level};
use rtsched_core::{Nanos, Plan};

use super::ids::{BodyId, HandlerId, LaneId, ReservedId, TaskId, ThreadId};
use super::kernel::Priority;
use super::record::Source;
use super::step::Submission;

/// The levels that no task or reserved alarm has: the supervisor's, the decider's and the alarms' top.
const OWN_LEVELS: u8 = 3;
/// The most jobs in a run. Booking them holds the lock, for less than a job may have to wait for it.
const LONGEST_RUN: usize = 64;
/// Where an alarm waits. The kernel's timer threads are here too.
const BOTTOM: u8 = 1;
/// The workers follow the supervisor and the deciders. A core may have none.
const FIRST_WORKER: usize = 3;
/// The priorities that are worked with where none are granted.
const USUAL_CEILING: u8 = 90;
/// Without priorities, the thread that is entitled to the core may be kept from it for this long.
const BEST_EFFORT_GRACE: Nanos = Nanos::millis(100);
/// No smaller delay counts as a stall, however small the margin.
const SHORTEST_STALL: Nanos = Nanos::micros(100);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Role {
    /// Makes the checks, and raises alarms above the tasks.
    Supervisor,
    /// Decides on clients' alarms. With no other CPU to do it on, it serves their sockets too.
    Decider,
    /// Decides, as an ordinary thread, for clients that ask more often than their share.
    IdleDecider,
    /// Runs tasks of consecutive ranks in one set.
    Worker(Range<usize>),
    /// Stands in for a worker of several tasks while that is cut off.
    Spare,
    Handler(HandlerId),
    /// Waits for a reserved alarm, has its handler run it, and sees that its step ends.
    Guard(ReservedId),
}

/// Where a task runs.
#[derive(Clone, Debug)]
pub(super) struct Seat {
    thread: ThreadId,
    lane: LaneId,
    /// The rank before which a run that begins with it must end.
    pub reach: usize,
    /// The last of its producers in each other lane.
    pub waits_for: Vec<usize>,
}

#[derive(Clone, Debug)]
pub struct Lane {
    pub tasks: Range<usize>,
    pub set: usize,
    /// Whether its first thread sleeps for its releases.
    pub(super) has_timer: bool,
    /// Whether any of its tasks waits for another lane.
    pub(super) has_producers: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Layout {
    pub plan: Arc<Plan>,
    pub alarms: IndexVec<HandlerId, Alarm>,
    pub mode: Threads,
    pub roles: IndexVec<ThreadId, Role>,
    pub lanes: IndexVec<LaneId, Lane>,
    /// How far a step may pass its limit. It is nothing if priorities are enforced.
    pub grace: Nanos,
    /// By rank.
    pub(super) seats: Vec<Seat>,
    /// The spares follow the workers, and the handlers follow them.
    spares: Range<usize>,
    /// How many workers the decider and admitted alarms stay below.
    shielded: usize,
    ceiling: u8,
}

impl Layout {
    /// The highest priority that so many `workers` and reserved alarms need, to have a level each.
    pub const fn ceiling_for(workers: usize) -> usize {
        workers + (OWN_LEVELS + BOTTOM) as usize
    }

    /// Uses priorities up to `ceiling`, and a thread a set if there are too few for one a task.
    /// With none it is best effort.
    pub fn new(plan: Arc<Plan>, alarms: &[Alarm], ceiling: Option<u8>) -> Self {
        let grace = if ceiling.is_some() { Nanos::ZERO } else { BEST_EFFORT_GRACE };
        let ceiling = ceiling.unwrap_or(USUAL_CEILING);
        let needed = Self::ceiling_for(plan.tasks().len() + plan.reserved().len());
        let mode = if needed <= usize::from(ceiling) { plan.threads() } else { Threads::PerSet };
        let mut layout = Self { plan: Arc::clone(&plan), mode, grace, ceiling, ..Self::default() };
        layout.alarms = alarms.to_vec().into();
        layout.roles.extend([Role::Supervisor, Role::Decider, Role::IdleDecider]);
        let mut spares = 0;
        for (set, ranks) in plan.sets().iter().map(|set| set.ranks.clone()).enumerate() {
            let size = if mode == Threads::PerSet { ranks.len() } else { 1 };
            ranks
                .step_by(size)
                .for_each(|first| spares += layout.add_worker(set, first..first + size));
        }
        layout.spares = layout.roles.len()..layout.roles.len() + spares.min(plan.spare_threads());
        layout.roles.extend(layout.spares().map(|_| Role::Spare));
        layout.roles.extend((0..=alarms.len()).map(|id| Role::Handler(id.into())));
        layout.roles.extend(layout.reserved().map(Role::Guard));
        layout
    }

    /// Returns how many of its tasks can be cut off while another of them goes on.
    fn add_worker(&mut self, set: usize, ranks: Range<usize>) -> usize {
        let own = &self.plan.tasks()[ranks.clone()];
        if self.is_best_effort() || self.lanes.last().is_none_or(|last| last.set != set) {
            let has_timer = self.plan.sets()[set].leads || self.is_best_effort();
            self.lanes.push(Lane { tasks: ranks.clone(), set, has_timer, has_producers: false });
        }
        let (lane, thread) = (self.lanes.last_idx(), self.roles.push(Role::Worker(ranks.clone())));
        self.lanes[lane].tasks.end = ranks.end;
        self.shielded += usize::from(set < self.plan.shielded());
        // A command is a run by itself.
        let calls =
            own.chunk_by(|one, next| !one.task.body.is_command() && !next.task.body.is_command());
        for run in calls.flat_map(|calls| calls.chunks(LONGEST_RUN)) {
            let reach = self.seats.len() + run.len();
            for planned in run {
                let mut waits_for = planned.task.inputs.clone();
                waits_for.retain(|&producer| self.lane_of(producer) != lane);
                waits_for.sort_unstable_by(|a, b| b.cmp(a));
                waits_for.dedup_by_key(|producer| self.lane_of(*producer));
                self.lanes[lane].has_producers |= !waits_for.is_empty();
                self.seats.push(Seat { thread, lane, reach, waits_for });
            }
        }
        own.iter().filter(|each| each.task.body != Body::Burn).count().min(own.len() - 1)
    }

    #[inline]
    pub fn is_best_effort(&self) -> bool {
        !self.grace.is_zero()
    }

    pub fn spares(&self) -> impl Iterator<Item = ThreadId> + use<> {
        self.spares.clone().map(ThreadId::new)
    }

    /// The bodies whose steps `thread` may have to run.
    pub fn bodies_of(&self, thread: ThreadId) -> impl Iterator<Item = BodyId> {
        let own = &self.roles[thread];
        let ranks = self.roles.iter().filter_map(move |role| {
            let Role::Worker(ranks) = role else { return None };
            (role == own || *own == Role::Spare && ranks.len() > 1).then_some(ranks.clone())
        });
        let alarm = if let &Role::Handler(id) = own { Some(BodyId::Alarm(id)) } else { None };
        ranks.flatten().map(|rank| BodyId::Task(self.id_at(rank))).chain(alarm)
    }

    pub fn libraries_of(&self, thread: ThreadId) -> impl Iterator<Item = BodyId> {
        self.bodies_of(thread).filter(|&body| matches!(self.code(body), Body::Library(_)))
    }

    #[inline]
    pub fn task(&self, task: TaskId) -> &PlannedTask {
        &self.plan.tasks()[self.plan.rank_of(task.index())]
    }

    /// How long a step of `task` may take by our clock, which also counts the call.
    #[inline]
    pub fn allowed(&self, task: TaskId) -> Nanos {
        self.task(task).task.wcet + self.plan.machine().call_overhead()
    }

    /// How long it may take before that counts as an overrun. A wcet of a few microseconds can have no
    /// room for two interrupts.
    #[inline]
    pub fn tolerated(&self, task: TaskId) -> Nanos {
        self.allowed(task).max(self.interrupt() * 2)
    }

    /// What the kernel books to a step for an interrupt that falls in it.
    #[inline]
    pub(super) fn interrupt(&self) -> Nanos {
        self.plan.machine().job_overhead / 3
    }

    #[inline]
    pub fn shortest_stall(&self) -> Nanos {
        self.plan.machine().margin.max(self.plan.machine().request()).max(SHORTEST_STALL)
    }

    #[inline]
    pub(super) fn lane_of(&self, rank: usize) -> LaneId {
        self.seats[rank].lane
    }

    #[inline]
    pub(super) fn lanes_of(&self, set: usize) -> impl Iterator<Item = LaneId> + use<> {
        let Range { start, end } = self.plan.sets()[set].ranks;
        (self.seats[start].lane.index()..self.seats[end - 1].lane.index() + 1).map(LaneId::new)
    }

    /// A named alarm that a step or a device has raised.
    pub fn raised<'a>(&self, handler: HandlerId, data: &'a [u8], source: Source) -> Submission<'a> {
        let ask = Ask { wcet: self.alarms[handler].wcet, deadline: self.alarms[handler].deadline };
        Submission { handler, ask, payload: data, source, is_over_share: false, awaited: false }
    }

    /// From the highest priority down.
    pub fn tasks(&self) -> impl Iterator<Item = TaskId> {
        (0..self.plan.tasks().len()).map(|rank| self.id_at(rank))
    }

    #[inline]
    pub fn id_at(&self, rank: usize) -> TaskId {
        TaskId::new(self.plan.id_at(rank))
    }

    #[inline]
    pub(super) fn worker_at(&self, rank: usize) -> ThreadId {
        self.seats[rank].thread
    }

    /// The handler of synthetic loads.
    pub fn synthetic(&self) -> HandlerId {
        self.alarms.next_idx()
    }

    #[inline]
    pub fn reserved(&self) -> impl Iterator<Item = ReservedId> + use<> {
        (0..self.plan.reserved().len()).map(ReservedId::new)
    }

    #[inline]
    pub fn reservation_of(&self, handler: HandlerId) -> Option<ReservedId> {
        self.reserved().find(|&id| handler == self.terms(id).index)
    }

    pub fn terms(&self, id: ReservedId) -> &Reserved {
        &self.plan.reserved()[id.index()]
    }

    pub fn handler_of(&self, id: ReservedId) -> (HandlerId, ThreadId) {
        let handler = HandlerId::new(self.terms(id).index);
        (handler, self.thread_of(BodyId::Alarm(handler)))
    }

    pub fn guard_of(&self, id: ReservedId) -> ThreadId {
        self.thread_of(BodyId::Alarm(self.synthetic())) + 1 + id.index()
    }

    #[inline]
    pub fn thread_of(&self, body: BodyId) -> ThreadId {
        match body {
            BodyId::Task(task) => self.worker_at(self.plan.rank_of(task.index())),
            BodyId::Alarm(handler) => ThreadId::new(self.spares.end + handler.index()),
        }
    }

    pub fn name(&self, body: BodyId) -> &str {
        match body {
            BodyId::Task(task) => &self.task(task).task.name,
            BodyId::Alarm(handler) => self.alarms.get(handler).map_or("alarm", |alarm| &alarm.name),
        }
    }

    pub fn code(&self, body: BodyId) -> &Body {
        match body {
            BodyId::Task(task) => &self.task(task).task.body,
            BodyId::Alarm(id) => self.alarms.get(id).map_or(&Body::Burn, |alarm| &alarm.body),
        }
    }

    pub fn needs(&self, body: BodyId) -> Option<&Needs> {
        match body {
            BodyId::Task(task) => Some(&self.task(task).task.needs),
            BodyId::Alarm(id) => self.alarms.get(id).map(|alarm| &alarm.needs),
        }
    }

    /// The priority of `thread` at `level`. A worker's top is its place among the tasks.
    pub fn priority(&self, thread: ThreadId, level: Level) -> Priority {
        let below = |levels: usize| usize::from(self.ceiling).saturating_sub(levels) as u8;
        let first_task = 1 + self.plan.reserved().len();
        let of_worker =
            |above| below(first_task + above + if above < self.shielded { 0 } else { 2 });
        Priority::Fifo(match (&self.roles[thread], level) {
            (Role::IdleDecider | Role::Spare, _) | (_, Level::Ordinary) => {
                return Priority::Ordinary;
            }
            (Role::Supervisor | Role::Guard(_), _) => self.ceiling,
            (Role::Worker(_), _) => of_worker(thread.index() - FIRST_WORKER),
            (Role::Decider, Level::Top) => below(first_task + self.shielded),
            (&Role::Handler(id), Level::Top) => match self.reservation_of(id) {
                Some(reserved) => below(1 + reserved.index()),
                None => below(first_task + self.shielded + 1),
            },
            // Above a waiting alarm, if the tasks leave a level for that.
            (Role::Decider, Level::Bottom) => {
                of_worker(self.spares.start - FIRST_WORKER).clamp(BOTTOM, BOTTOM + 1)
            }
            (Role::Handler(_), Level::Bottom) => BOTTOM,
        })
    }
}
