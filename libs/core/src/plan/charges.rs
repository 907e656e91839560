//! What each job is charged: its wcet, and all our own work for it.

use super::types::{Plan, PlannedTask, Set};
use crate::model::{Body, Machine, Task, Threads, Traffic};
use crate::signal::Type;
use crate::time::Nanos;

/// The parts of a job's budget beside its wcet and the headroom.
#[derive(Clone, Copy, Debug, Default)]
pub struct Items {
    /// The way to a command's process and back.
    pub round_trip: Nanos,
    /// Handing it its inputs.
    pub inputs: Nanos,
    /// Finding and copying its setpoints.
    pub setpoints: Nanos,
    /// Copying its output for its consumers.
    pub output: Nanos,
    /// Passing data through a command's socket.
    pub socket: Nanos,
    /// Noting its result for clients and recordings.
    pub tap: Nanos,
    /// Starting it and ending it: a dispatch, or a call.
    pub start: Nanos,
    /// Its check, or its share of its run's.
    pub check: Nanos,
    /// The spin before its release.
    pub spin: Nanos,
    /// What its whole run keeps for one step that is noticed late, and for the move to a spare thread.
    pub cushion: Nanos,
}

impl PlannedTask {
    /// Its wcet, and the work on its data.
    pub fn work(&self) -> Nanos {
        let Items { round_trip, inputs, setpoints, output, socket, tap, .. } = self.items;
        self.task.wcet + round_trip + inputs + setpoints + output + socket + tap
    }
}

impl Plan {
    /// Adds `tasks`, which have one period and one deadline, as the set with the lowest priority.
    pub(super) fn push_set(&mut self, tasks: &[Task]) {
        let (machine, first, period) = (self.machine, self.tasks.len(), tasks[0].period);
        let leads = !self.sets.iter().any(|above| period.0.is_multiple_of(above.period.0));
        let shares_a_thread = self.threads == Threads::PerSet;
        let has_code = tasks.iter().any(|task| task.body != Body::Burn);
        let calls = tasks[1..].iter().filter(|task| !task.body.has_process()).count();
        let Checks { interval, cushion } =
            Checks::new(&machine, if shares_a_thread && has_code { calls } else { 0 });
        for (index, task) in tasks.iter().enumerate() {
            let is_called = shares_a_thread && index > 0 && !task.body.has_process();
            let mut planned = PlannedTask {
                task: task.clone(),
                set: self.sets.len(),
                budget: Nanos::ZERO,
                own: Nanos::ZERO,
                response: None,
                items: self.data_items(first + index, task, is_called),
                is_called,
            };
            let (work, items) = (planned.work(), &mut planned.items);
            (items.start, items.check) = match is_called {
                true if has_code => {
                    (machine.call_overhead(), share_of_checks(&machine, work, interval))
                }
                true => (machine.call_overhead(), Nanos::ZERO),
                false => (machine.job_overhead - machine.check(), machine.check()),
            };
            if leads && index == 0 {
                items.spin = machine.lead_in(period);
            }
            if index + 1 == tasks.len() {
                items.cushion = cushion;
            }
            let all = work + items.start + items.check + items.spin + items.cushion;
            let [budget, own] = [all, work].map(|length| machine.pace().stretch(length));
            self.tasks.push(PlannedTask { budget, own, ..planned });
        }
        debug_assert!(interval <= cushion, "rule 10: a run pays for its interval");
        self.sets.push(Set {
            period,
            deadline: tasks[0].due(),
            wcet: tasks.iter().map(|task| task.wcet).sum(),
            budget: self.tasks[first..].iter().map(|planned| planned.budget).sum(),
            ranks: first..self.tasks.len(),
            leads,
            has_code,
            cushion,
            interval,
        });
    }

    /// What it takes to move the data of `task`, which has this `rank`.
    fn data_items(&self, rank: usize, task: &Task, is_called: bool) -> Items {
        let machine = &self.machine;
        let Traffic { copied, through_socket, tapped } =
            self.traffic.get(rank).copied().unwrap_or(task.traffic);
        let delayed = task.delayed_inputs.len() + task.remote_inputs;
        let inputs = task.inputs.len() + delayed + task.setpoints.len();
        let tapped = tapped.or(task.watched().map(Type::size));
        // After a restart, its first step is also given its last output back.
        let restores = matches!(task.body, Body::Isolated(_)) && !task.needs.overwrites_output;
        let copied = if restores { copied * 2 } else { copied };
        Items {
            round_trip: machine.round_trip(&task.body),
            inputs: machine.hand_over(inputs, is_called),
            setpoints: task.setpoints.iter().map(|it| machine.follow(it.size, it.periods)).sum(),
            output: machine.deliver(copied, is_called),
            socket: machine.through_socket(through_socket),
            tap: tapped.map_or(Nanos::ZERO, |size| machine.tap(inputs, size)),
            ..Items::default()
        }
    }

    /// Whether commands' sockets take more of the core than copying outputs does.
    pub fn sockets_outweigh_copies(&self) -> bool {
        let excess = |PlannedTask { items, task, .. }: &PlannedTask| {
            items.socket.ratio(task.period) - items.output.ratio(task.period)
        };
        self.tasks.iter().map(excess).sum::<f64>() > 0.0
    }

    /// How much any one wcet in `set` may grow, if a budget may grow by `room` less the headroom.
    pub(super) fn growth_within(&self, set: &Set, room: Nanos) -> Nanos {
        match set.interval {
            Nanos::ZERO => room,
            interval => {
                let check = self.machine.check();
                let share =
                    u128::from(room.0) * u128::from(interval.0) / u128::from((interval + check).0);
                (room - check).max(Nanos(share as u64) - Nanos(1))
            }
        }
    }
}

/// How the supervisor watches tasks that share a thread.
///
/// A check at the end of each wcet would cost more than short steps do. So it checks at an interval,
/// and a step can pass its time by that much before it is noticed.
struct Checks {
    interval: Nanos,
    /// For one such step in each release: the interval, and moving the rest to another thread.
    cushion: Nanos,
}

impl Checks {
    /// However few the `calls`, they cost no more than with a thread each.
    fn new(machine: &Machine, calls: usize) -> Self {
        // With this interval, checks take a fifth of a run.
        let (longest, moving) = (machine.job_overhead * 2, machine.job_overhead);
        let saved = (machine.job_overhead - machine.check()) * calls as u64;
        let cushion = saved.min(longest + moving);
        Self { interval: cushion - moving, cushion }
    }
}

/// What a call that takes `work` pays of the checks that come at this `interval`. With the call itself,
/// it is at most one check.
fn share_of_checks(machine: &Machine, work: Nanos, interval: Nanos) -> Nanos {
    let (call, check) = (machine.call_overhead(), machine.check());
    let share = match work + call {
        length if length >= interval => check,
        length => {
            Nanos((u128::from(check.0) * u128::from(length.0) / u128::from(interval.0)) as u64)
        }
    };
    share.min(check - call)
}
