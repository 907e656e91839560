//! What a step is told.

use std::ffi::c_void;
use std::slice;
use std::time::Duration;

use crate::{Alarm, Input, Pod, abi};

/// One job of a task, or one run of an alarm. Instants count from the first release.
pub struct Step<'a> {
    pub(crate) job: u64,
    pub(crate) release_ns: u64,
    pub(crate) deadline_ns: u64,
    pub(crate) epoch_ns: u64,
    /// Each points to bytes that stay valid and unchanged for `'a`.
    pub(crate) inputs: &'a [abi::Input],
    pub(crate) payload: &'a [u8],
    pub(crate) tell: &'a dyn Fn(Message),
}

/// What a step can ask of the daemon.
pub(crate) enum Message<'a> {
    Raise(i32, &'a [u8]),
    Shift(i64),
}

impl Step<'_> {
    /// The release divided by the period; for an alarm, its id.
    pub fn job(&self) -> u64 {
        self.job
    }

    /// When the job was released; for an alarm, its arrival.
    pub fn release(&self) -> Duration {
        Duration::from_nanos(self.release_ns)
    }

    /// When the job must end; for an alarm, the finish that was promised.
    pub fn deadline(&self) -> Duration {
        Duration::from_nanos(self.deadline_ns)
    }

    /// `CLOCK_MONOTONIC` at the first release, plus all shifts of the time base so far.
    pub fn epoch(&self) -> Duration {
        Duration::from_nanos(self.epoch_ns)
    }

    /// An alarm's data; empty for a task.
    pub fn payload(&self) -> &[u8] {
        self.payload
    }

    /// What this job reads from an input.
    ///
    /// # Panics
    ///
    /// May panic if another task declared `input`.
    pub fn read<T: Pod>(&self, input: Input<T>) -> Reading<'_, T> {
        let abi::Input { data, size, job, stale } = self.inputs[input.index];
        // SAFETY: this is the invariant of `self.inputs`.
        let value = bytemuck::from_bytes(unsafe { slice_at(data, size) });
        Reading { value, job: job.try_into().ok(), stale: stale != 0 }
    }

    /// Submits an alarm and returns without waiting for it. The verdict is an event.
    ///
    /// # Panics
    ///
    /// If `payload` is longer than [`abi::MAX_PAYLOAD`].
    pub fn raise(&self, alarm: Alarm, payload: &[u8]) {
        assert!(payload.len() <= abi::MAX_PAYLOAD, "an alarm's payload holds at most 1024 bytes");
        (self.tell)(Message::Raise(alarm.0, payload));
    }

    /// Has all releases come so many `nanoseconds` later, or earlier if that is negative, to follow a
    /// device's clock. The time base moves there as fast as the task file's `clock-slew` allows.
    ///
    /// It takes the place of what is left of the last shift, and is 1 s at most.
    pub fn shift(&self, nanoseconds: i64) {
        (self.tell)(Message::Shift(nanoseconds));
    }
}

/// One input, as one job sees it.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Reading<'a, T> {
    /// The producer's output; zeros until it has delivered.
    pub value: &'a T,
    /// The producer's job that wrote it, or the number of a setpoint's write.
    pub job: Option<u64>,
    /// The value is not to be acted on. The job that was due did not deliver, or none has yet; or the
    /// setpoint has expired, awaits its first write, or was written before this process was restarted.
    pub stale: bool,
}

/// A slice from C, where an empty one may be null.
///
/// # Safety
///
/// Unless `len` is 0, `data` must point to `len` values of `T` that stay unchanged for `'a`.
pub(crate) unsafe fn slice_at<'a, T>(data: *const c_void, len: usize) -> &'a [T] {
    // SAFETY: the caller's promise.
    if len == 0 { &[] } else { unsafe { slice::from_raw_parts(data.cast(), len) } }
}
