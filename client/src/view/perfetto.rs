//! A timeline in the Trace Event Format, the JSON that Perfetto and `chrome://tracing` open.

use std::collections::HashMap;

use rtsched_core::{Nanos, printable};
use rtsched_protocol::{Event, EventKind, Slice, Timeline, on_cpu};
use serde_json::{Value, json};

use super::event::{headline, sentence, subject, summary};
use crate::cores;

/// Each core is written as a process, and its tracks as threads. Viewers sort both by number.
const FIRST_PROCESS: usize = 1_000_000;
/// Stalls, dropped records and whatever else belongs to no task or alarm.
const DAEMON_TRACK: usize = 1;
const ALARM_TRACK: usize = 2;
const FIRST_TASK_TRACK: usize = 3;

/// One record a line. Times count from the first release, as they do everywhere else.
pub(crate) fn render(timeline: &Timeline) -> String {
    let mut parts = cores::of_trace(timeline);
    if parts[0].cpu.is_some() {
        parts.push(cores::part(timeline, None));
    }
    let mut text = String::from("{\"displayTimeUnit\":\"ns\",\"traceEvents\":[");
    let (mut before, mut separator) = (0, "\n");
    for (part, process) in parts.iter().zip(FIRST_PROCESS..) {
        let names = part.tasks.iter().map(|lane| lane.name.as_str());
        let tracks = Tracks { timeline: part, ranks: names.zip(0..).collect(), process, before };
        let summary = summary(if part.cpu.is_some() { part } else { timeline });
        let name = json!({"name": format!("rtschedd{}: {summary}", on_cpu(part.cpu))});
        let records = (std::iter::once(tracks.heading("process_name", process, name)))
            .chain(tracks.headings())
            .chain(part.slices.iter().map(|slice| tracks.slice(slice)))
            .chain(part.events.iter().map(|event| tracks.event(event)));
        text.extend(records.map(|it| format!("{}{it}", std::mem::replace(&mut separator, ",\n"))));
        before += FIRST_TASK_TRACK + part.tasks.len();
    }
    text + "\n]}\n"
}

/// Those of one core.
struct Tracks<'a> {
    timeline: &'a Timeline,
    ranks: HashMap<&'a str, usize>,
    process: usize,
    /// The numbers that other cores' tracks have taken.
    before: usize,
}

impl Tracks<'_> {
    fn heading(&self, name: &str, track: usize, args: Value) -> Value {
        json!({"ph": "M", "name": name, "pid": self.process, "tid": track, "args": args})
    }

    fn headings(&self) -> impl Iterator<Item = Value> {
        let tasks = self.timeline.tasks.iter().map(|lane| printable(&lane.name));
        let names = ["daemon".to_owned(), "alarms".to_owned()].into_iter().chain(tasks);
        names.zip(self.before + DAEMON_TRACK..).flat_map(|(name, track)| {
            let name = self.heading("thread_name", track, json!({"name": name}));
            [name, self.heading("thread_sort_index", track, json!({"sort_index": track}))]
        })
    }

    fn slice(&self, slice: &Slice) -> Value {
        let (category, track, args) = match (slice.alarm, self.ranks.get(slice.name.as_str())) {
            (Some(id), _) => ("alarm", ALARM_TRACK, json!({"id": id})),
            (None, Some(&rank)) => {
                let period = self.timeline.tasks[rank].period_ns.0.max(1);
                let release = slice.start_ns.0 / period * period;
                let deadline = self.timeline.tasks[rank].deadline_ns.map_or(period, |it| it.0);
                let args = json!({
                    "latest_release_ns": release, "period_ns": period, "deadline_ns": deadline,
                });
                ("task", FIRST_TASK_TRACK + rank, args)
            }
            (None, None) => ("task", DAEMON_TRACK, json!({})),
        };
        json!({
            "ph": "X", "cat": category, "name": printable(&slice.name), "pid": self.process,
            "tid": self.before + track,
            "ts": micros(slice.start_ns.since_start()), "dur": micros(slice.end_ns - slice.start_ns),
            "args": args,
        })
    }

    fn event(&self, event @ Event { at_ns, kind, .. }: &Event) -> Value {
        let track = match kind {
            EventKind::Verdict { .. }
            | EventKind::Demotion { .. }
            | EventKind::Promotion { .. }
            | EventKind::DeviceDown { .. }
            | EventKind::DeviceUp { .. }
            | EventKind::Completion { .. } => ALARM_TRACK,
            _ => (subject(kind).and_then(|name| self.ranks.get(name)))
                .map_or(DAEMON_TRACK, |rank| FIRST_TASK_TRACK + rank),
        };
        json!({
            "ph": "i", "s": "t", "cat": "event", "name": headline(kind).0, "pid": self.process,
            "tid": self.before + track, "ts": micros(at_ns.since_start()),
            "args": {"what": printable(&sentence(event))},
        })
    }
}

fn micros(length: Nanos) -> f64 {
    length.ratio(Nanos::micros(1))
}
