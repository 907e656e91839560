//! What the supervisor and the guards do without the lock.
//!
//! Nobody can move the timer of a thread that sleeps. So whoever has the lock only says when the
//! next check is due. If the supervisor wakes to find that put off, it goes back to sleep.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};

use rtsched_core::Instant;

use super::counters::Stamp;

/// Between two bookings of a busy core the supervisor wakes a few times at most, and each of 16 guards three times.
const SPANS: usize = 64;

#[derive(Debug, Default)]
pub struct Timer {
    due: AtomicU64,
    /// What the supervisor sleeps for.
    armed: AtomicU64,
    /// The latest spans in which they had the core, each with when any check in it was due, and their
    /// number. One under way never ends. They are in halves, since a longer array has no default.
    spans: [[(Range<Stamp>, Stamp); SPANS / 2]; 2],
    count: AtomicU64,
}

impl Timer {
    pub(super) fn move_to(&self, due: Instant) {
        self.due.store(due.0, SeqCst);
    }

    pub fn due(&self) -> Instant {
        Instant(self.due.load(SeqCst))
    }

    pub(super) fn armed(&self) -> Instant {
        Instant(self.armed.load(SeqCst))
    }

    /// For the supervisor: the instant to sleep for, no sooner than the `earliest`. It may be moved meanwhile.
    pub fn arm(&self, earliest: Instant) -> Instant {
        self.armed.store(self.due().max(earliest).0, SeqCst);
        self.due().max(earliest).min(self.armed())
    }

    /// Has the supervisor or a guard do an `action`, with the core from `start` until the instant
    /// that it returns. They have one priority, so it is told since when it may have been waiting. It
    /// stamps a check before it waits for the lock, so that whoever has that knows of a stall.
    pub fn work(&self, start: Instant, action: impl FnOnce(Instant, &Stamp) -> Instant) {
        let (number, last) = (self.count.load(Acquire), self.last_span());
        let (span, due) = &self.spans.as_flattened()[number as usize % SPANS];
        span.start.set(if start <= last.end { start.min(last.start) } else { start });
        [&span.end, due].into_iter().for_each(|stamp| stamp.set(Instant::NEVER));
        self.count.store(number + 1, Release);
        span.end.set(action(span.start.get(), due));
    }

    /// The span with this `number`, if there has been one.
    pub(super) fn span(&self, number: u64) -> Option<(Range<Instant>, Instant)> {
        let (span, due) = &self.spans.as_flattened()[number as usize % SPANS];
        (number < self.count.load(Acquire)).then(|| (span.start.get()..span.end.get(), due.get()))
    }

    pub(super) fn oldest_span(&self) -> u64 {
        self.count.load(Acquire).saturating_sub(SPANS as u64)
    }

    pub(super) fn last_span(&self) -> Range<Instant> {
        self.span(self.count.load(Acquire).wrapping_sub(1)).unwrap_or_default().0
    }
}
