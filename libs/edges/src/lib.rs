//! Data along edges, with no lock, and so the same within a core and between two.
//!
//! Consumers hold a reference to the buffer that they read, so nothing is read torn and a reader
//! costs no copy. A producer that keeps its output from step to step copies it once, into a buffer
//! that nobody holds. Any other writes straight into such a buffer.
//!
//! An input with no producer, such as a [setpoint], has one buffer of its own.

#![expect(missing_docs, reason = "only the daemon uses it, and names say the rest")]

mod channel;
mod exposed;
mod region;
pub mod setpoint;
pub mod tap;
#[cfg(test)]
mod tests;
mod wiring;

pub use channel::Channel;
use channel::{Delivery, Feed, NO_FEED};
pub use exposed::Exposed;
pub use region::Region;
use rtsched_core::Instant;
use std::ptr::NonNull;
use std::sync::Arc;

use rtsched_core::scheduler::Job;
use rtsched_sdk::abi;
use setpoint::Follower;
use tap::{Head, Tap};

/// A task's output, as its start hook and its readers' have settled it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Output {
    pub size: usize,
    /// Whether a command maps it.
    pub is_shared: bool,
    /// Whether its last delivery must stay at hand, to be [restored](Ports::restore_output).
    pub is_restorable: bool,
    /// Whether its body keeps it elsewhere, from where each delivery is copied whole.
    pub is_kept_apart: bool,
}

#[derive(Debug)]
pub struct Reader {
    pub channel: Arc<Channel>,
    /// One of that channel's, or else [`NO_FEED`].
    feed: NonNull<Feed>,
    /// Whether it has its producer's period.
    is_in_step: bool,
    held: Delivery,
}

impl Reader {
    /// Where its data lies in the channel's memory.
    #[inline]
    pub fn offset(&self) -> usize {
        self.channel.offset(self.held.slot())
    }

    #[inline]
    pub fn bytes(&self) -> Exposed<'_> {
        // SAFETY: it keeps the channel alive.
        unsafe { Exposed::new(self.channel.address(self.held.slot()), self.channel.size) }
    }
}

/// One body's ends of its edges.
#[derive(Debug)]
pub struct Ports {
    /// What a step is told of its inputs, and a reader for each.
    pub inputs: Box<[abi::Input]>,
    pub readers: Box<[Reader]>,
    pub channel: Arc<Channel>,
    /// Whether it has just one feed, which reads every job.
    has_sole_feed: bool,
    /// The slot that steps write, to which it has the one reference, and where that is.
    draft: usize,
    address: *mut u8,
    /// Whether that is always the same, and so has what the last step left there.
    pub keeps_output: bool,
    /// Whether handing over its inputs takes long enough to be timed by itself.
    pub is_laborious: bool,
    /// The inputs that are setpoints, each with its place.
    followers: Vec<(usize, Follower)>,
    pub tap: Option<Tap>,
}

// SAFETY: its pointers lead into channels, which it keeps alive.
unsafe impl Send for Ports {}

impl Ports {
    /// Has the input at this `place` read a setpoint.
    pub fn follow(&mut self, place: usize, follower: Follower, initial: &[u8]) {
        self.fill(place, 0, false).copy_from_slice(initial);
        self.followers.push((place, follower));
        self.is_laborious = true;
    }

    /// Says what an input with no producer is, and returns its bytes.
    pub fn fill(&mut self, place: usize, job: i64, is_stale: bool) -> &mut [u8] {
        (self.inputs[place].job, self.inputs[place].stale) = (job, is_stale.into());
        own_buffer(&mut self.readers[place])
    }

    /// Points the inputs at what `job` reads: the job that its release names, or else an older one or
    /// none, which is stale.
    #[inline(always)]
    pub fn collect(&mut self, job: &Job) {
        // SAFETY: they are made together, and never grow or shrink.
        unsafe { std::hint::assert_unchecked(self.readers.len() == self.inputs.len()) };
        for (reader, input) in self.readers.iter_mut().zip(&mut self.inputs) {
            // SAFETY: its channel keeps that alive.
            let (channel, feed, held) =
                (&*reader.channel, unsafe { reader.feed.as_ref() }, reader.held);
            let latest =
                if reader.is_in_step { job.number } else { job.release.0 / channel.period };
            let due = latest as i64 - feed.kind.1 as i64;
            (input.job, input.stale) = (due, (due < 0).into());
            reader.held = match feed.newest() {
                // Only an edge that carries no data, or none yet, lists the slot of zeros.
                (newest, _) if newest == Delivery::new(due as u64, 0) => newest,
                newest => {
                    let taken = channel.take(feed, newest, due, held);
                    (input.job, input.stale) = (taken.job(), (taken.job() != due.max(0)).into());
                    input.data = channel.address(taken.slot()).cast();
                    taken
                }
            };
        }
    }

    /// Does the same for its setpoints, in a life that began at `born`. `soonest` gives an instant after
    /// every release so far.
    pub fn collect_setpoints(&mut self, job: &Job, born: Instant, soonest: impl Fn() -> Instant) {
        for &mut (place, ref mut follower) in &mut self.followers {
            let (number, is_stale) =
                follower.read(job.release, &soonest, own_buffer(&mut self.readers[place]));
            let is_stale = is_stale || follower.is_from_before(born);
            (self.inputs[place].job, self.inputs[place].stale) = (number as i64, is_stale.into());
        }
    }

    /// Gives a task's step to its tap. It must not have been published yet.
    #[inline]
    pub fn note(&mut self, head: Head) {
        let size = if head.code == Some(0) { self.channel.size } else { 0 };
        // SAFETY: it keeps the channel alive.
        let output = unsafe { Exposed::new(self.address, size) };
        self.tap.iter_mut().for_each(|tap| tap.note(head, &self.inputs, output));
    }

    /// Not for an output in a command's shared memory, while that command runs.
    #[inline]
    pub fn output(&mut self) -> &mut [u8] {
        // SAFETY: it has the one reference to that slot.
        unsafe { std::slice::from_raw_parts_mut(self.address, self.channel.size) }
    }

    #[inline]
    pub fn output_address(&self) -> *mut u8 {
        self.address
    }

    /// Undoes what steps have written since the last delivery, if the output is restorable.
    pub fn restore_output(&mut self) {
        if let Some(slot) = self.last_slot().filter(|_| self.keeps_output) {
            // SAFETY: only this end could take that slot off the feed, or write it.
            unsafe { self.channel.copy(slot, self.draft) };
        }
    }

    /// Of an output that is restorable and [kept apart](Output::is_kept_apart).
    pub fn last_delivery(&self) -> Exposed<'_> {
        let slot = self.last_slot().filter(|_| !self.keeps_output).unwrap_or(self.draft);
        // SAFETY: it keeps the channel alive.
        unsafe { Exposed::new(self.channel.address(slot), self.channel.size) }
    }

    fn last_slot(&self) -> Option<usize> {
        let of_every_job = self.channel.feeds.iter().find(|it| it.kind == (self.channel.period, 0));
        of_every_job.map(|feed| feed.newest().0.slot())
    }

    /// Where its output lies in the channel's memory.
    #[inline]
    pub fn output_offset(&self) -> usize {
        self.channel.offset(self.draft)
    }

    /// The bytes that [`publish`](Self::publish) may copy.
    #[inline]
    pub fn copied(&self) -> usize {
        if self.keeps_output && !self.channel.feeds.is_empty() { self.channel.size } else { 0 }
    }

    /// Hands the output of `job` to the consumers that will read it. `false` if readers that are
    /// stuck hold every buffer.
    #[inline(always)]
    pub fn publish(&mut self, job: &Job) -> bool {
        if self.has_sole_feed {
            self.finish()
                .map(|slot| self.channel.deliver(&self.channel.feeds[0], job.number, slot))
                .is_some()
        } else {
            self.channel.feeds.is_empty() || self.publish_to_each(job.number)
        }
    }

    #[inline(never)]
    fn publish_to_each(&mut self, job: u64) -> bool {
        let Some(first) =
            self.channel.feeds.iter().position(|feed| self.channel.is_read(feed, job))
        else {
            return true;
        };
        let Some(slot) = self.finish() else { return false };
        let channel = &*self.channel;
        channel.deliver(&channel.feeds[first], job, slot);
        for feed in channel.feeds[first + 1..].iter().filter(|feed| channel.is_read(feed, job)) {
            channel.hold(slot);
            channel.deliver(feed, job, slot);
        }
        true
    }

    /// A slot that has the output and will not be written again, with one reference to it.
    #[inline(always)]
    fn finish(&mut self) -> Option<usize> {
        if self.channel.size == 0 {
            return Some(0);
        }
        let free = self.channel.claim()?;
        if self.keeps_output {
            // SAFETY: it has the one reference to each.
            unsafe { self.channel.copy(self.draft, free) };
            return Some(free);
        }
        self.address = self.channel.address(free);
        Some(std::mem::replace(&mut self.draft, free))
    }
}

fn own_buffer(reader: &mut Reader) -> &mut [u8] {
    assert!(reader.feed == NonNull::from(&NO_FEED), "that input has a producer");
    // SAFETY: the channel was made for this reader alone.
    unsafe { std::slice::from_raw_parts_mut(reader.channel.address(0), reader.channel.size) }
}
