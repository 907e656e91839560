//! How a worker starts a job, and goes from one task to the next, without the lock.
//!
//! The executive hands a worker a [`Run`]: jobs of one lane that it may do in a row. The worker only
//! notes the times here, and whoever next takes the lock books them. Each lane has one word, which says
//! which thread is at which task. The worker moves it on by compare-and-swap, and the executive stops
//! the worker by closing it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use index_vec::IndexVec;
use rtsched_core::scheduler::Job;

use super::counters::{Counter, Stamp};
use super::ids::{HandlerId, LaneId, ThreadId};
use super::layout::Layout;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    /// The first job.
    pub job: Job,
    /// The rank after the last.
    pub end: usize,
    pub lane: LaneId,
    /// Whether an alarm or a request is waiting for the time that a step leaves of its wcet.
    pub is_awaited: bool,
}

/// A thread, a job's number and a task, and whether the thread has begun. 0 is closed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Place(u64);

impl Place {
    pub(super) const CLOSED: Self = Self(0);
    const BEGUN: u64 = 1 << 20;

    #[inline]
    fn begun(thread: ThreadId, job: &Job) -> Self {
        Self(job.number << 32 | (thread.index() as u64) << 21 | Self::BEGUN | job.rank as u64)
    }

    /// The thread that is in the task's step, if one is.
    #[inline]
    pub(super) fn running(self) -> Option<ThreadId> {
        (self.0 & Self::BEGUN != 0).then(|| ThreadId::new((self.0 as u32 >> 21) as usize))
    }

    #[inline]
    pub(super) fn rank(self) -> usize {
        (self.0 % Self::BEGUN) as usize
    }
}

/// A worker's place in its run.
pub struct Cursor<'a> {
    word: &'a AtomicU64,
    place: Place,
}

impl Cursor<'_> {
    #[inline]
    pub fn is_offered(&self) -> bool {
        self.word.load(Acquire) == self.place.0 ^ Place::BEGUN
    }

    /// Begins the run, whose first step must be stamped. Says whether the offer still stood.
    #[inline]
    pub fn take(&self) -> bool {
        let Place(begun) = self.place;
        self.word.compare_exchange(begun ^ Place::BEGUN, begun, AcqRel, Relaxed).is_ok()
    }

    /// Moves on to the next task, whose step must be stamped. Says whether it was allowed to.
    #[inline]
    pub fn go_on(&mut self) -> bool {
        self.place.0 += 1;
        self.word.compare_exchange(self.place.0 - 1, self.place.0, AcqRel, Relaxed).is_ok()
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
    places: IndexVec<LaneId, AtomicU64>,
    /// The last run that each thread was offered: its job's number, and the rest in one word. Both go
    /// into the [`Place`], so a torn offer is never taken.
    offers: IndexVec<ThreadId, [Counter; 2]>,
    /// By rank.
    pub tasks: Vec<Stamps>,
    /// When the step of each alarm's handler began, while it is in one.
    pub handlers: IndexVec<HandlerId, Stamp>,
}

impl Progress {
    pub fn new(layout: &Layout) -> Self {
        Self {
            places: layout.lanes.iter().map(|_| AtomicU64::default()).collect(),
            offers: layout.roles.iter().map(|_| Default::default()).collect(),
            tasks: layout.tasks().map(|_| Stamps::default()).collect(),
            handlers: (0..=layout.alarms.len()).map(|_| Stamp::default()).collect(),
        }
    }

    /// What `thread` was last offered, if anything. It may have been taken since, or withdrawn.
    #[inline]
    pub fn last_offer(&self, layout: &Layout, thread: ThreadId) -> Option<Run> {
        let [number, rest] = self.offers[thread].each_ref().map(Counter::get);
        let (first, end) = (rest as u32 as usize >> 1, (rest >> 32) as usize);
        let lane = (rest != 0).then(|| layout.lane_of(first))?;
        Some(Run {
            job: Job::new(&layout.plan, first, number),
            end,
            lane,
            is_awaited: rest & 1 == 1,
        })
    }

    /// For a `run` that `thread` has been given or offered.
    #[inline]
    pub fn cursor(&self, thread: ThreadId, run: &Run) -> Cursor<'_> {
        Cursor { word: &self.places[run.lane], place: Place::begun(thread, &run.job) }
    }

    #[inline]
    pub(super) fn place(&self, lane: LaneId) -> Place {
        Place(self.places[lane].load(Acquire))
    }

    /// Fails if the lane is no longer at `place`, and then says where it is.
    #[inline]
    pub(super) fn close(&self, lane: LaneId, place: Place) -> Result<(), Place> {
        let closed = self.places[lane].compare_exchange(place.0, Place::CLOSED.0, AcqRel, Acquire);
        closed.map(drop).map_err(Place)
    }

    /// For a run that `thread` is given under the lock.
    #[inline]
    pub(super) fn open(&self, thread: ThreadId, run: &Run) -> Place {
        self.put(run.lane, Place::begun(thread, &run.job))
    }

    #[inline]
    pub(super) fn offer(&self, thread: ThreadId, run: &Run) -> Place {
        let [number, rest] = &self.offers[thread];
        number.set(run.job.number);
        let (first, end) = (run.job.rank as u64, run.end as u64);
        rest.set(end << 32 | first << 1 | u64::from(run.is_awaited));
        self.put(run.lane, Place(Place::begun(thread, &run.job).0 ^ Place::BEGUN))
    }

    #[inline]
    fn put(&self, lane: LaneId, place: Place) -> Place {
        self.places[lane].store(place.0, Release);
        place
    }
}
