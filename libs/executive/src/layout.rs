//! Which thread runs which tasks and alarms, and at what priority.

use std::ops::Range;
use std::sync::Arc;

use index_vec::IndexVec;
use rtsched_core::model::{Alarm, Body, Needs, Threads};
use rtsched_core::plan::{PlannedTask, Reserved};
use rtsched_core::scheduler::Level;
use rtsched_core::{Nanos, Plan};

use super::ids::{BodyId, HandlerId, ReservedId, SetId, TaskId, ThreadId};
use super::kernel::Priority;

/// The levels that no task or reserved alarm has: the supervisor's, the decider's and the alarms' top.
const OWN_LEVELS: u8 = 3;
/// The most jobs in a run. Booking them holds the lock, for less than a job may have to wait for it.
const LONGEST_RUN: usize = 64;
/// Where an alarm waits. The kernel's timer threads are here too.
const BOTTOM: u8 = 1;
/// The workers follow the supervisor and the deciders. A core may have none.
const FIRST_WORKER: usize = 3;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Role {
    /// Raises alarms above the tasks, and takes back what was lent.
    Supervisor,
    /// Decides on clients' alarms. With no other CPU to do it on, it serves their sockets too.
    Decider,
    /// Decides, as an ordinary thread, for clients that ask more often than their share.
    IdleDecider,
    /// Runs tasks of consecutive ranks in one set.
    Worker(Range<TaskId>),
    /// Stands in for a worker of several tasks while that is cut off.
    Spare,
    Handler(HandlerId),
    /// Waits for a reserved alarm, has its handler run it, and sees that its step ends.
    Guard(ReservedId),
}

/// Where a run that begins with a task must end: before one of these.
#[derive(Clone, Copy, Debug)]
pub struct Reach {
    /// The next task that has another thread, is a command, follows one or would make it too long.
    pub farthest: TaskId,
    /// That, or the next that waits for a producer in another set.
    pub ungated: TaskId,
}

#[derive(Clone, Debug)]
pub struct Layout {
    pub plan: Arc<Plan>,
    pub alarms: IndexVec<HandlerId, Alarm>,
    pub mode: Threads,
    pub roles: IndexVec<ThreadId, Role>,
    pub reach: IndexVec<TaskId, Reach>,
    allowed: IndexVec<TaskId, Nanos>,
    workers: IndexVec<TaskId, ThreadId>,
    handlers: IndexVec<HandlerId, ThreadId>,
    reservations: IndexVec<HandlerId, Option<ReservedId>>,
    /// How many workers the decider and admitted alarms stay below.
    shielded: usize,
    ceiling: u8,
}

impl Layout {
    /// The highest priority that so many `workers` and reserved alarms need, so that each has a level of its own.
    pub const fn ceiling_for(workers: usize) -> usize {
        workers + (OWN_LEVELS + BOTTOM) as usize
    }

    /// Uses priorities up to `ceiling`, and a thread a set if there are too few for one a task.
    pub fn new(plan: Arc<Plan>, alarms: &[Alarm], ceiling: u8) -> Self {
        let needed = Self::ceiling_for(plan.tasks().len() + plan.reserved().len());
        let has_levels = needed <= usize::from(ceiling);
        let mode = if has_levels { plan.threads() } else { Threads::PerSet };
        let shares: Vec<_> = match mode {
            Threads::PerTask => (0..plan.tasks().len()).map(|rank| rank..rank + 1).collect(),
            Threads::PerSet => plan.sets().iter().map(|set| set.ranks.clone()).collect(),
        };
        let (mut roles, mut workers) = (
            IndexVec::from(vec![Role::Supervisor, Role::Decider, Role::IdleDecider]),
            IndexVec::new(),
        );
        let is_shielded = |ranks: &Range<usize>| plan.tasks()[ranks.start].set < plan.shielded();
        let shielded = shares.partition_point(is_shielded);
        for ranks in shares {
            let thread = roles.push(Role::Worker(ranks.start.into()..ranks.end.into()));
            workers.extend(ranks.map(|_| thread));
        }
        roles.extend((0..spares(&plan, &workers)).map(|_| Role::Spare));
        let handlers = (0..=alarms.len()).map(|id| roles.push(Role::Handler(id.into()))).collect();
        roles.extend((0..plan.reserved().len()).map(|id| Role::Guard(id.into())));
        let reservation = |index| plan.reserved().iter().position(|each| each.index == index);
        let reservations = (0..=alarms.len()).map(|id| reservation(id).map(Into::into)).collect();
        let (reach, alarms) = (reach(&plan, &workers), alarms.to_vec().into());
        let call = plan.machine().call_overhead();
        let allowed = plan.tasks().iter().map(|each| each.task.wcet + call).collect();
        Self {
            plan,
            alarms,
            mode,
            roles,
            reach,
            allowed,
            workers,
            handlers,
            reservations,
            shielded,
            ceiling,
        }
    }

    pub fn spares(&self) -> impl Iterator<Item = ThreadId> + use<> {
        let first = self.workers.last().map_or(FIRST_WORKER, |last| last.index() + 1);
        (first..self.handlers[0].index()).map(ThreadId::new)
    }

    /// The bodies whose steps `thread` may have to run.
    pub fn bodies_of(&self, thread: ThreadId) -> impl Iterator<Item = BodyId> {
        let own = &self.roles[thread];
        let ranks = self.roles.iter().filter_map(move |role| match role {
            Role::Worker(tasks)
                if role == own || *own == Role::Spare && tasks.end - tasks.start > 1 =>
            {
                Some(tasks.start.index()..tasks.end.index())
            }
            _ => None,
        });
        let alarm = if let &Role::Handler(id) = own { Some(BodyId::Alarm(id)) } else { None };
        ranks.flatten().map(|rank| BodyId::Task(rank.into())).chain(alarm)
    }

    pub fn libraries_of(&self, thread: ThreadId) -> impl Iterator<Item = BodyId> {
        self.bodies_of(thread).filter(|&body| matches!(self.code(body), Body::Library(_)))
    }

    #[inline]
    pub fn task(&self, task: TaskId) -> &PlannedTask {
        &self.plan.tasks()[task.index()]
    }

    /// How long a step of `task` may take by our clock, which also counts the call.
    #[inline]
    pub fn allowed(&self, task: TaskId) -> Nanos {
        self.allowed[task]
    }

    /// How long it may take before that counts as an overrun. Interrupts are booked to the step that
    /// they fall in, and a wcet of a few microseconds can have no room for them.
    #[inline]
    pub fn tolerated(&self, task: TaskId) -> Nanos {
        self.allowed[task].max(self.plan.machine().switch() * 2)
    }

    #[inline]
    pub fn set_of(&self, task: TaskId) -> SetId {
        SetId::new(self.task(task).set)
    }

    #[inline]
    pub fn sets(&self) -> impl Iterator<Item = SetId> + use<> {
        (0..self.plan.sets().len()).map(SetId::new)
    }

    pub fn tasks(&self) -> impl Iterator<Item = TaskId> + use<> {
        (0..self.plan.tasks().len()).map(TaskId::new)
    }

    /// The handler of synthetic loads.
    pub fn synthetic(&self) -> HandlerId {
        self.handlers.last_idx()
    }

    #[inline]
    pub fn reserved(&self) -> impl Iterator<Item = ReservedId> + use<> {
        (0..self.plan.reserved().len()).map(ReservedId::new)
    }

    #[inline]
    pub fn reservation_of(&self, handler: HandlerId) -> Option<ReservedId> {
        self.reservations[handler]
    }

    pub fn terms(&self, id: ReservedId) -> &Reserved {
        &self.plan.reserved()[id.index()]
    }

    pub fn handler_of(&self, id: ReservedId) -> (HandlerId, ThreadId) {
        let handler = HandlerId::new(self.terms(id).index);
        (handler, self.handlers[handler])
    }

    pub fn guard_of(&self, id: ReservedId) -> ThreadId {
        self.handlers[self.synthetic()] + 1 + id.index()
    }

    #[inline]
    pub fn thread_of(&self, body: BodyId) -> ThreadId {
        match body {
            BodyId::Task(task) => self.workers[task],
            BodyId::Alarm(handler) => self.handlers[handler],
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
        let below =
            |levels: usize| self.ceiling.saturating_sub(levels.try_into().unwrap_or(u8::MAX));
        let first_task = 1 + self.plan.reserved().len();
        let of_worker = |thread: ThreadId| {
            let above = thread.index() - FIRST_WORKER;
            below(first_task + above + if above < self.shielded { 0 } else { 2 })
        };
        Priority::Fifo(match (&self.roles[thread], level) {
            (Role::IdleDecider | Role::Spare, _) | (_, Level::Ordinary) => {
                return Priority::Ordinary;
            }
            (Role::Supervisor | Role::Guard(_), _) => self.ceiling,
            (Role::Worker(_), _) => of_worker(thread),
            (Role::Decider, Level::Top) => below(first_task + self.shielded),
            (&Role::Handler(id), Level::Top) => below(
                self.reservations[id].map_or(first_task + self.shielded + 1, |it| 1 + it.index()),
            ),
            // Above a waiting alarm, if the tasks leave a level for that.
            (Role::Decider, Level::Bottom) => {
                let lowest = self.workers.last().map_or(self.ceiling, |&last| of_worker(last));
                lowest.saturating_sub(1).clamp(BOTTOM, BOTTOM + 1)
            }
            (Role::Handler(_), Level::Bottom) => BOTTOM,
        })
    }
}

/// No more are needed than there are tasks that can be cut off while another of their thread goes on.
fn spares(plan: &Plan, workers: &IndexVec<TaskId, ThreadId>) -> usize {
    let tasks: Vec<_> = plan.tasks().iter().zip(workers).collect();
    let needed = tasks.chunk_by(|one, next| one.1 == next.1).map(|tasks| {
        tasks.iter().filter(|(each, _)| each.task.body != Body::Burn).count().min(tasks.len() - 1)
    });
    needed.sum::<usize>().min(plan.spare_threads())
}

fn reach(plan: &Plan, workers: &IndexVec<TaskId, ThreadId>) -> IndexVec<TaskId, Reach> {
    let tasks = plan.tasks();
    let alone = |next| Reach { farthest: TaskId::new(next), ungated: TaskId::new(next) };
    let mut reach: IndexVec<_, _> = (1..=tasks.len()).map(alone).collect();
    for next in (1..tasks.len()).rev() {
        let is_command = |rank: usize| tasks[rank].task.body.is_command();
        let is_full = (next - plan.sets()[tasks[next].set].ranks.start).is_multiple_of(LONGEST_RUN);
        if workers[next - 1] == workers[next]
            && !is_full
            && !is_command(next - 1)
            && !is_command(next)
        {
            let is_gated =
                tasks[next].task.inputs.iter().any(|&it| tasks[it].set != tasks[next].set);
            let ungated = if is_gated { TaskId::new(next) } else { reach[next].ungated };
            reach[next - 1] = Reach { ungated, ..reach[next] };
        }
    }
    reach
}
