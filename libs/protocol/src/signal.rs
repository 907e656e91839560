//! Reading outputs and setpoints, and writing setpoints.

use std::collections::BTreeMap;
use std::fmt;

use rtsched_core::file::quoted;
use rtsched_core::signal::Field;
use rtsched_core::{Instant, Nanos};
use serde::{Deserialize, Deserializer, Serialize, de};
use serde_json::value::RawValue;
use serde_json::{Map, Value};

use crate::{ErrorCode, Failure};

/// The requests that an ordinary thread reads, and that so may have any size up to a line's.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "kebab-case", deny_unknown_fields)]
pub enum SignalRequest {
    /// The answer is [`Signals`].
    Signals {},
    /// The answer is a [`Sample`].
    Get {
        /// A setpoint or a task.
        name: String,
    },
    /// The answer is a [`Receipt`].
    Set {
        /// The setpoint.
        name: String,
        /// The fields to write.
        value: Map<String, Value>,
        /// By the monotonic clock. The write is refused after that, or if its client has hung up.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        until_ns: Option<Nanos>,
    },
    /// Turns the connection into a stream of [`Sample`]s.
    Watch {
        /// Setpoints and tasks.
        names: Vec<String>,
        /// The stream ends after this long, with [`ErrorCode::Ended`].
        #[serde(default, skip_serializing_if = "Option::is_none")]
        duration_ns: Option<Nanos>,
    },
    /// Turns the connection into a stream of what `rtsched-ctl record` writes.
    Record {
        /// Setpoints and tasks. With none, all that there is.
        #[serde(default)]
        names: Vec<String>,
        /// The stream ends after this long, with [`ErrorCode::Ended`].
        #[serde(default, skip_serializing_if = "Option::is_none")]
        duration_ns: Option<Nanos>,
    },
}

impl SignalRequest {
    /// `None` if the line asks for something else.
    pub fn parse(line: &[u8]) -> Option<Result<Self, Failure>> {
        let request: BTreeMap<String, &RawValue> = serde_json::from_slice(line).ok()?;
        let op: String = serde_json::from_str(request.get("op")?.get()).ok()?;
        let bad = |error: serde_json::Error| Failure::new(ErrorCode::BadRequest, error.to_string());
        match op.as_str() {
            "set" => Some(serde_json::from_slice(line).map_err(bad).and_then(Write::check)),
            "signals" | "get" | "watch" | "record" => {
                Some(serde_json::from_slice(line).map_err(bad))
            }
            _ => None,
        }
    }
}

/// A `set` as it was written. A [`Value`] would hide a field that is given twice, and cannot hold 1e999.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Write<'a> {
    #[serde(rename = "op")]
    _op: de::IgnoredAny,
    name: String,
    #[serde(borrow, deserialize_with = "pairs")]
    value: Vec<(String, &'a RawValue)>,
    until_ns: Option<Nanos>,
}

impl Write<'_> {
    fn check(self) -> Result<SignalRequest, Failure> {
        let (Self { name, until_ns, .. }, mut value) = (&self, Map::new());
        // What is kept as text is refused by the setpoint, which can say why.
        let one = |raw: &RawValue| {
            serde_json::from_str(raw.get()).unwrap_or_else(|_| Value::from(raw.get()))
        };
        for (path, raw) in &self.value {
            let items = serde_json::from_str::<Vec<&RawValue>>(raw.get());
            let given =
                items.map_or_else(|_| one(raw), |items| items.into_iter().map(one).collect());
            if value.insert(path.clone(), given).is_some() {
                let cause =
                    format!("{} is given twice for {}; give it once", quoted(path), quoted(name));
                return Err(Failure::new(ErrorCode::BadValue, cause));
            }
        }
        Ok(SignalRequest::Set { name: name.clone(), value, until_ns: *until_ns })
    }
}

fn pairs<'a, D: Deserializer<'a>>(from: D) -> Result<Vec<(String, &'a RawValue)>, D::Error> {
    struct Pairs;
    impl<'a> de::Visitor<'a> for Pairs {
        type Value = Vec<(String, &'a RawValue)>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a map")
        }

        fn visit_map<M: de::MapAccess<'a>>(self, mut map: M) -> Result<Self::Value, M::Error> {
            std::iter::from_fn(|| map.next_entry().transpose()).collect()
        }
    }
    from.deserialize_map(Pairs)
}

/// The answer to `signals`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Signals {
    /// All that clients can read.
    pub signals: Vec<Signal>,
}

/// A setpoint, or a task's output that clients can read.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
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
    /// For each field that has them, and each item such as `joints.2` that has its own, its least and its greatest value.
    pub limits: Map<String, Value>,
}

/// The answer to `get`, and one line of the answer to `watch`.
pub type Sample = SampleOf<Map<String, Value>>;

/// A signal's value `V`, and where that came from.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, bound(deserialize = "V: Default + Deserialize<'de>"))]
pub struct SampleOf<V> {
    /// The signal's name.
    pub name: String,
    /// The task's job, if one has ended; or the number of the write, with 0 for the initial value.
    pub job: Option<u64>,
    /// That job's release, or when that write took effect.
    pub release_ns: Option<Instant>,
    /// No job has delivered the value that is due, or the setpoint has expired or awaits its first write.
    pub stale: bool,
    /// For a watcher, how many jobs or writes since its last sample it will not get.
    pub missed: u64,
    /// How many of those it has lost by falling behind. For the others, no job ran.
    pub lost: u64,
    /// Each field's number or array. One that is not finite is `"NaN"`, `"Infinity"` or `"-Infinity"`.
    pub value: V,
}

/// The answer to `set`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Receipt {
    /// Every job that is released from then on reads it, until the next write, and none before.
    pub at_ns: Instant,
    /// The number of the write, which those jobs see as their input's job.
    pub job: u64,
}
