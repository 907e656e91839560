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

/// Where the alarm at the head of the queue belongs, and for how long.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Placement {
    /// It is ordinary while the kernel's budget is spent.
    pub level: Level,
    /// When to ask again, if it has the core until then.
    pub until: Instant,
    /// The set with the least slack.
    pub behind: usize,
}

impl Scheduler {
    /// Places the alarm at the head of the queue, if there is one. The driver undertakes to carry that out.
    pub fn place(&mut self) -> Option<Placement> {
        self.bill();
        let steals = self.queue.front()?.steals;
        let ((room, behind), allowed) = (self.room(), self.ledger.left());
        let worth_it = match self.alarm_level {
            Level::Top => self.costs.quantum + Nanos(1),
            // A promotion would hold up a job that alarms must not. It comes when that has ended.
            _ if self.table.shield_gap(self.now).is_zero() => Nanos::MAX,
            // It has the idle time anyway.
            _ => self.table.gap(self.now) + self.costs.least_stay,
        };
        let needed = if self.alarm_level == Level::Ordinary {
            self.costs.least_resumption
        } else {
            self.costs.quantum + Nanos(1)
        };
        let (level, until) = if allowed < needed {
            (Level::Ordinary, self.resumes_at())
        } else if steals && room >= worth_it {
            (Level::Top, self.now + room.min(allowed))
        } else {
            (Level::Bottom, self.now + allowed)
        };
        // A promise has paid for every promotion within the alarm's limit, but for those that jobs have
        // left enough for.
        let is_promised = !self.slot(Holder::Alarm).budget.is_spent();
        let (left_by_jobs, price) =
            (self.tokens - self.tokens_at_demotion, signed(self.costs.promotion));
        match (self.alarm_level == Level::Top, level == Level::Top) {
            (false, true) if is_promised && left_by_jobs < price => self.tokens += price,
            (true, false) => self.tokens_at_demotion = self.tokens,
            _ => {}
        }
        self.move_alarm(level);
        debug_assert!(
            level != Level::Top || !room.is_zero(),
            "rule 5: an alarm leaves the reserve"
        );
        debug_assert!(
            level == Level::Ordinary || self.ledger.balance() > 0,
            "rule 9: and the kernel's share"
        );
        Some(Placement { level, until, behind })
    }

    pub(super) fn move_alarm(&mut self, level: Level) {
        let budget = self.slot(Holder::Alarm).budget;
        self.fill(Holder::Alarm, Instant::NEVER, Budget::default());
        self.alarm_level = level;
        let has_claim = level != Level::Ordinary && self.has_promise();
        self.fill(Holder::Alarm, if has_claim { Instant::START } else { Instant::NEVER }, budget);
    }

    /// Where the head of the queue was last placed.
    pub fn alarm_level(&self) -> Level {
        self.alarm_level
    }

    /// How long an alarm can be on top, and the set that allows it no longer.
    pub(super) fn room(&self) -> (Nanos, usize) {
        self.table.room(self.now, self.costs.for_alarm)
    }

    pub(super) fn resumes_at(&self) -> Instant {
        self.ledger.has(self.costs.least_resumption).max(self.now)
    }

    /// Says where the next request is served, which the driver undertakes to carry out.
    pub fn place_requests(&mut self) -> Level {
        let keep = self.costs.for_request;
        let has_slack = || self.table.least_slack(self.plan.shielded(), self.now).0 >= keep.slack;
        let level = if self.tokens < keep.tokens || self.ledger.balance() < keep.allowance {
            Level::Ordinary
        } else if self.costs.serves_requests_on_top && has_slack() {
            Level::Top
        } else {
            Level::Bottom
        };
        debug_assert!(
            level == Level::Ordinary
                || self.tokens >= self.costs.reserve.tokens + signed(self.plan.machine().request()),
            "rule 7: the bucket holds all that a request can take"
        );
        if level != self.request_level {
            let since =
                std::mem::replace(&mut self.slot_mut(Holder::Request).since, Instant::NEVER);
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
        self.table.least_slack(0, self.now).0 >= self.costs.reserve.slack + signed(request)
            && self
                .plan
                .reserved()
                .iter()
                .all(|each| each.slack() >= self.costs.tolerance + request)
    }

    /// When the bucket will be full, or sooner if jobs end early.
    pub fn bucket_full_at(&self) -> Instant {
        self.bucket_has(self.costs.bucket)
    }

    pub(super) fn bucket_has(&self, tokens: i64) -> Instant {
        match positive(tokens - self.tokens) {
            Nanos::ZERO => self.now,
            lacking => self.now + self.costs.refill.stretch(lacking),
        }
    }
}
