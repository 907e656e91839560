//! What a client can ask, and how the daemon reads it.

use std::fmt;

use rtsched_core::Nanos;
use rtsched_core::model::MAX_DURATION;
use serde::{Deserialize, Deserializer, Serialize, de};

use crate::{ErrorCode, Failure, MAX_PAYLOAD, MAX_TRACE};

/// The most bytes in an alarm's name.
pub const MAX_NAME: usize = 256;

/// One line from a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "op", rename_all = "kebab-case")]
#[expect(clippy::large_enum_variant, reason = "a submission is read where nothing may allocate")]
pub enum Request {
    /// Submits an alarm. The answer is a [`Verdict`](crate::Verdict).
    Submit {
        /// What is to run.
        #[serde(flatten)]
        alarm: Submit,
        /// By the monotonic clock. The alarm is refused after that, or if its client has hung up.
        #[serde(skip_serializing_if = "Option::is_none")]
        until_ns: Option<Nanos>,
    },
    /// The answer is a [`Status`](crate::Status).
    Status,
    /// Turns the connection into a stream of [`Event`](crate::Event)s.
    Events,
    /// Records the schedule. The answer is a [`Timeline`](crate::Timeline).
    Trace {
        /// For how long, at most [`MAX_TRACE`].
        duration_ns: Nanos,
    },
    /// The answer is the [`Timeline`](crate::Timeline) around the latest missed deadline.
    LastMiss,
}

/// An alarm: one that the task file names, or a synthetic load of `wcet_ns`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Submit {
    /// The alarm in the task file.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<Text<MAX_NAME>>,
    /// The length of a synthetic load.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub wcet_ns: Option<Nanos>,
    /// How soon it must finish, in place of the task file's deadline.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deadline_ns: Option<Nanos>,
    /// What its handler is given.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub data: Option<Text<MAX_PAYLOAD>>,
    /// Whether to answer an acceptance only once the alarm has ended.
    pub wait: bool,
}

/// A string of at most `N` bytes, held without allocating.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Text<const N: usize> {
    bytes: [u8; N],
    length: usize,
}

impl<const N: usize> Text<N> {
    /// A copy of `text`, if it fits.
    pub fn new(text: &str) -> Option<Self> {
        let mut bytes = [0; N];
        bytes.get_mut(..text.len())?.copy_from_slice(text.as_bytes());
        Some(Self { bytes, length: text.len() })
    }

    /// The text.
    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.bytes[..self.length]).unwrap_or_default()
    }
}

impl<const N: usize> fmt::Debug for Text<N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_str().fmt(f)
    }
}

impl<const N: usize> Serialize for Text<N> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

impl<const N: usize> AsRef<str> for Text<N> {
    fn as_ref(&self) -> &str {
        self.as_str()
    }
}

impl<'de, const N: usize> Deserialize<'de> for Text<N> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Copier<const N: usize>;
        impl<const N: usize> de::Visitor<'_> for Copier<N> {
            type Value = Text<N>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "a string of at most {N} bytes")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Text<N>, E> {
                Text::new(text).ok_or_else(|| E::invalid_length(text.len(), &self))
            }
        }
        deserializer.deserialize_str(Copier)
    }
}

/// Every field that any request has. An unknown one is refused, since a misspelt `deadline_ns`
/// that was ignored would be a promise never made.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a JSON object with an \"op\"")]
struct Fields<S> {
    op: S,
    name: Option<S>,
    wcet_ns: Option<u64>,
    deadline_ns: Option<u64>,
    data: Option<S>,
    wait: Option<bool>,
    until_ns: Option<u64>,
    duration_ns: Option<u64>,
}

/// What is wrong with well-formed JSON.
#[derive(Debug, thiserror::Error)]
enum Flaw {
    #[error(
        "unknown \"op\"; use submit, status, events, trace, last-miss, signals, get, set, watch or record"
    )]
    UnknownOp,
    #[error("give either \"name\", for an alarm in the task file, or \"wcet_ns\"")]
    NameOrWcet,
    #[error("\"{0}\" must be from 1 ns to {1}")]
    OutOfRange(&'static str, Nanos),
    #[error("\"{0}\" must be at most {1} bytes")]
    TooLong(&'static str, usize),
}

impl Request {
    /// Reads one line, without its newline.
    pub fn parse(line: &[u8]) -> Result<Self, Failure> {
        let bad = |message: String| Failure::new(ErrorCode::BadRequest, message);
        if !is_object(line) {
            return Err(bad(r#"expected a JSON object, such as {"op": "status"}"#.into()));
        }
        let fields: Fields<String> =
            serde_json::from_slice(line).map_err(|e| bad(e.to_string()))?;
        fields.check().map_err(|flaw| match flaw {
            Flaw::UnknownOp => Failure::new(ErrorCode::UnknownOp, flaw.to_string()),
            _ => bad(flaw.to_string()),
        })
    }

    /// Reads a good line of the usual kind without allocating. For any other, such as one with
    /// tabs or surrogate pairs, ask [`parse`](Self::parse): where this has an answer, so has that.
    pub fn parse_plain(line: &[u8]) -> Option<Self> {
        let line = line.strip_suffix(b"\r").unwrap_or(line);
        // This reader would let control characters and "\u+" through, and JSON does not.
        // With no early exit, the search is vectorised.
        if line.iter().fold(b' ', |least, &byte| least.min(byte)) < b' ' {
            return None;
        }
        if !line.contains(&b'\\') {
            return serde_json_core::from_slice::<Fields<&str>>(line).ok()?.0.check().ok();
        }
        if line.windows(3).any(|text| text == b"\\u+") {
            return None;
        }
        let (fields, _): (Fields<Text<MAX_PAYLOAD>>, _) =
            serde_json_core::from_slice_escaped(line, &mut [0; MAX_PAYLOAD]).ok()?;
        fields.check().ok()
    }
}

/// Serde would also take the fields as an array.
fn is_object(line: &[u8]) -> bool {
    line.trim_ascii_start().starts_with(b"{")
}

impl<S: AsRef<str>> Fields<S> {
    fn check(&self) -> Result<Request, Flaw> {
        match self.op.as_ref() {
            "submit" => {
                Ok(Request::Submit { alarm: self.submit()?, until_ns: self.until_ns.map(Nanos) })
            }
            "status" => Ok(Request::Status),
            "events" => Ok(Request::Events),
            "last-miss" => Ok(Request::LastMiss),
            "trace" => length("duration_ns", self.duration_ns.unwrap_or(0), MAX_TRACE)
                .map(|duration_ns| Request::Trace { duration_ns }),
            _ => Err(Flaw::UnknownOp),
        }
    }

    fn submit(&self) -> Result<Submit, Flaw> {
        if self.name.is_some() == self.wcet_ns.is_some() {
            return Err(Flaw::NameOrWcet);
        }
        let duration = |field, ns: Option<u64>| ns.map(|ns| length(field, ns, MAX_DURATION));
        Ok(Submit {
            name: self.name.as_ref().map(|name| text("name", name.as_ref())).transpose()?,
            wcet_ns: duration("wcet_ns", self.wcet_ns).transpose()?,
            deadline_ns: duration("deadline_ns", self.deadline_ns).transpose()?,
            data: self.data.as_ref().map(|data| text("data", data.as_ref())).transpose()?,
            wait: self.wait.unwrap_or(false),
        })
    }
}

fn length(field: &'static str, ns: u64, most: Nanos) -> Result<Nanos, Flaw> {
    (1..=most.0).contains(&ns).then_some(Nanos(ns)).ok_or(Flaw::OutOfRange(field, most))
}

fn text<const N: usize>(field: &'static str, text: &str) -> Result<Text<N>, Flaw> {
    Text::new(text).ok_or(Flaw::TooLong(field, N))
}
