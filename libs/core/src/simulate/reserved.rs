//! Reserved alarms in a simulation.

use std::collections::VecDeque;

use super::{Runner, Simulator, Work};
use crate::plan::{Plan, Reserved};
use crate::scheduler::{Admission, Ask, Promise, Turns};
use crate::time::{Instant, Nanos};

pub(super) struct Reservation {
    turns: Turns,
    /// The first is under way, once its turn has begun.
    accepted: VecDeque<Accepted>,
    has_begun: bool,
}

#[derive(Clone, Copy)]
struct Accepted {
    id: u64,
    /// Its index in the result.
    index: usize,
    begins: Instant,
    work: Work,
}

impl Reservation {
    pub fn new(plan: &Plan, reserved: &Reserved) -> Self {
        Self { turns: Turns::new(plan, reserved), accepted: VecDeque::new(), has_begun: false }
    }

    pub fn is_busy(&self) -> bool {
        !self.accepted.is_empty()
    }

    fn next_turn(&self) -> Option<Instant> {
        self.accepted.front().filter(|_| !self.has_begun).map(|first| first.begins)
    }
}

impl<F: FnMut(Runner, Nanos) -> Nanos> Simulator<'_, F> {
    pub(super) fn reserve(&mut self, place: usize, ask: Ask, id: u64) -> Admission {
        let now = self.scheduler.now();
        let verdict = self.reservations[place].turns.judge((now, now), ask.deadline).map(|()| {
            let turn = self.reservations[place].turns.give((now, now), ask.deadline);
            let index = self.result.alarms.len();
            let work = self.begin(Runner::Alarm(id), self.plan.reserved()[place].budget);
            let accepted = Accepted { id, index, begins: turn.begins, work };
            self.reservations[place].accepted.push_back(accepted);
            Promise { id, finish_by: turn.finish_by }
        });
        Admission { residual: self.scheduler.residual(), verdict }
    }

    pub(super) fn begin_turns(&mut self) {
        let now = self.scheduler.now();
        for (place, each) in self.reservations.iter_mut().enumerate() {
            if each.next_turn().is_some_and(|turn| turn <= now) {
                each.has_begun = true;
                self.scheduler.begin_turn(place, now);
            }
        }
    }

    pub(super) fn next_turn(&self) -> Instant {
        self.reservations
            .iter()
            .filter_map(Reservation::next_turn)
            .fold(Instant::NEVER, Instant::min)
    }

    /// Its step ends before its budget does: the rest is our own work after it.
    pub(super) fn run_turn(&mut self, place: usize, limit: Instant) {
        let Reserved { length, budget, .. } = self.plan.reserved()[place];
        let Accepted { id, index, mut work, .. } = self.reservations[place].accepted[0];
        let to_finish = work.need - (budget - length) - work.done;
        let finish = self.scheduler.now() + to_finish;
        self.work(Runner::Alarm(id), &mut work, limit);
        if finish <= self.scheduler.now() {
            self.result.alarms[index].finish.get_or_insert(finish);
        }
        let reservation = &mut self.reservations[place];
        reservation.accepted[0].work = work;
        if work.done == work.need {
            reservation.accepted.pop_front();
            reservation.has_begun = false;
            self.scheduler.drop_turn(place);
        }
    }
}
