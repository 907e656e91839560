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
    Job(usize),
    Request,
    Alarm,
}

/// A place in the order of priorities. The least is the highest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank(pub(super) usize);

impl Rank {
    pub const HIGHEST: Self = Self(0);
    pub const LOWEST: Self = Self(usize::MAX);
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Slot {
    pub holder: Holder,
    /// When it has a claim to the core from. Never, if the slot is empty.
    pub since: Instant,
    pub budget: Budget,
    /// Our own work keeps the core from this slot and those below it until then.
    pub own_work: Instant,
}

impl Slot {
    /// Requests and the alarm each have two: one on top, and one at the bottom.
    pub fn all(plan: &Plan) -> Vec<Self> {
        let (since, budget, own_work) =
            (Instant::NEVER, Budget::new(Nanos::ZERO, Nanos::ZERO, false), Instant::START);
        let unplanned = [Holder::Request, Holder::Alarm];
        let mut holders = Vec::from_iter((0..plan.reserved().len()).map(Holder::Turn));
        for sets in [0..plan.shielded(), plan.shielded()..plan.sets().len()] {
            holders.extend(sets.map(Holder::Job).chain(unplanned));
        }
        holders.into_iter().map(|holder| Self { holder, since, budget, own_work }).collect()
    }
}

impl Scheduler {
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

    pub(super) fn fill(&mut self, holder: Holder, since: Instant, budget: Budget) {
        let slot = self.slot_mut(holder);
        (slot.since, slot.budget) = (since, budget);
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
        let from = std::mem::replace(&mut self.now, now);
        let (mut end, mut own_work) = (now, from);
        let (mut held, mut of_requests) = (Nanos::ZERO, Nanos::ZERO);
        for index in 0..self.slots.len() {
            let slot = &mut self.slots[index];
            let (holder, start) = (slot.holder, slot.since.max(from));
            own_work = own_work.max(slot.own_work);
            if end == from {
                break;
            } else if start >= end {
                continue;
            }
            held += slot.budget.hold(start.max(own_work)..end);
            if holder == Holder::Request {
                of_requests = end - start;
            }
            self.book(holder);
            end = start;
        }
        debug_assert!(held <= now - from, "rule 1: one step at a time holds the core");
        // The core was busy from the first claim on, and with any work of ours before that.
        let busy = signed((now - end) + (end.min(self.own_work) - from));
        self.unbilled += busy;
        if self.has_promise() {
            self.tokens -= busy;
        } else {
            // With no promise to keep, the bucket only limits requests, and keeps its reserve.
            let refilled = self.tokens + signed(self.costs.refill.of(now - from));
            let left = refilled.min(self.costs.bucket) - signed(of_requests);
            self.tokens = left.max(self.costs.reserve.tokens);
        }
    }

    /// Says that our own work keeps the core from this `rank` down, from now `until` an instant. No step
    /// holds that time. It has been paid for at its bound: by a job, a turn or an alarm, or from slack.
    pub fn work(&mut self, Rank(index): Rank, until: Instant) {
        if let Some(slot) = self.slots.get_mut(index) {
            (slot.own_work, self.own_work) = (slot.own_work.max(until), self.own_work.max(until));
        }
    }

    /// The step at this rank has summoned a check. It holds none of that time, so its own is shortened.
    pub fn charge_for_check(&mut self, Rank(index): Rank) {
        let cut = self.costs.cut;
        if let Some(Slot { budget, .. }) = self.slots.get_mut(index) {
            (budget.own, budget.limit) = (budget.own - cut, budget.limit - cut);
            self.book(self.slots[index].holder);
        }
    }

    /// Says that the step of `holder` has begun `at` an instant, which may be later than now.
    pub fn begin(&mut self, holder: Holder, at: Instant) {
        self.slot_mut(holder).budget.began = at;
    }

    /// Brings the charge of `holder` up to date with its budget.
    pub(super) fn book(&mut self, holder: Holder) {
        let (behind, drawn) = match holder {
            Holder::Job(set) => (self.cursors[set].behind, self.cursors[set].drawn),
            _ => (Nanos::ZERO, Nanos::ZERO),
        };
        self.set_charge(holder, self.slot(holder).budget.charge() + behind - drawn);
    }

    /// The one place where charges are retired.
    pub(super) fn set_charge(&mut self, holder: Holder, charge: Nanos) {
        let before = match holder {
            Holder::Turn(place) => &mut self.table.sporadic[place].pending,
            Holder::Job(set) => &mut self.table.rows[set].left,
            Holder::Alarm => &mut self.queue[0].remaining,
            Holder::Request => return,
        };
        let before = std::mem::replace(before, charge);
        let retired = signed(before) - signed(charge);
        if holder == Holder::Alarm {
            self.tokens += signed(self.costs.refill.of(before - charge));
        } else {
            self.unbilled -= retired;
        }
        // A job that gets done while the alarm sleeps above it was not ahead of that in any promise.
        if self.has_promise() && (retired < 0 || self.rank(holder) <= self.rank(Holder::Alarm)) {
            self.tokens += retired;
        }
    }

    pub(super) fn has_promise(&self) -> bool {
        !self.queue.is_empty()
    }

    /// What can be taken from the bucket, if so much is to `keep`. A promise has set all of that aside in
    /// the kernel's budget too. With none, only the kernel's budget counts.
    pub(super) fn unpromised(&self, keep: Keep) -> i64 {
        match self.has_promise() {
            true => self.tokens - keep.tokens,
            false => self.ledger.balance() - keep.allowance,
        }
    }

    /// What can be taken from that and from sets that have this `slack`.
    pub(super) fn lendable(&self, slack: i64, keep: Keep) -> i64 {
        (slack - keep.slack).min(self.unpromised(keep))
    }

    /// The same for `set` and the sets below it.
    pub(super) fn spare(&self, set: usize, keep: Keep) -> i64 {
        self.lendable(self.table.least_slack(set, self.now), keep)
    }

    /// The one place where the kernel's budget is charged. Savings beyond a bucketful spill over.
    pub fn bill(&mut self) {
        self.table.settle(self.now);
        self.ledger.advance(self.now);
        if self.unbilled > 0 {
            self.ledger.charge(self.now, positive(self.unbilled));
        }
        self.unbilled = self.unbilled.clamp(-self.costs.bucket, 0);
        // A promotion is paid into the bucket ahead of its costs.
        let prepaid = if self.alarm_level == Level::Top { signed(self.costs.promotion) } else { 0 };
        let (all, reserve) = (self.tokens + self.spilt, self.costs.reserve.tokens);
        self.tokens = self.tokens.min(self.costs.bucket + prepaid).max(all.min(reserve));
        let goes_on = matches!(self.entitled(), Some(Holder::Job(_) | Holder::Turn(_)));
        self.spilt = if goes_on { all - self.tokens } else { 0 };
        self.fewest_tokens = self.fewest_tokens.min(self.tokens);
    }

    /// Nobody knows when a stall began, and to cut steps off for it would only add stale data to a lost
    /// deadline. So each step that may be in its time gets back what it has held, once: the `known` length
    /// of the stall, and as much more as the kernel's budget could lend. The stall is nobody's debt.
    pub fn forgive_stall(&mut self, known: Nanos) {
        let most = known + positive(self.ledger.balance() - self.costs.reserve.allowance);
        let unbilled = 0.max(self.unbilled - signed(known));
        for index in 0..self.slots.len() {
            let budget = &mut self.slots[index].budget;
            if !budget.held.is_zero() && !budget.is_renewed && budget.read_at < budget.limit {
                (budget.held, budget.read_at) = (budget.held - most, Nanos::ZERO);
                budget.is_renewed = true;
                self.book(self.slots[index].holder);
            }
        }
        (self.tokens, self.unbilled) = (self.costs.bucket, unbilled);
    }
}
