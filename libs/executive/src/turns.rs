//! Ending the turns that guards begin at their [gates](super::gate).

use rtsched_core::Instant;
use rtsched_core::scheduler::Level;
use rtsched_protocol::Outcome;

use super::Executive;
use super::gate::Gate;
use super::ids::ReservedId;
use super::kernel::Kernel;
use super::review::Rearm;
use super::step::{AlarmStep, StepResult};

/// How a gate is shut. It returns the alarm that is under way.
type Shut = fn(&mut Gate) -> Option<AlarmStep>;

impl<K: Kernel> Executive<K> {
    /// Books the end of the step of reserved alarm `id`.
    pub fn end_turn(&mut self, id: ReservedId, result: &StepResult) {
        let thread = self.layout.handler_of(id).1;
        let rank = self.enter(thread);
        self.advance(result.end);
        let was_cut_off = self.end_step(thread);
        let (alarm, guard_waits) = self.kernel.with_gate(id, |gate| gate.end(result.end));
        if self.counters.has_closed() {
            return self.leave();
        }
        if !was_cut_off {
            self.scheduler.end_turn(id.index());
            self.report_turn(alarm, result.ending.outcome(), result.end);
        }
        self.set_level(thread, Level::Top);
        if guard_waits {
            self.kernel.wake(self.layout.guard_of(id));
        }
        self.review(rank, Rearm::Later);
    }

    /// Ends the alarm that `shut` gives up with this `outcome`, and cancels those that wait.
    pub(super) fn abort_turns(&mut self, id: ReservedId, shut: Shut, outcome: Outcome) {
        let current = self.kernel.with_gate(id, shut);
        self.book_turn(id);
        self.scheduler.end_turn(id.index());
        self.report_turn(current, (outcome, None), self.now());
        while let waiting @ Some(_) = self.kernel.with_gate(id, Gate::cancel) {
            self.report_turn(waiting, (Outcome::Cancelled, None), self.now());
        }
    }

    fn report_turn(
        &mut self,
        alarm: Option<AlarmStep>,
        outcome: (Outcome, Option<i32>),
        end: Instant,
    ) {
        if alarm.is_some_and(|alarm| self.outputs.report_end(alarm, outcome, end)) {
            self.kernel.notify_server();
        }
    }
}
