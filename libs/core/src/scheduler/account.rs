//! Who is entitled to the core, and where its time goes.
//!
//! Time passes, and charges are retired: as steps hold the core, and as they end. Whatever the first is
//! ahead of the second has been taken from slack, from the bucket and from the kernel's budget. It does
//! not matter who took it.

use super::budget::Budget;
use super::costs::Keep;
use super::{Level, Scheduler};
use crate::demand::{positive, signed};
use crate::plan::Plan;
use crate::time::{Instant, Nanos};

/// One who can be entitled to the core.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holder {
    /// The turn of the reserved alarm with this place in the plan.
    Turn(usize),
    /// The current job of this set.
    Job(usize),
    /// A client's request.
    Request,
    /// The alarm at the head of the queue.
    Alarm,
}

/// A place in the order of priorities. The least is the highest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank(pub(super) usize);

impl Rank {
    /// That of the supervisor.
    pub const HIGHEST: Self = Self(0);
    /// Below all who can be entitled.
    pub const LOWEST: Self = Self(usize::MAX);
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Slot {
    pub holder: Holder,
    /// When it has a claim to the core from. Never, if the slot is empty.
    pub since: Instant,
    pub budget: Budget,
    /// What is set aside for it, with the later jobs of its set.
    pub charge: Nanos,
}

impl Slot {
    /// Requests and the alarm each have two: one on top, and one at the bottom.
    pub fn all(plan: &Plan) -> Vec<Self> {
        let unplanned = [Holder::Request, Holder::Alarm];
        let holders = (0..plan.reserved().len())
            .map(Holder::Turn)
            .chain((0..plan.shielded()).map(Holder::Job))
            .chain(unplanned)
            .chain((plan.shielded()..plan.sets().len()).map(Holder::Job))
            .chain(unplanned);
        holders.map(Self::empty).collect()
    }

    pub fn empty(holder: Holder) -> Self {
        let budget = Budget::new(Nanos::ZERO, Nanos::ZERO, false);
        Self { holder, since: Instant::NEVER, budget, charge: Nanos::ZERO }
    }
}

impl<T> Scheduler<T> {
    /// Where `holder` is now.
    pub fn rank(&self, holder: Holder) -> Rank {
        let (turns, shielded) = (self.plan.reserved().len(), self.plan.shielded());
        let above =
            |level| turns + if level == Level::Top { shielded } else { self.cursors.len() + 2 };
        Rank(match holder {
            Holder::Turn(place) => place,
            Holder::Job(set) if set < shielded => turns + set,
            Holder::Job(set) => turns + set + 2,
            Holder::Request => above(self.request_level),
            Holder::Alarm => above(self.alarm_level) + 1,
        })
    }

    pub(super) fn slot(&self, holder: Holder) -> &Slot {
        &self.slots[self.rank(holder).0]
    }

    pub(super) fn slot_mut(&mut self, holder: Holder) -> &mut Slot {
        let Rank(index) = self.rank(holder);
        &mut self.slots[index]
    }

    /// All who have a claim to the core `at` an instant, from the highest priority down.
    pub fn claimants(&self, at: Instant) -> impl Iterator<Item = Holder> {
        self.slots.iter().filter(move |slot| slot.since <= at).map(|slot| slot.holder)
    }

    /// The first of those, now.
    pub fn entitled(&self) -> Option<Holder> {
        self.claimants(self.now).next()
    }

    /// When one above whoever is entitled next has a claim.
    pub fn next_preemption(&self) -> Instant {
        let above = self.slots.iter().map(|slot| slot.since).take_while(|&since| since > self.now);
        above.fold(Instant::NEVER, Instant::min)
    }

    /// Moves on to `now`, and counts the time against whoever was entitled to the core.
    ///
    /// No step may have ended meanwhile. So each claim, once made, has lasted until now.
    pub fn advance(&mut self, now: Instant) {
        if now <= self.now {
            return;
        }
        let (from, is_promised) = (std::mem::replace(&mut self.now, now), self.has_promise());
        let (mut end, mut of_requests, mut of_alarm) = (now, Nanos::ZERO, Nanos::ZERO);
        let mut held_in_all = Nanos::ZERO;
        for index in 0..self.slots.len() {
            let slot = &mut self.slots[index];
            let start = slot.since.max(from);
            if start >= end {
                continue;
            }
            let (rank, until) = self.own_work;
            let held = if Rank(index) >= rank { start.max(until) } else { start }..end;
            match slot.holder {
                Holder::Request => of_requests = end - start,
                Holder::Alarm => of_alarm = end - held.start,
                Holder::Turn(_) | Holder::Job(_) => {}
            }
            held_in_all += slot.budget.hold(held);
            self.book(index);
            end = start;
            if end == from {
                break;
            }
        }
        debug_assert!(held_in_all <= now - from, "rule 1: one step at a time holds the core");
        // The core was busy from the first claim on, and with any work of ours before that.
        let busy = signed((now - end) + (end.min(self.own_work.1) - from));
        self.unbilled += busy;
        if is_promised {
            self.tokens += signed(self.costs.refill().of(of_alarm)) - busy;
        } else {
            // With no promise to keep, the bucket only limits requests.
            let refilled = self.tokens + signed(self.costs.refill().of(now - from));
            let left = refilled.min(self.costs.bucket) - signed(of_requests);
            self.tokens = left.max(self.costs.reserve.tokens);
        }
    }

    /// Says that our own work keeps the core from this `rank` down, from now `until` an instant. No step
    /// holds that time. It has been paid for at its bound: by a job, a turn or an alarm, or from slack.
    pub fn work(&mut self, rank: Rank, until: Instant) {
        self.own_work = (rank, until.max(self.own_work.1));
    }

    /// Says that the step of `holder` has begun `at` an instant, which may be later than now.
    pub fn begin(&mut self, holder: Holder, at: Instant) {
        self.slot_mut(holder).budget.began = at;
    }

    /// Brings the charge of the slot at this `index` up to date with its budget.
    pub(super) fn book(&mut self, index: usize) {
        let Slot { holder, budget, .. } = &self.slots[index];
        let behind = if let Holder::Job(set) = *holder { self.behind(set) } else { Nanos::ZERO };
        self.set_charge(index, budget.charge() + behind);
    }

    /// The one place where charges are retired.
    pub(super) fn set_charge(&mut self, index: usize, charge: Nanos) {
        let slot = &mut self.slots[index];
        let retired = signed(std::mem::replace(&mut slot.charge, charge)) - signed(charge);
        match slot.holder {
            Holder::Turn(place) => self.table.sporadic[place].pending = charge,
            Holder::Job(set) => self.table.set_left(set, charge),
            Holder::Alarm => self.queue[0].waiting.remaining = charge,
            Holder::Request => return,
        }
        if slot.holder != Holder::Alarm {
            self.unbilled -= retired;
        }
        if !self.queue.is_empty() {
            self.tokens += retired;
        }
    }

    /// Whether an alarm is queued that can still end by its promise. One that is alone and out of time
    /// cannot.
    pub(super) fn has_promise(&self) -> bool {
        match self.queue.len() {
            0 => false,
            1 => !self.slot(Holder::Alarm).budget.is_spent(),
            _ => true,
        }
    }

    /// What there is in the bucket beyond what must be kept, as far as any promise depends on that.
    ///
    /// Once it is overdrawn the promise cannot be saved, and is no reason to cut off a job that may be
    /// healthy.
    pub(super) fn spare_tokens(&self, keep: Keep) -> i64 {
        let is_void = self.tokens < 0 && keep.tokens == 0;
        if self.has_promise() && !is_void { self.tokens - keep.tokens } else { signed(Nanos::MAX) }
    }

    /// What can be taken from `set`, the sets below it and the promises. It is negative if there is too
    /// little.
    pub(super) fn spare(&self, set: usize, keep: Keep) -> i64 {
        (self.table.least_slack(set, self.now).0 - keep.slack).min(self.spare_tokens(keep))
    }

    /// The one place where the kernel's budget is charged. What jobs have left beyond a bucketful is
    /// forgotten, there and in the bucket.
    pub fn bill(&mut self) {
        self.ledger.advance(self.now);
        if self.unbilled > 0 {
            self.ledger.charge(self.now, positive(self.unbilled));
        }
        self.unbilled = self.unbilled.clamp(-self.costs.bucket, 0);
        // A promotion is paid into the bucket ahead of its costs.
        let prepaid = if self.alarm_level == Level::Top { signed(self.costs.promotion) } else { 0 };
        self.tokens = self.tokens.min(self.costs.bucket + prepaid);
    }

    /// Says that the machine has stalled. Nobody knows when that began, and to cut steps off for it
    /// would only add stale data to a lost deadline. So each step under way starts afresh, and the stall
    /// is nobody's debt.
    pub fn forgive_stall(&mut self) {
        for index in 0..self.slots.len() {
            if self.slots[index].budget.has_begun() {
                self.slots[index].budget.renew();
                self.book(index);
            }
        }
        (self.tokens, self.unbilled) = (self.costs.bucket, 0);
    }
}
