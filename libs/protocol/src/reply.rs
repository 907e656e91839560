//! The answer to a submission, and the answer to a request that went wrong.

use rtsched_core::scheduler::{Admission, Reason};
use rtsched_core::{Instant, Nanos};
use serde::{Deserialize, Serialize};

/// The answer to `submit`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Verdict {
    /// Whether the alarm will run.
    pub accepted: bool,
    /// The number that events give an accepted alarm.
    pub id: Option<u64>,
    /// When the verdict was made.
    pub at_ns: Instant,
    /// The residual time before this alarm; 0 for a reserved one, which needs none.
    pub residual_ns: Nanos,
    /// When an accepted alarm will have finished.
    pub finish_by_ns: Option<Instant>,
    /// Why it was rejected.
    pub reason: Option<Reason>,
    /// The longest wcet that would have been accepted in its place, if any would.
    pub max_wcet_ns: Option<Nanos>,
    /// The shortest deadline with which it would have been accepted, if any would do.
    pub min_deadline_ns: Option<Nanos>,
    /// With `wait`: how it ended.
    pub outcome: Option<Outcome>,
    /// With `wait`: what its handler returned.
    pub code: Option<i32>,
    /// With `wait`: the time from arrival to its end.
    pub response_ns: Option<Nanos>,
    /// The core that gave it, if there are several.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cpu: Option<usize>,
}

impl Verdict {
    /// What a client is told of an `admission` that was made `at` an instant.
    pub fn of(admission: &Admission, at: Instant) -> Self {
        let (promise, offer) = (admission.verdict.ok(), admission.offer());
        Self {
            accepted: promise.is_some(),
            id: promise.map(|promise| promise.id),
            at_ns: at,
            residual_ns: admission.residual,
            finish_by_ns: promise.map(|promise| promise.finish_by),
            reason: admission.verdict.err().map(|rejection| rejection.reason),
            max_wcet_ns: offer.max_wcet,
            min_deadline_ns: offer.min_deadline,
            ..Self::default()
        }
    }
}

/// How an accepted alarm ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Outcome {
    /// Its handler returned 0.
    Completed,
    /// Its handler returned something else.
    Failed,
    /// Its handler passed its wcet when no time could be spared.
    Overrun,
    /// Its handler's process died.
    Crashed,
    /// It never ran to its end: its handler was stuck in an earlier alarm, or the daemon stopped.
    Cancelled,
}

/// The line that answers a request that could not be carried out.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ErrorReply {
    /// What went wrong.
    pub error: Failure,
}

/// Why a request could not be carried out.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    /// For programs.
    pub code: ErrorCode,
    /// For people.
    pub message: String,
}

impl Failure {
    /// A failure with this code and message.
    pub fn new(code: ErrorCode, message: impl Into<String>) -> Self {
        Self { code, message: message.into() }
    }
}

/// The kinds of [`Failure`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum ErrorCode {
    /// Not JSON, or a field is missing, unknown or out of range.
    BadRequest,
    /// No such `op`.
    UnknownOp,
    /// The task file has no alarm of that name.
    UnknownAlarm,
    /// The line is longer than [`MAX_LINE`](crate::MAX_LINE). The connection is closed.
    LineTooLong,
    /// The daemon has no room for this connection, and closes it.
    TooManyConnections,
    /// No deadline has been missed, so there is nothing to fetch.
    NoMiss,
    /// The daemon is stopping.
    Stopping,
    /// A stream has reached the end that its client asked for.
    Ended,
    /// No setpoint, and no task whose output can be read, has that name.
    UnknownSignal,
    /// A write names no field of its setpoint, or has a value that its field cannot hold.
    BadValue,
    /// A write has a value outside its field's limits.
    OutOfLimits,
    /// The daemon came to a write or an alarm after its `until_ns`.
    TooLate,
    /// This socket is only for reading.
    ReadOnly,
    /// A code from a later release.
    #[serde(other)]
    Other,
}
