//! How a worker starts a job, and goes from one task to the next, without the lock.
//!
//! A worker is offered a [`Run`]: jobs of one set that may be done in a row. It only notes the times, and
//! whoever next takes the lock books them. Each set has one word, which says which thread is at which
//! task. Workers move that on by compare-and-swap, unless the executive has closed it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use index_vec::IndexVec;
use rtsched_core::Plan;
use rtsched_core::scheduler::Job;

use super::counters::{Counter, Stamp};
use super::ids::ThreadId;
use super::layout::Layout;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    pub job: Job,
    /// The rank after the last.
    pub end: usize,
}

/// A job's number, a thread, whether that has begun, and a task.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Place(u64);

impl Place {
    pub const CLOSED: Self = Self(0);
    pub const BEGUN: u64 = 1 << 20;

    pub fn new(thread: ThreadId, job: &Job, begun: u64) -> Self {
        Self(job.number << 32 | (thread.index() as u64) << 21 | begun | job.rank as u64)
    }

    /// The thread that is in the task's step, if one is.
    pub fn running(self) -> Option<ThreadId> {
        (self.0 & Self::BEGUN != 0).then(|| ThreadId::new((self.0 as u32 >> 21) as usize))
    }

    pub fn rank(self) -> usize {
        (self.0 % Self::BEGUN) as usize
    }
}

/// A worker's place in its run.
pub struct Cursor<'a> {
    word: &'a AtomicU64,
    place: u64,
}

impl Cursor<'_> {
    pub fn is_offered(&self) -> bool {
        self.word.load(Acquire) == self.place ^ Place::BEGUN
    }

    /// Begins the run, whose first step must be stamped. Says whether the offer still stood.
    pub fn take(&self) -> bool {
        self.word.compare_exchange(self.place ^ Place::BEGUN, self.place, AcqRel, Relaxed).is_ok()
    }

    /// Moves on to the next task, whose step must be stamped. Says whether it was allowed to.
    pub fn go_on(&mut self) -> bool {
        self.place += 1;
        self.word.compare_exchange(self.place - 1, self.place, AcqRel, Relaxed).is_ok()
    }
}

/// When a task's last step began, how long after that its own code was called, and when that ended.
#[derive(Debug, Default)]
pub struct Stamps {
    pub began: Stamp,
    pub lead_in: Counter,
    pub ended: Stamp,
}

#[derive(Debug, Default)]
pub struct Progress {
    /// By set.
    places: Vec<AtomicU64>,
    /// The last run that each thread was offered: its job's number, and its ranks in one word. The number
    /// and the first rank go into the [`Place`], so a torn offer is never taken.
    offers: IndexVec<ThreadId, [Counter; 2]>,
    /// By rank.
    pub tasks: Vec<Stamps>,
}

impl Progress {
    pub fn new(layout: &Layout) -> Self {
        Self {
            places: layout.plan.sets().iter().map(|_| AtomicU64::default()).collect(),
            offers: layout.roles.iter().map(|_| Default::default()).collect(),
            tasks: layout.tasks().map(|_| Stamps::default()).collect(),
        }
    }

    /// What `thread` was last offered, if anything. It may have been taken since, or withdrawn.
    pub fn last_offer(&self, plan: &Plan, thread: ThreadId) -> Option<Run> {
        let [number, ranks] = self.offers[thread].each_ref().map(Counter::get);
        let (first, end) = (ranks as u32 as usize, (ranks >> 32) as usize);
        (end != 0).then(|| Run { job: Job::new(plan, first, number), end })
    }

    /// For a run from this `job` that `thread` has been given or offered.
    pub fn cursor(&self, thread: ThreadId, job: &Job) -> Cursor<'_> {
        Cursor { word: &self.places[job.set], place: Place::new(thread, job, Place::BEGUN).0 }
    }

    pub(super) fn place(&self, set: usize) -> Place {
        Place(self.places[set].load(Acquire))
    }

    /// Fails if the set is no longer where it is to move `from`.
    pub(super) fn move_on(&self, set: usize, from: Place, to: Place) -> bool {
        self.places[set].compare_exchange(from.0, to.0, AcqRel, Acquire).is_ok()
    }

    /// The offer stands once its set has moved on to the place that this returns.
    pub(super) fn offer(&self, thread: ThreadId, Run { job, end }: Run) -> Place {
        let [number, ranks] = &self.offers[thread];
        number.set(job.number);
        ranks.set((end as u64) << 32 | job.rank as u64);
        Place::new(thread, &job, 0)
    }

    /// For a `thread` that has done the first job of its `run`: offers the rest to the next thread.
    pub fn hand_on(&self, thread: ThreadId, run: Run) -> bool {
        let rest = Run { job: Job { rank: run.job.rank + 1, ..run.job }, ..run };
        let own = Place::new(thread, &run.job, Place::BEGUN);
        self.move_on(run.job.set, own, self.offer(thread + 1, rest))
    }
}
