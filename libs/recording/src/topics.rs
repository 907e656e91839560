//! The topics of a recording, and the messages of those that are its own.

use std::collections::HashSet;

use cdr::{CdrLe, Infinite};
use rtsched_core::Nanos;
use rtsched_core::signal::{Effects, Identifier, Scalar, Type};
use rtsched_protocol::Event;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{Manifest, Read, Step};

/// The key in a channel's metadata by which a reader knows it.
pub const ROLE: &str = "rtsched";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Topic {
    Steps,
    Writes,
    Alarms,
    Events,
    Gaps,
    /// The values of this source.
    Signal(usize),
}

pub struct Definition {
    pub id: u16,
    pub role: String,
    pub topic: String,
    pub message: String,
    pub fields: String,
}

const OWN: [(Topic, &str, &str, &str); 5] = [
    (
        Topic::Steps,
        "steps",
        "Step",
        "string task\nuint64 serial\nuint64 job\nuint64 epoch_ns\nuint32 life\nint32 code\n\
         bool crashed\nint64[] input_jobs\nbool[] input_stale\n\
         string[] raised\nuint32 raises\nuint32 payloads_crc32\nint64 shift_ns\n",
    ),
    (Topic::Writes, "writes", "Write", "string setpoint\nuint64 job\nuint32 uid\nint32 pid\n"),
    (Topic::Alarms, "alarms", "Alarm", "string name\nuint64 id\nuint8[] payload\n"),
    (Topic::Events, "events", "Event", "string json\n"),
    (Topic::Gaps, "gaps", "Gap", "string name\nuint64 first\nuint64 count\n"),
];

impl Topic {
    /// Of its channel, and of its schema.
    pub fn id(self) -> u16 {
        1 + match self {
            Self::Signal(source) => OWN.len() + source,
            own => OWN.iter().position(|each| each.0 == own).unwrap_or_default(),
        } as u16
    }

    pub fn with_role(role: &str) -> Option<Self> {
        let own = OWN.iter().find(|each| each.1 == role).map(|each| each.0);
        own.or_else(|| role.parse().ok().map(Self::Signal))
    }

    pub fn role(self) -> String {
        match self {
            Self::Signal(source) => source.to_string(),
            own => OWN[usize::from(own.id()) - 1].1.into(),
        }
    }
}

pub fn definitions(manifest: &Manifest) -> Vec<Definition> {
    let own = OWN.iter().map(|&(topic, role, message, fields)| {
        (topic, format!("/rtsched/{role}"), format!("rtsched/msg/{message}"), fields.into())
    });
    let mut names = HashSet::new();
    let signals = manifest.sources.iter().enumerate().filter(|(_, source)| source.size > 0);
    let signals = signals.map(|(index, source)| {
        let mut message =
            format!("rtsched_signals/msg/{}", Identifier::new(&source.name).camel_case());
        while !names.insert(message.clone()) {
            message += &index.to_string();
        }
        // Our own topics have no such part.
        let apart = if source.name.starts_with("rtsched/") { "/rtsched/signals" } else { "" };
        (
            Topic::Signal(index),
            format!("{apart}/{}", source.name),
            message,
            fields(&source.layout()),
        )
    });
    let define = |(of, topic, message, fields): (Topic, _, _, _)| Definition {
        id: of.id(),
        role: of.role(),
        topic,
        message,
        fields,
    };
    own.chain(signals).map(define).collect()
}

fn fields(layout: &Type) -> String {
    let line = |field: &rtsched_core::signal::Field| {
        let bits = 8 * field.scalar.size();
        let scalar = match field.scalar {
            Scalar::Bool => "bool".into(),
            Scalar::F32 | Scalar::F64 => format!("float{bits}"),
            whole if whole.is_signed() => format!("int{bits}"),
            _ => format!("uint{bits}"),
        };
        let array = field.count.map(|count| format!("[{count}]")).unwrap_or_default();
        format!("{scalar}{array} {}\n", field.name)
    };
    layout.fields().iter().map(line).collect()
}

/// What follows the task's name in a step's message.
#[derive(Serialize, Deserialize)]
struct StepMessage {
    serial: u64,
    job: u64,
    epoch_ns: Nanos,
    life: u32,
    code: i32,
    crashed: bool,
    input_jobs: Vec<i64>,
    input_stale: Vec<bool>,
}

/// A name, as it is read. For a `String`, the `cdr` crate would allocate whatever length a damaged
/// file claims.
type Name = Vec<u8>;

fn encode(fields: impl Serialize) -> Vec<u8> {
    let mut message = Vec::with_capacity(128);
    cdr::serialize_into::<_, _, _, CdrLe>(&mut message, &fields, Infinite)
        .expect("CDR has all these types");
    message
}

fn decode<T: DeserializeOwned>(message: &[u8]) -> Option<T> {
    cdr::deserialize(message).ok()
}

/// The `alarms` are in the order of their handles.
pub fn step(task: &str, serial: u64, step: &Step, alarms: &[String]) -> Vec<u8> {
    let message = StepMessage {
        serial,
        job: step.job,
        epoch_ns: step.epoch_ns,
        life: step.life,
        code: step.code.unwrap_or(0),
        crashed: step.code.is_none(),
        input_jobs: step.reads.iter().map(|read| read.job).collect(),
        input_stale: step.reads.iter().map(|read| read.stale).collect(),
    };
    let effects @ Effects { raises, payloads, shift_ns, .. } = step.effects.unwrap_or_default();
    let raised = effects.raised(alarms.iter().map(String::as_str));
    encode((task, message, raised, raises, payloads, shift_ns))
}

pub fn write(setpoint: &str, job: u64, (uid, pid): (u32, i32)) -> Vec<u8> {
    encode((setpoint, job, uid, pid))
}

pub fn alarm(name: &str, id: u64, payload: &[u8]) -> Vec<u8> {
    encode((name, id, payload))
}

pub fn event(event: &Event) -> Vec<u8> {
    encode(serde_json::to_string(event).expect("an event is plain data"))
}

pub fn gap(name: &str, first: u64, count: u64) -> Vec<u8> {
    encode((name, first, count))
}

/// Whose step or gap it is.
pub fn read_name(message: &[u8]) -> Option<Name> {
    let mut name = decode::<Name>(message)?;
    name.pop_if(|last| *last == 0).map(|_| name)
}

/// The serial, and the step. The `alarms` are in the order of their handles.
pub fn read_step(message: &[u8], alarms: &[&str]) -> Option<(u64, Step)> {
    let (message, effects) = match decode::<(Name, _, Vec<Name>, _, _, _)>(message) {
        Some((_, message, raised, raises, payloads, shift_ns)) => {
            let is_raised = |alarm: &str| {
                raised.iter().any(|it| it.strip_suffix(&[0]) == Some(alarm.as_bytes()))
            };
            let alarms =
                alarms.iter().rfold(0, |bits, alarm| bits << 1 | u64::from(is_raised(alarm)));
            (message, Some(Effects { alarms, raises, payloads, shift_ns }))
        }
        None => (decode::<(Name, _)>(message)?.1, None),
    };
    let StepMessage { serial, job, epoch_ns, life, code, crashed, input_jobs, input_stale } =
        message;
    let reads = input_jobs.into_iter().zip(input_stale).map(|(job, stale)| Read { job, stale });
    let code = (!crashed).then_some(code);
    Some((serial, Step { job, epoch_ns, life, code, reads: reads.collect(), effects }))
}

/// How many entries are missing.
pub fn read_gap(message: &[u8]) -> Option<u64> {
    let (_, _first, count): (Name, u64, u64) = decode(message)?;
    Some(count)
}
