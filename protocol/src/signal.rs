//! Reading outputs and setpoints, and writing setpoints.

use rtsched_core::signal::Field;
use rtsched_core::{Instant, Nanos};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::{ErrorCode, Failure};

/// The requests that an ordinary thread reads, and that so may have any size up to a line's.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "kebab-case", deny_unknown_fields)]
pub enum SignalRequest {
    Signals {},
    Get {
        name: String,
    },
    Set {
        name: String,
        value: Map<String, Value>,
        /// By the monotonic clock. The write is refused after that.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        until_ns: Option<Nanos>,
    },
    Watch {
        names: Vec<String>,
    },
    /// With no names, all that there is.
    Record {
        #[serde(default)]
        names: Vec<String>,
    },
}

impl SignalRequest {
    /// `None` if the line asks for something else.
    pub fn parse(line: &[u8]) -> Option<Result<Self, Failure>> {
        let request: Map<_, _> = serde_json::from_slice(line).ok()?;
        let op = request.get("op")?.as_str()?;
        let bad = |error: serde_json::Error| Failure::new(ErrorCode::BadRequest, error.to_string());
        let is_ours = ["signals", "get", "set", "watch", "record"].contains(&op);
        is_ours.then(|| serde_json::from_slice(line).map_err(bad))
    }
}

/// The answer to `signals`.
#[doc(hidden)]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Signals {
    pub signals: Vec<Signal>,
}

/// A setpoint, or a task's output that clients can read.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Signal {
    /// Its name.
    pub name: String,
    /// Whether clients can write it.
    pub setpoint: bool,
    /// A task's period.
    pub period_ns: Option<Nanos>,
    /// How long after a write a setpoint reads as stale, if it ever does.
    pub expires_ns: Option<Nanos>,
    /// Its fields, in order.
    pub fields: Vec<Field>,
    /// For each field that has them, its least and its greatest value.
    pub limits: Map<String, Value>,
}

/// The answer to `get`, and one line of the answer to `watch`.
pub type Sample = SampleOf<Map<String, Value>>;

/// A signal's value `V`, and where that came from.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, bound(deserialize = "V: Default + Deserialize<'de>"))]
#[non_exhaustive]
pub struct SampleOf<V> {
    /// The signal's name.
    pub name: String,
    /// The task's job, if one has ended; or the number of the write, with 0 for the initial value.
    pub job: Option<u64>,
    /// That job's release, or when that write took effect.
    pub release_ns: Option<Instant>,
    /// The job delivered nothing, so the value is an older one; or a later job is overdue; or the
    /// write has expired.
    pub stale: bool,
    /// For a watcher, how many jobs or writes since its last sample it will not get.
    pub missed: u64,
    /// Each field's number or array. One that is not finite is `"NaN"`, `"Infinity"` or `"-Infinity"`.
    pub value: V,
}

impl<V> SampleOf<V> {
    #[doc(hidden)]
    pub fn new(
        name: &str,
        job: Option<(u64, Instant)>,
        stale: bool,
        missed: u64,
        value: V,
    ) -> Self {
        let (job, release_ns) = job.unzip();
        Self { name: name.into(), job, release_ns, stale, missed, value }
    }
}

/// The answer to `set`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Receipt {
    /// Every job that is released from then on reads it, until the next write, and none before.
    pub at_ns: Instant,
    /// The number of the write, which those jobs see as their input's job.
    pub job: u64,
}
