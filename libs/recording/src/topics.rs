//! The topics of a recording, and the messages of those that are its own.

use std::collections::HashSet;

use rtsched_core::Nanos;
use rtsched_core::signal::{Identifier, Scalar, Type};
use rtsched_protocol::Event;

use crate::cdr::{Decoder, Encoder};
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
         bool crashed\nint64[] input_jobs\nbool[] input_stale\n",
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
        (Topic::Signal(index), format!("/{}", source.name), message, fields(&source.layout()))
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

pub fn step(task: &str, serial: u64, step: &Step) -> Vec<u8> {
    Encoder::new()
        .text(task)
        .number(serial.to_ne_bytes())
        .number(step.job.to_ne_bytes())
        .number(step.epoch_ns.0.to_ne_bytes())
        .number(step.life.to_ne_bytes())
        .number(step.code.unwrap_or(0).to_ne_bytes())
        .number([step.code.is_none().into()])
        .sequence(step.reads.iter().map(|read| read.job.to_ne_bytes()))
        .sequence(step.reads.iter().map(|read| [read.stale.into()]))
        .0
}

/// What follows the task's name: the serial, and the step.
pub fn read_step(message: &mut Decoder) -> Option<(u64, Step)> {
    let mut word = || message.number().map(u64::from_ne_bytes);
    let (serial, job, epoch_ns) = (word()?, word()?, Nanos(word()?));
    let life = u32::from_ne_bytes(message.number()?);
    let (code, has_crashed) = (i32::from_ne_bytes(message.number()?), message.number()? != [0]);
    let reads = message.sequence()?.into_iter().zip(message.sequence()?);
    let reads =
        reads.map(|(job, stale)| Read { job: i64::from_ne_bytes(job), stale: stale != [0] });
    let code = (!has_crashed).then_some(code);
    Some((serial, Step { job, epoch_ns, life, code, reads: reads.collect() }))
}

pub fn write(setpoint: &str, job: u64, (uid, pid): (u32, i32)) -> Vec<u8> {
    let written = Encoder::new().text(setpoint).number(job.to_ne_bytes());
    written.number(uid.to_ne_bytes()).number(pid.to_ne_bytes()).0
}

pub fn alarm(name: &str, id: u64, payload: &[u8]) -> Vec<u8> {
    Encoder::new().text(name).number(id.to_ne_bytes()).bytes(payload).0
}

pub fn event(event: &Event) -> Vec<u8> {
    Encoder::new().text(&serde_json::to_string(event).expect("an event is plain data")).0
}

pub fn gap(name: &str, first: u64, count: u64) -> Vec<u8> {
    Encoder::new().text(name).number(first.to_ne_bytes()).number(count.to_ne_bytes()).0
}

/// The count that follows the source's name.
pub fn read_gap(message: &mut Decoder) -> Option<u64> {
    message.number::<8>().and(message.number()).map(u64::from_ne_bytes)
}
