//! How a worker starts a job, and goes from one task to the next, without the lock.
//!
//! The executive hands a worker a [`Run`]: jobs of one set that it may do in a row. The worker only
//! notes the times here, and whoever next takes the lock books them. Each set has one word, which
//! says which thread is at which task. The worker moves it on by compare-and-swap, and the
//! executive stops the worker by closing it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use index_vec::IndexVec;
use rtsched_core::Instant;
use rtsched_core::scheduler::Job;

use super::counters::Counter;
use super::ids::{SetId, TaskId, ThreadId};
use super::layout::Layout;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    /// The first job.
    pub job: Job,
    /// The task after the last.
    pub end: TaskId,
    pub set: SetId,
    /// Whether an alarm or a request is waiting for the time that a step leaves of its wcet.
    pub is_awaited: bool,
}

impl Run {
    /// Whether it may begin at `now`.
    #[inline]
    pub fn is_due(&self, now: Instant) -> bool {
        (self.job.release..self.job.deadline).contains(&now)
    }
}

/// A thread, a job's number and a task, and whether the thread has begun. 0 is closed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Place(u64);

impl Place {
    pub(super) const CLOSED: Self = Self(0);
    const BEGUN: u64 = 1 << 20;

    #[inline]
    fn offered(thread: ThreadId, job: &Job) -> Self {
        Self(job.number << 32 | (thread.index() as u64) << 21 | job.rank as u64)
    }

    #[inline]
    fn begun(thread: ThreadId, job: &Job) -> Self {
        Self(Self::offered(thread, job).0 | Self::BEGUN)
    }

    /// The thread that is in the task's step, if one is.
    #[inline]
    pub(super) fn running(self) -> Option<ThreadId> {
        (self.0 & Self::BEGUN != 0).then(|| ThreadId::new((self.0 as u32 >> 21) as usize))
    }

    #[inline]
    pub(super) fn task(self) -> TaskId {
        TaskId::new((self.0 % Self::BEGUN) as usize)
    }
}

/// A worker's place in its run.
pub struct Cursor<'a> {
    word: &'a AtomicU64,
    place: Place,
}

impl Cursor<'_> {
    /// Whether the run is on offer.
    #[inline]
    pub fn is_offered(&self) -> bool {
        self.word.load(Acquire) == self.place.0 ^ Place::BEGUN
    }

    /// Begins the run, whose first step must be stamped. Says whether the offer still stood.
    #[inline]
    pub fn take(&self) -> bool {
        let offered = self.place.0 ^ Place::BEGUN;
        self.word.compare_exchange(offered, self.place.0, AcqRel, Relaxed).is_ok()
    }

    /// Moves on to the next task, whose step must be stamped. Says whether it was allowed to.
    #[inline]
    pub fn go_on(&mut self) -> bool {
        self.place.0 += 1;
        self.word.compare_exchange(self.place.0 - 1, self.place.0, AcqRel, Relaxed).is_ok()
    }
}

/// When a task's last step began and ended. Each is a nanosecond late, so that 0 is never.
#[derive(Debug, Default)]
pub struct Stamps {
    began: Counter,
    ended: Counter,
}

impl Stamps {
    #[inline]
    pub fn begin(&self, at: Instant) {
        self.began.set(at.0 + 1);
    }

    #[inline]
    pub fn end(&self, at: Instant) {
        self.ended.set(at.0 + 1);
    }

    /// The start of its last step, if that was no earlier than `since`.
    #[inline]
    pub fn began(&self, since: Instant) -> Option<Instant> {
        self.began.get().checked_sub(1).map(Instant).filter(|&at| at >= since)
    }

    /// The end of its last step, if that was no earlier than `since`.
    #[inline]
    pub fn ended(&self, since: Instant) -> Option<Instant> {
        self.ended.get().checked_sub(1).map(Instant).filter(|&at| at >= since)
    }
}

/// The last [`Run`] that a thread was offered.
#[derive(Debug, Default)]
#[repr(align(64))]
struct Offer {
    /// It is written last, and is part of the [`Place`]. So a torn offer is never taken.
    number: AtomicU64,
    rank: Counter,
    release: Counter,
    deadline: Counter,
    end: Counter,
    set: Counter,
    is_awaited: Counter,
}

#[derive(Debug, Default)]
pub struct Progress {
    places: IndexVec<SetId, AtomicU64>,
    offers: IndexVec<ThreadId, Offer>,
    pub stamps: IndexVec<TaskId, Stamps>,
}

impl Progress {
    pub fn new(layout: &Layout) -> Self {
        Self {
            places: layout.sets().map(|_| AtomicU64::default()).collect(),
            offers: layout.roles.iter().map(|_| Offer::default()).collect(),
            stamps: layout.tasks().map(|_| Stamps::default()).collect(),
        }
    }

    /// What `thread` was last offered. It may have been taken since, or withdrawn.
    #[inline]
    pub fn last_offer(&self, thread: ThreadId) -> Run {
        let offer = &self.offers[thread];
        let (number, rank) = (offer.number.load(Acquire), offer.rank.get() as usize);
        let (release, deadline) = (Instant(offer.release.get()), Instant(offer.deadline.get()));
        Run {
            job: Job { rank, number, release, deadline },
            end: TaskId::new(offer.end.get() as usize),
            set: SetId::new(offer.set.get() as usize),
            is_awaited: offer.is_awaited.get() != 0,
        }
    }

    /// Whether `thread`, which has begun `run`, has been taken out of the schedule.
    #[inline]
    pub fn is_cut_off(&self, thread: ThreadId, run: &Run) -> bool {
        self.place(run.set).running() != Some(thread)
    }

    /// For a `run` that `thread` has been given or offered.
    #[inline]
    pub fn cursor(&self, thread: ThreadId, run: &Run) -> Cursor<'_> {
        Cursor { word: &self.places[run.set], place: Place::begun(thread, &run.job) }
    }

    #[inline]
    pub(super) fn place(&self, set: SetId) -> Place {
        Place(self.places[set].load(Acquire))
    }

    #[inline]
    pub(super) fn places(&self) -> impl Iterator<Item = Place> {
        self.places.iter().map(|place| Place(place.load(Acquire)))
    }

    /// Fails if the set is no longer at `place`, and then says where it is.
    #[inline]
    pub(super) fn close(&self, set: SetId, place: Place) -> Result<(), Place> {
        self.places[set]
            .compare_exchange(place.0, Place::CLOSED.0, AcqRel, Acquire)
            .map(drop)
            .map_err(Place)
    }

    /// For a run that `thread` is given under the lock.
    #[inline]
    pub(super) fn open(&self, thread: ThreadId, run: &Run) -> Place {
        self.put(run.set, Place::begun(thread, &run.job))
    }

    #[inline]
    pub(super) fn offer(&self, thread: ThreadId, run: &Run) -> Place {
        let offer = &self.offers[thread];
        offer.rank.set(run.job.rank as u64);
        offer.release.set(run.job.release.0);
        offer.deadline.set(run.job.deadline.0);
        offer.end.set(run.end.index() as u64);
        offer.set.set(run.set.index() as u64);
        offer.is_awaited.set(run.is_awaited.into());
        offer.number.store(run.job.number, Release);
        self.put(run.set, Place::offered(thread, &run.job))
    }

    #[inline]
    fn put(&self, set: SetId, place: Place) -> Place {
        self.places[set].store(place.0, Release);
        place
    }
}
