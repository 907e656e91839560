//! One producer's buffers, and who holds which.

use std::io;
use std::num::NonZero;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

use super::{Exposed, Region};

/// A consumer may start up to a period after its release. By then a delayed input's producer can
/// have delivered twice more than the job that the consumer is to read.
const KEPT: usize = 3;
/// What the buffers for readers that are stuck on an old output may take, and the fewest of them.
const FOR_STUCK_BYTES: usize = 32 << 20;
const FOR_STUCK_AT_LEAST: usize = 4;
/// The C library moves a piece this long with vector moves. It moves a longer run with a string
/// instruction, whose speed differs far more from one machine to the next.
pub const PIECE: usize = 2 << 10;

/// A job's output and the slot that has it, in one word. 0 is no job, in the slot of zeros.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Delivery(u64);

impl Delivery {
    const SLOT_BITS: u32 = 16;

    #[inline]
    pub fn new(job: u64, slot: usize) -> Self {
        Self(job.wrapping_add(1) << Self::SLOT_BITS | slot as u64)
    }

    #[inline]
    pub fn job(self) -> i64 {
        (self.0 >> Self::SLOT_BITS) as i64 - 1
    }

    #[inline]
    pub fn slot(self) -> usize {
        (self.0 % (1 << Self::SLOT_BITS)) as usize
    }
}

/// A consumer's period, and 1 for a delayed input or else 0.
pub type Kind = (u64, u64);

/// The latest deliveries that the consumers of one kind will read.
#[derive(Debug)]
pub struct Feed {
    pub kind: Kind,
    deliveries: [AtomicU64; KEPT],
    /// The place of the last.
    newest: AtomicUsize,
}

/// A delivery, and the place in a feed that had it.
type Listed<'a> = (Delivery, &'a AtomicU64);

/// The feed of an input that has no producer.
pub static NO_FEED: Feed = Feed {
    kind: (1, 0),
    deliveries: [const { AtomicU64::new(0) }; KEPT],
    newest: AtomicUsize::new(0),
};

impl Feed {
    #[inline]
    pub fn newest(&self) -> Listed<'_> {
        // SAFETY: `deliver` stores only places that there are.
        let place = unsafe { self.deliveries.get_unchecked(self.newest.load(Relaxed)) };
        (Delivery(place.load(SeqCst)), place)
    }
}

/// What a channel is made from.
pub struct Outline<'a> {
    pub period: u64,
    pub size: usize,
    pub readers: &'a [Kind],
}

/// The producer writes a slot only while it has the one reference. A consumer reads it only while
/// it holds a reference that it took while the slot was listed in a feed.
#[derive(Debug)]
pub struct Channel {
    pub period: u64,
    pub size: usize,
    pub memory: Region,
    pub feeds: Box<[Feed]>,
    stride: usize,
    references: Box<[AtomicU32]>,
}

impl Outline<'_> {
    fn kinds(&self) -> Vec<Kind> {
        let mut kinds = self.readers.to_vec();
        kinds.sort_unstable();
        kinds.dedup();
        kinds
    }

    /// The zeros, the producer's, the one being written and those listed. A reader that is on time
    /// holds one of those, and any other at most two more.
    fn slots(&self) -> usize {
        let for_stuck = (FOR_STUCK_BYTES / self.size.max(1)).max(FOR_STUCK_AT_LEAST);
        match self.readers.len() {
            0 => 1,
            readers => (3 + KEPT * self.kinds().len() + for_stuck.min(2 * readers))
                .min(1 << Delivery::SLOT_BITS),
        }
    }

    fn stride(&self) -> usize {
        self.size.next_multiple_of(Region::ALIGNMENT)
    }

    pub fn bytes(&self) -> usize {
        self.slots().saturating_mul(self.stride())
    }
}

impl Channel {
    pub fn new(outline: &Outline, is_shared: bool) -> io::Result<Self> {
        let memory = match NonZero::new(outline.bytes()).filter(|_| is_shared) {
            Some(length) => Region::shared(length)?,
            None => Region::private(outline.bytes())?,
        };
        let feed = |kind| Feed { kind, deliveries: Default::default(), newest: 0.into() };
        Ok(Self {
            period: outline.period,
            size: outline.size,
            memory,
            feeds: outline.kinds().into_iter().map(feed).collect(),
            stride: outline.stride(),
            references: (0..outline.slots()).map(|_| 0.into()).collect(),
        })
    }

    #[inline]
    pub fn offset(&self, slot: usize) -> usize {
        slot * self.stride
    }

    #[inline]
    pub fn address(&self, slot: usize) -> *mut u8 {
        self.memory.start().wrapping_add(self.offset(slot))
    }

    /// A slot that nobody held, to which the caller now has the one reference.
    #[inline]
    pub fn claim(&self) -> Option<usize> {
        let is_taken = |count: &AtomicU32| {
            count.load(Relaxed) == 0 && count.compare_exchange(0, 1, SeqCst, Relaxed).is_ok()
        };
        self.references[1..].iter().position(is_taken).map(|place| place + 1)
    }

    /// # Safety
    ///
    /// The caller must have the one reference to `to`. `from` must be another slot, which nobody writes.
    #[inline]
    pub unsafe fn copy(&self, from: usize, to: usize) {
        // SAFETY: the caller vouches for both, and each has `size` bytes.
        unsafe { Exposed::new(self.address(from), self.size).write_to(self.address(to)) }
    }

    /// Whether a job of the feed's consumers is released while `job` is the one to read.
    #[inline]
    pub fn is_read(&self, &Feed { kind: (period, delay), .. }: &Feed, job: u64) -> bool {
        let from = (job + delay) * self.period;
        period <= self.period || from.next_multiple_of(period) < from + self.period
    }

    /// Lists `slot` as the output of `job`, in place of the oldest. The feed gets the caller's reference.
    #[inline]
    pub fn deliver(&self, feed: &Feed, job: u64, slot: usize) {
        let newest = feed.newest.load(Relaxed);
        let oldest = if newest < KEPT - 1 { newest + 1 } else { 0 };
        let replaced = Delivery(feed.deliveries[oldest].swap(Delivery::new(job, slot).0, SeqCst));
        feed.newest.store(oldest, Relaxed);
        self.release(replaced.slot());
    }

    /// Trades `held` for the newest delivery of `feed` up to job `due`, if that is newer. It is most
    /// likely the [`newest`](Feed::newest) of all.
    #[inline]
    pub fn take(&self, feed: &Feed, (newest, place): Listed, due: i64, held: Delivery) -> Delivery {
        let is_taken = newest.job() == due && (newest == held || self.trade(held, newest, place));
        if is_taken { newest } else { self.search(feed, due, held) }
    }

    #[cold]
    fn search(&self, feed: &Feed, due: i64, held: Delivery) -> Delivery {
        loop {
            let listed = feed.deliveries.iter().map(|place| (Delivery(place.load(SeqCst)), place));
            let best = listed.filter(|(each, _)| each.job() <= due).max_by_key(|&(each, _)| each);
            let Some((newer, place)) = best.filter(|&(each, _)| each > held) else { return held };
            if self.trade(held, newer, place) {
                return newer;
            }
        }
    }

    /// Says whether `newer` was still in its `place` once it was held.
    #[inline]
    fn trade(&self, held: Delivery, newer: Delivery, place: &AtomicU64) -> bool {
        self.hold(newer.slot());
        let is_listed = place.load(SeqCst) == newer.0;
        self.release(if is_listed { held } else { newer }.slot());
        is_listed
    }

    #[inline]
    pub fn hold(&self, slot: usize) {
        self.references[slot].fetch_add(1, SeqCst);
    }

    /// The count of the slot of zeros means nothing.
    #[inline]
    fn release(&self, slot: usize) {
        if slot > 0 {
            self.references[slot].fetch_sub(1, SeqCst);
        }
    }
}
