//! Where the alarm at the head of the queue runs, and where requests are served.

use super::budget::Budget;
use super::{Holder, Scheduler};
use crate::demand::{positive, signed};
use crate::time::{Instant, Nanos};

/// Where work that is not periodic runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Level {
    /// Above every task, or else just below the lowest punctual one.
    Top,
    /// At a real-time priority below every task.
    #[default]
    Bottom,
    /// Under the ordinary policy, which the kernel's budget does not count.
    Ordinary,
}

impl Scheduler {
    /// Places the alarm at the head of the queue, if there is one. The driver undertakes to carry that out.
    pub fn place(&mut self) -> Option<Level> {
        let steals = self.queue.front()?.steals;
        self.bill();
        let ((room, _), [gap, unshielded]) = (self.room(), self.table.gaps(self.now));
        let worth_it = match self.alarm_level {
            Level::Top => self.costs.quantum + Nanos(1),
            // A promotion would hold up a job that alarms must not. It comes when that has ended.
            _ if unshielded.is_zero() => Nanos::MAX,
            // It has the idle time anyway.
            _ => gap + self.costs.least_stay,
        };
        let level = match (self.alarm_level, self.ledger.left()) {
            (Level::Ordinary, left) if left < self.costs.least_resumption => Level::Ordinary,
            (_, left) if left <= self.costs.quantum => Level::Ordinary,
            _ if steals && room >= worth_it => Level::Top,
            _ => Level::Bottom,
        };
        // A promise pays for each promotion within the alarm's limit, unless jobs have left enough.
        let is_promised = !self.slot(Holder::Alarm).budget.is_spent();
        let price = signed(self.costs.promotion);
        let is_paid_by_jobs = self.tokens - self.fewest_tokens >= price;
        match (self.alarm_level == Level::Top, level == Level::Top) {
            (false, true) if is_promised && !is_paid_by_jobs => self.tokens += price,
            (true, false) => self.fewest_tokens = self.tokens,
            _ => {}
        }
        self.move_alarm(level);
        debug_assert!(level != Level::Top || !room.is_zero(), "rule 5: the reserve is left");
        let is_within = level == Level::Ordinary || self.ledger.balance() > 0;
        debug_assert!(is_within, "rule 9: the kernel's share is left");
        Some(level)
    }

    pub(super) fn move_alarm(&mut self, level: Level) {
        let budget = self.slot(Holder::Alarm).budget;
        self.fill(Holder::Alarm, Instant::NEVER, Budget::default());
        self.alarm_level = level;
        let has_claim = level != Level::Ordinary && self.has_promise();
        self.fill(Holder::Alarm, if has_claim { Instant::START } else { Instant::NEVER }, budget);
    }

    pub fn alarm_level(&self) -> Level {
        self.alarm_level
    }

    /// How long an alarm can be on top, and the set that allows it no longer.
    pub fn room(&self) -> (Nanos, usize) {
        self.table.room(self.now, self.costs.for_alarm)
    }

    /// When the alarm must be placed again, if it has the core until then.
    pub fn alarm_moves_at(&self) -> Instant {
        match self.alarm_level {
            Level::Top => self.now + self.room().0.min(self.ledger.left()),
            Level::Bottom => self.now + self.ledger.left(),
            Level::Ordinary => self.ledger.has(self.costs.least_resumption).max(self.now),
        }
    }

    /// Says where the next request is served, which the driver undertakes to carry out.
    pub fn place_requests(&mut self) -> Level {
        let keep = self.costs.for_request;
        let has_slack = || self.table.least_slack(self.plan.shielded(), self.now) >= keep.slack;
        let level = if self.tokens < keep.tokens || self.ledger.balance() < keep.allowance {
            Level::Ordinary
        } else if self.costs.serves_requests_on_top && has_slack() {
            Level::Top
        } else {
            Level::Bottom
        };
        let needed = self.costs.reserve.tokens + signed(self.plan.machine().request());
        debug_assert!(level == Level::Ordinary || self.tokens >= needed, "rule 7: it can pay");
        if level != self.request_level {
            let since = self.slot(Holder::Request).since;
            self.serve_request(Instant::NEVER);
            self.request_level = level;
            self.serve_request(since);
        }
        level
    }

    /// Says that a request has been under way `since` an instant, or with never that none is.
    pub fn serve_request(&mut self, since: Instant) {
        if self.request_level != Level::Ordinary {
            self.slot_mut(Holder::Request).since = since;
        }
    }

    /// Whether an alarm or requests are waiting for the time that jobs leave.
    pub fn is_slack_awaited(&self) -> bool {
        let best = if self.costs.serves_requests_on_top { Level::Top } else { Level::Bottom };
        !self.queue.is_empty() || self.request_level != best
    }

    /// Whether every job and reserved alarm has the slack to wait for a whole request.
    pub fn has_time_for_a_request(&self) -> bool {
        let request = self.plan.machine().request();
        self.table.least_slack(0, self.now) >= self.costs.reserve.slack + signed(request)
            && self.plan.reserved().iter().all(|it| it.slack() >= self.costs.tolerance + request)
    }

    /// When the bucket will be full, or sooner if jobs end early.
    pub fn bucket_full_at(&self) -> Instant {
        self.bucket_has(self.costs.bucket)
    }

    pub(super) fn bucket_has(&self, tokens: i64) -> Instant {
        self.now + self.costs.refill.stretch(positive(tokens - self.tokens))
    }
}
