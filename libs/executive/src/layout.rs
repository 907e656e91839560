//! Which thread runs which tasks and alarms, and at what priority.

use std::ops::Range;
use std::sync::Arc;

use index_vec::IndexVec;
use rtsched_core::model::{Alarm, Body, Needs, Threads};
use rtsched_core::plan::{PlannedTask, Set};
use rtsched_core::scheduler::{Ask, Level};
use rtsched_core::{Nanos, Plan};

use super::ids::{BodyId, HandlerId, TaskId, ThreadId};
use super::kernel::Priority;
use super::record::Source;
use super::step::Submission;

/// The levels that no task or reserved alarm has: the supervisor's, the decider's and the alarms' top.
const OWN_LEVELS: u8 = 3;
/// Where an alarm waits. The kernel's timer threads are here too.
const BOTTOM: u8 = 1;
/// The workers follow the supervisor and the deciders. A core may have none.
const FIRST_WORKER: usize = 3;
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
    Guard(HandlerId),
}

#[derive(Clone, Debug, Default)]
pub struct Layout {
    pub plan: Arc<Plan>,
    pub alarms: IndexVec<HandlerId, Alarm>,
    pub mode: Threads,
    pub roles: IndexVec<ThreadId, Role>,
    /// For each set, the rank of the last of its producers in each other set.
    pub(super) producers: Vec<Vec<usize>>,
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
    pub fn new(plan: Arc<Plan>, alarms: &[Alarm], ceiling: u8) -> Self {
        let needed = Self::ceiling_for(plan.tasks().len() + plan.reserved().len());
        let mode = if needed <= usize::from(ceiling) { plan.threads() } else { Threads::PerSet };
        let mut layout = Self { plan: Arc::clone(&plan), mode, ceiling, ..Self::default() };
        layout.alarms = alarms.to_vec().into();
        layout.roles.extend([Role::Supervisor, Role::Decider, Role::IdleDecider]);
        let spares: usize = plan.sets().iter().map(|set| layout.add_workers(set)).sum();
        layout.spares = layout.roles.len()..layout.roles.len() + spares.min(plan.spare_threads());
        layout.roles.extend(layout.spares().map(|_| Role::Spare));
        layout.roles.extend((0..=alarms.len()).map(|id| Role::Handler(id.into())));
        layout.roles.extend(plan.reserved().iter().map(|it| Role::Guard(it.index.into())));
        layout
    }

    /// Returns how many tasks of that `set` can be cut off while another of the same thread goes on.
    fn add_workers(&mut self, Set { ranks, .. }: &Set) -> usize {
        let tasks = &self.plan.tasks()[ranks.clone()];
        let size = if self.mode == Threads::PerSet { ranks.len() } else { 1 };
        self.roles.extend(ranks.clone().step_by(size).map(|at| Role::Worker(at..at + size)));
        if self.producers.len() < self.plan.shielded() {
            self.shielded = self.roles.len() - FIRST_WORKER;
        }
        let mut producers = Vec::from_iter(tasks.iter().flat_map(|it| it.task.inputs.clone()));
        producers.retain(|&rank| rank < ranks.start);
        producers.sort_unstable_by(|a, b| b.cmp(a));
        producers.dedup_by_key(|rank| self.plan.tasks()[*rank].set);
        self.producers.push(producers);
        tasks.iter().filter(|it| it.task.body != Body::Burn).count().min(size - 1)
    }

    pub fn spares(&self) -> impl Iterator<Item = ThreadId> + use<> {
        self.spares.clone().map(ThreadId::new)
    }

    /// The bodies whose steps `thread` may have to run.
    pub fn bodies_of(&self, thread: ThreadId) -> impl Iterator<Item = BodyId> {
        let role = &self.roles[thread];
        let all = self.roles.indices().map(|it| self.ranks_of(it));
        let shared = all.filter(|ranks| *role == Role::Spare && ranks.len() > 1).flatten();
        let alarm = if let &Role::Handler(id) = role { Some(BodyId::Alarm(id)) } else { None };
        self.ranks_of(thread).chain(shared).map(|rank| BodyId::Task(self.id_at(rank))).chain(alarm)
    }

    pub fn libraries_of(&self, thread: ThreadId) -> impl Iterator<Item = BodyId> {
        self.bodies_of(thread).filter(|&body| matches!(self.code(body), Body::Library(_)))
    }

    pub fn task(&self, task: TaskId) -> &PlannedTask {
        &self.plan.tasks()[self.plan.rank_of(task.index())]
    }

    /// How long a step of `task` may take by our clock, which also counts the call.
    pub fn allowed(&self, task: TaskId) -> Nanos {
        self.task(task).task.wcet + self.plan.machine().call_overhead()
    }

    /// How long it may take before that is an overrun. A short wcet has no room for two interrupts.
    pub fn tolerated(&self, task: TaskId) -> Nanos {
        self.allowed(task).max(self.interrupt() * 2)
    }

    /// What the kernel books to a step for an interrupt that falls in it.
    pub(super) fn interrupt(&self) -> Nanos {
        self.plan.machine().job_overhead / 3
    }

    pub fn shortest_stall(&self) -> Nanos {
        self.plan.machine().margin.max(self.plan.machine().request()).max(SHORTEST_STALL)
    }

    /// Only a worker has any.
    pub fn ranks_of(&self, thread: ThreadId) -> Range<usize> {
        if let Role::Worker(ranks) = &self.roles[thread] { ranks.clone() } else { 0..0 }
    }

    /// Whether the first thread of `set` sleeps for its releases.
    pub fn has_timer(&self, set: usize) -> bool {
        self.plan.sets()[set].leads || self.plan.is_best_effort()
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

    pub fn id_at(&self, rank: usize) -> TaskId {
        TaskId::new(self.plan.id_at(rank))
    }

    pub(super) fn worker_at(&self, rank: usize) -> ThreadId {
        let place = if self.mode == Threads::PerSet { self.plan.tasks()[rank].set } else { rank };
        ThreadId::new(FIRST_WORKER + place)
    }

    pub fn synthetic(&self) -> HandlerId {
        self.alarms.next_idx()
    }

    /// Where `handler` is among the reserved alarms, if it is one.
    pub fn place_of(&self, handler: HandlerId) -> Option<usize> {
        self.plan.reserved().iter().position(|it| handler == it.index)
    }

    pub fn guard_of(&self, handler: HandlerId) -> Option<ThreadId> {
        Some(self.thread_of(BodyId::Alarm(self.synthetic())) + 1 + self.place_of(handler)?)
    }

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

    pub fn stack_of(&self, thread: ThreadId) -> Option<usize> {
        let needs = |body| match body {
            BodyId::Task(task) => &self.task(task).task.needs,
            BodyId::Alarm(id) => &self.alarms[id].needs,
        };
        self.libraries_of(thread).map(needs).map(Needs::stack).max()
    }

    /// The priority of `thread` at `level`. A worker's top is its place among the tasks.
    pub fn priority(&self, thread: ThreadId, level: Level) -> Priority {
        let below = |levels: usize| usize::from(self.ceiling).saturating_sub(levels) as u8;
        let first_task = 1 + self.plan.reserved().len();
        let of_worker =
            |above| below(first_task + above + if above < self.shielded { 0 } else { 2 });
        let top = first_task + self.shielded;
        Priority::Fifo(match (&self.roles[thread], level) {
            (Role::IdleDecider | Role::Spare, _) | (_, Level::Ordinary) => {
                return Priority::Ordinary;
            }
            (Role::Supervisor | Role::Guard(_), _) => self.ceiling,
            (Role::Worker(_), _) => of_worker(thread.index() - FIRST_WORKER),
            (Role::Decider, Level::Top) => below(top),
            (&Role::Handler(id), Level::Top) => below(1 + self.place_of(id).unwrap_or(top)),
            // Above a waiting alarm, if the tasks leave a level for that.
            (Role::Decider, _) => {
                of_worker(self.spares.start - FIRST_WORKER).clamp(BOTTOM, BOTTOM + 1)
            }
            (Role::Handler(_), _) => BOTTOM,
        })
    }
}
