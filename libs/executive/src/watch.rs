//! The supervisor's wait between two rounds.
//!
//! Where slack is short, a round is due at the end of every job's wcet. That is just when a healthy
//! job needs the lock, and meeting there costs more than the `job-overhead`. So the supervisor first
//! sees, without the lock, how far each set has come. While no step has had more than its budget,
//! it waits on.

use rtsched_core::plan::Set;
use rtsched_core::scheduler::{Inspection, Job};
use rtsched_core::{Instant, Nanos};

use super::counters::Counters;
use super::ids::TaskId;
use super::layout::Layout;

/// The shortest time between rounds, so that the threads below always get something done.
pub(super) const SHORTEST_PAUSE: Nanos = Nanos::micros(40);

/// How often a step's due time is put off for jobs above, and then for those that this lets in.
const MOST_DEFERRALS: usize = 3;

#[derive(Debug, Default)]
pub struct Watch {
    /// When to wake.
    pub until: Instant,
    /// One for each set that runs a user's code, from the highest priority down; none if only a
    /// round will do.
    pub(super) steps: Vec<Expected>,
}

/// The step that a set was last known to be at.
#[derive(Clone, Copy, Debug)]
pub(super) struct Expected {
    task: TaskId,
    release: Instant,
    /// When it must have ended.
    due: Instant,
    /// It need not be looked at before this, even so.
    lax: Instant,
    /// `due` allows for the jobs above which are released before this.
    counted_to: Instant,
    /// When the last round was.
    since: Instant,
}

impl Watch {
    pub(super) fn new(layout: &Layout) -> Self {
        Self { steps: Vec::with_capacity(layout.plan.sets().len()), ..Self::default() }
    }

    /// When the first of its steps is due. If that one may borrow more than the credit, the next round is likely
    /// to find more, and so is the cheaper way to wait on.
    #[inline]
    pub(super) fn begin(&mut self, layout: &Layout, now: Instant) -> Instant {
        let mut first = None::<Expected>;
        for step in &mut self.steps {
            if first.is_none_or(|first| step.look() < first.look()) {
                step.make_way(layout);
            }
            first = first.filter(|first| first.look() <= step.look()).or(Some(*step));
        }
        let Some(first) = first else { return Instant::NEVER };
        let (machine, work) = (layout.plan.machine(), layout.task(first.task).work);
        let on_loan = first.release.max(now) + work + machine.margin / 2 + machine.job_overhead * 2;
        if first.due < on_loan {
            return first.look();
        }
        self.steps.clear();
        Some(clear_of_releases(layout, first.look()))
            .filter(|&at| at >= on_loan)
            .unwrap_or(first.look())
    }

    /// Says whether the supervisor, which has woken at `now`, can wait on.
    #[inline]
    pub fn extend(&mut self, layout: &Layout, counters: &Counters, now: Instant) -> bool {
        let latest = Instant(counters.latest_round.get());
        let (mut due, mut look, mut release) = (latest, latest, Instant::NEVER);
        for step in &mut self.steps {
            if step.look() < look || step.due <= now {
                step.follow(layout, counters, now);
            }
            due = due.min(if step.lax > now && step.due <= now { step.lax } else { step.due });
            (look, release) = (look.min(step.look()), release.min(step.release));
        }
        // In idle time a round costs nothing, and it may find slack to lend.
        let is_idle = release > now + layout.plan.machine().job_overhead;
        if is_idle || due <= now || latest < now + SHORTEST_PAUSE {
            return false;
        }
        self.until = look.max(now + SHORTEST_PAUSE);
        counters.note_glances(1, now, layout.plan.machine().switch());
        counters.next_round.set(self.until.0);
        true
    }
}

/// A moment before `at`, if a round then would hold up the start of the first set's job.
fn clear_of_releases(layout: &Layout, at: Instant) -> Instant {
    let (machine, period) = (layout.plan.machine(), layout.plan.sets()[0].period);
    let room = machine.job_overhead * 3 / 2 + machine.wake_ahead;
    let release = Instant((at - machine.job_overhead).0.next_multiple_of(period.0));
    at.min(release - room)
}

impl Expected {
    /// For a `job` of which the scheduler has `now` said this.
    #[inline]
    pub fn new(job: &Job, &Inspection { due, lax, .. }: &Inspection, now: Instant) -> Self {
        let counted_to = job.release.max(now + Nanos(1));
        Self { task: TaskId::of(job), release: job.release, due, lax, counted_to, since: now }
    }

    fn look(&self) -> Instant {
        self.due.max(self.lax)
    }

    /// Moves on to the first step that has not ended.
    fn follow(&mut self, layout: &Layout, counters: &Counters, now: Instant) {
        let (machine, before) = (layout.plan.machine(), (self.task, self.release));
        let set = &layout.plan.sets()[layout.task(self.task).set];
        let began = loop {
            let stamps = &counters.progress.stamps[self.task];
            let began = stamps.began(self.release);
            let Some(ended) = began.and_then(|began| stamps.ended(began)) else { break began };
            self.task += 1;
            if self.task == set.ranks.end {
                (self.task, self.release) = (set.ranks.start.into(), self.release + set.period);
                let own = layout.task(self.task).work + machine.switch() * 2;
                (self.due, self.counted_to) = (self.release + own, self.release);
            } else {
                // The next has what the last has left, up to the credit's capacity, and its budget.
                let next = layout.task(self.task);
                self.due = self.due.min(ended + machine.margin / 2) + next.work + next.overhead;
            }
        };
        self.make_way(layout);
        if let Some(began) = began {
            self.allow_for_start(layout, began, now);
        }
        if (self.task, self.release) != before && self.due > now {
            let planned = layout.task(self.task);
            let excess = began.map_or(Nanos::ZERO, |began| now - began - planned.work);
            self.lax = now.max(self.release) + (planned.leeway - excess);
        }
    }

    /// A step that `began` late, since the last round, still has all its own time.
    fn allow_for_start(&mut self, layout: &Layout, began: Instant, now: Instant) {
        let machine = layout.plan.machine();
        let due = began + layout.task(self.task).work + machine.switch();
        let mut afresh = Self { due, counted_to: began, ..*self };
        afresh.make_way(layout);
        if began >= self.since && afresh.due > now && afresh.due + machine.glance() > self.due {
            *self = Self { due: afresh.due + machine.glance(), ..afresh };
        }
    }

    /// Allows for the jobs above that are released before it is due. A look in the spin of a punctual
    /// task would find nothing new, and make that late.
    fn make_way(&mut self, layout: &Layout) {
        let above = &layout.plan.sets()[..layout.task(self.task).set];
        let spin = layout.plan.machine().wake_ahead * u64::from(layout.plan.shielded() > 0);
        for _ in 0..MOST_DEFERRALS {
            let (from, to) = (self.counted_to, self.due + spin);
            if to <= from {
                break;
            }
            let jobs = |set: &Set| to.0.div_ceil(set.period.0) - from.0.div_ceil(set.period.0);
            self.due = self.due + above.iter().map(|set| set.budget * jobs(set)).sum::<Nanos>();
            self.counted_to = to;
        }
    }
}
