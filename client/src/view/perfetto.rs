//! A timeline in the Trace Event Format, the JSON that Perfetto and `chrome://tracing` open.

use std::collections::HashMap;

use rtsched_core::{Nanos, printable};
use rtsched_protocol::{DetailedTimeline, Event, EventKind, Slice};
use serde_json::{Value, json};

use super::event::{headline, sentence, subject, summary};

/// Tracks are written as the threads of one process, and viewers sort them by number.
const PROCESS: usize = 1_000_000;
/// Stalls, dropped records and whatever else belongs to no task or alarm.
const DAEMON_TRACK: usize = 1;
const ALARM_TRACK: usize = 2;
const FIRST_TASK_TRACK: usize = 3;

/// One record a line. Times count from the first release, as they do everywhere else.
pub(crate) fn render(timeline: &DetailedTimeline) -> String {
    let names = timeline.tasks.iter().map(|lane| lane.name.as_str());
    let tracks = Tracks { timeline, ranks: names.zip(0..).collect() };
    let records = (tracks.headings())
        .chain(timeline.slices.iter().map(|slice| tracks.slice(slice)))
        .chain(timeline.events.iter().map(|event| tracks.event(event)));
    let process = format!("rtschedd: {}", summary(timeline));
    let mut text = String::from("{\"displayTimeUnit\":\"ns\",\"traceEvents\":[\n");
    text += &heading("process_name", PROCESS, json!({"name": process})).to_string();
    text.extend(records.map(|record| format!(",\n{record}")));
    text + "\n]}\n"
}

struct Tracks<'a> {
    timeline: &'a DetailedTimeline,
    ranks: HashMap<&'a str, usize>,
}

impl Tracks<'_> {
    fn headings(&self) -> impl Iterator<Item = Value> {
        let tasks = self.timeline.tasks.iter().map(|lane| printable(&lane.name));
        let names = ["daemon".to_owned(), "alarms".to_owned()].into_iter().chain(tasks);
        names.zip(DAEMON_TRACK..).flat_map(|(name, track)| {
            let name = heading("thread_name", track, json!({"name": name}));
            [name, heading("thread_sort_index", track, json!({"sort_index": track}))]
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
            "ph": "X", "cat": category, "name": printable(&slice.name), "pid": PROCESS, "tid": track,
            "ts": micros(slice.start_ns.since_start()), "dur": micros(slice.end_ns - slice.start_ns),
            "args": args,
        })
    }

    fn event(&self, event @ Event { at_ns, kind }: &Event) -> Value {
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
            "ph": "i", "s": "t", "cat": "event", "name": headline(kind).0, "pid": PROCESS,
            "tid": track, "ts": micros(at_ns.since_start()),
            "args": {"what": printable(&sentence(event))},
        })
    }
}

fn heading(name: &str, track: usize, args: Value) -> Value {
    json!({"ph": "M", "name": name, "pid": PROCESS, "tid": track, "args": args})
}

fn micros(length: Nanos) -> f64 {
    length.ratio(Nanos::micros(1))
}
