//! An accepted alarm's way from the queue to its end.

use rtsched_core::Instant;
use rtsched_core::scheduler::Level;
use rtsched_protocol::{MAX_PAYLOAD, Outcome};

use super::Executive;
use super::ids::{BodyId, HandlerId, ThreadId};
use super::kernel::Kernel;
use super::record::Fact;
use super::review::Rearm;
use super::step::{AlarmStep, StepResult};

impl<K: Kernel> Executive<K> {
    /// Books the end of the step that the handler `thread` was in, if there is a `result`. Then
    /// gives it the alarm at the head of the queue if that is its own, and copies out its payload.
    pub fn next_alarm(
        &mut self,
        thread: ThreadId,
        result: Option<&StepResult>,
        payload: &mut [u8; MAX_PAYLOAD],
    ) -> Option<AlarmStep> {
        let (now, rank) = (self.kernel.now(), self.enter(thread));
        if let Some(result) = result {
            self.advance(result.end);
            if !self.end_step(thread) && self.halt.is_none() {
                self.finish_head(result.ending.outcome(), result.end);
            }
            self.scheduler.work(rank, now);
        }
        self.advance(now);
        let head = self.head().filter(|&(_, its_thread)| its_thread == thread);
        if let Some(((_, ticket), _)) = &head {
            self.threads[thread].step = Some(BodyId::Alarm(ticket.handler));
            self.payloads.copy(ticket, payload);
        }
        if result.is_some() {
            self.review(rank, Rearm::Afresh);
        } else {
            self.note_runner();
            self.leave();
        }
        head.map(|(alarm, _)| alarm)
    }

    /// Gives up on the alarm at the head of the queue, and on those that wait for the same handler.
    pub(super) fn cut_alarm(&mut self) {
        let ((_, ticket), _) = self.head().expect("it is in its step");
        self.finish_head((Outcome::Overrun, None), self.now());
        self.cancel_alarms(|handler| handler == ticket.handler);
    }

    pub(super) fn cancel_alarms(&mut self, of: impl Fn(HandlerId) -> bool) {
        let (now, mut is_awaited) = (self.now(), false);
        self.scheduler.remove_alarms(|promise, &ticket| {
            if of(ticket.handler) {
                is_awaited |=
                    self.outputs.report_end((promise, ticket), (Outcome::Cancelled, None), now);
                self.payloads.free(&ticket);
            }
            of(ticket.handler)
        });
        if is_awaited {
            self.kernel.notify_server();
        }
    }

    fn finish_head(&mut self, outcome: (Outcome, Option<i32>), end: Instant) {
        let (alarm, _) = self.head().expect("it is in its step");
        self.scheduler.finish_alarm();
        self.payloads.free(&alarm.1);
        if alarm.1.awaited {
            // Its client may ask for the status at once.
            self.outputs.publish(&self.scheduler);
        }
        if self.outputs.report_end(alarm, outcome, end) {
            self.kernel.notify_server();
        }
    }

    /// Puts the alarm at the head of the queue where the scheduler wants it, and says what that
    /// means for the timer. A caller that raised the alarm above itself would lose the core with
    /// the lock, so that is left to the supervisor.
    pub(super) fn place_alarm(&mut self) -> Option<Rearm> {
        let (before, placement) = (self.scheduler.alarm_level(), self.scheduler.place()?);
        let ((promise, _), thread) = self.head()?;
        let (id, has_begun) = (promise.id, self.threads[thread].step.is_some());
        if has_begun && (placement.level == Level::Top) != (before == Level::Top) {
            self.record(match placement.level {
                Level::Top => Fact::Promotion { id },
                Level::Bottom => Fact::Demotion { id, set: Some(placement.behind) },
                Level::Ordinary => Fact::Demotion { id, set: None },
            });
        }
        let level = if cfg!(feature = "no-demotion") { Level::Top } else { placement.level };
        let is_asleep = !has_begun && self.woken != id;
        let is_below =
            |it| level == Level::Top && self.priority(it) < self.layout.priority(thread, level);
        if (is_asleep || self.threads[thread].level != level) && self.caller.is_some_and(is_below) {
            return Some(Rearm::Now);
        }
        self.set_level(thread, level);
        if is_asleep {
            self.woken = id;
            self.kernel.wake(thread);
        }
        (placement.level != before).then_some(Rearm::Afresh)
    }

    /// The alarm at the head of the queue, and its thread.
    fn head(&self) -> Option<(AlarmStep, ThreadId)> {
        let (promise, &ticket) = self.scheduler.head()?;
        Some(((promise, ticket), self.layout.thread_of(BodyId::Alarm(ticket.handler))))
    }
}
