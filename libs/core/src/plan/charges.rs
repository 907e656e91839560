//! What each job is charged: its wcet, and all our own work for it.

use super::types::{Plan, PlannedTask, Set};
use crate::model::{Body, Machine, Task, Threads, Traffic};
use crate::signal::Type;
use crate::time::Nanos;

impl Plan {
    /// Adds `tasks`, which have one period and one deadline, as the set with the lowest priority.
    pub(super) fn push_set(&mut self, tasks: &[Task]) {
        let (machine, first, period) = (self.machine, self.tasks.len(), tasks[0].period);
        let leads = !self.sets.iter().any(|above| period.0.is_multiple_of(above.period.0));
        let shares_a_thread = self.threads == Threads::PerSet;
        let is_watched = shares_a_thread && tasks.iter().any(|task| task.body != Body::Burn);
        let Watch { interval, reserve } = if is_watched {
            Watch::new(&machine, tasks[1..].iter().filter(|task| !task.body.is_command()).count())
        } else {
            Watch::default()
        };
        for (index, task) in tasks.iter().enumerate() {
            let is_called = shares_a_thread && index > 0 && !task.body.is_command();
            let work = task.wcet + self.around_step(first + index, task, is_called);
            let overhead = match is_called {
                true if is_watched => watched_call(&machine, work, interval),
                true => machine.call_overhead(),
                false => machine.job_overhead,
            };
            let spin = machine.lead_in(period) * u64::from(leads && index == 0);
            let kept = reserve * u64::from(index + 1 == tasks.len());
            self.tasks.push(PlannedTask {
                task: task.clone(),
                set: self.sets.len(),
                budget: machine.pace().stretch(work + overhead + spin + kept),
                response: None,
                work,
                overhead,
                is_called,
                leeway: Nanos::ZERO,
            });
        }
        let mut budget = Nanos::ZERO;
        for planned in self.tasks[first..].iter_mut().rev() {
            planned.leeway = interval.min(budget - reserve);
            budget += planned.budget;
        }
        let (wcet, ranks) = (tasks.iter().map(|task| task.wcet).sum(), first..self.tasks.len());
        let deadline = tasks[0].due();
        self.sets.push(Set { period, deadline, wcet, budget, ranks, leads, reserve, interval });
    }

    /// What it takes to move the data of `task`, which has this `rank`.
    fn around_step(&self, rank: usize, task: &Task, is_called: bool) -> Nanos {
        let machine = &self.machine;
        let Traffic { copied, through_socket, tapped } =
            self.traffic.get(rank).copied().unwrap_or(task.traffic);
        let delayed = task.delayed_inputs.len() + task.remote_inputs;
        let inputs = task.inputs.len() + delayed + task.setpoints.len();
        let tapped = tapped.or(task.watched().map(Type::size));
        machine.round_trip(&task.body)
            + machine.hand_over(inputs, copied, is_called)
            + machine.through_socket(through_socket)
            + tapped.map_or(Nanos::ZERO, |size| machine.tap(inputs, size))
            + task.setpoints.iter().map(|setpoint| machine.follow(setpoint.size)).sum()
    }

    /// Whether commands' sockets take more of the core than copying outputs does.
    pub fn sockets_outweigh_copies(&self) -> bool {
        let (machine, mut excess) = (&self.machine, 0.0);
        for (planned, traffic) in self.tasks.iter().zip(&self.traffic) {
            let share = |length: Nanos| length.ratio(planned.task.period);
            excess += share(machine.through_socket(traffic.through_socket))
                - share(machine.hand_over(0, traffic.copied, planned.is_called));
        }
        excess > 0.0
    }

    /// How much any one wcet in `set` may grow, if a budget may grow by `room` less the headroom.
    pub(super) fn growth_within(&self, set: &Set, room: Nanos) -> Nanos {
        match set.interval {
            Nanos::ZERO => room,
            interval => {
                let glance = self.machine.glance();
                let share =
                    u128::from(room.0) * u128::from(interval.0) / u128::from((interval + glance).0);
                (room - glance).max(Nanos(share as u64) - Nanos(1))
            }
        }
    }
}

/// How the supervisor watches tasks that share a thread.
///
/// A look at the end of each wcet would cost more than short steps do. So it looks at an interval,
/// and a step can pass its time by that much before it is seen.
#[derive(Default)]
struct Watch {
    interval: Nanos,
    /// For one such step in each release: the interval, and moving the rest to another thread.
    reserve: Nanos,
}

impl Watch {
    /// However few the `calls`, they cost no more than with a thread each.
    fn new(machine: &Machine, calls: usize) -> Self {
        let saved = (machine.job_overhead - machine.glance()) * calls as u64;
        let reserve = saved.min(machine.job_overhead * 3);
        Self { interval: reserve - machine.job_overhead, reserve }
    }
}

/// A call that takes `work`, with its share of the looks that come at this `interval`.
fn watched_call(machine: &Machine, work: Nanos, interval: Nanos) -> Nanos {
    let (call, glance) = (machine.call_overhead(), machine.glance());
    let share = match work + call {
        length if length >= interval => glance,
        length => {
            Nanos((u128::from(glance.0) * u128::from(length.0) / u128::from(interval.0)) as u64)
        }
    };
    (call + share).min(glance.max(call))
}
