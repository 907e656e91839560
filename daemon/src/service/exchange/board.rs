//! Every source by name, and the latest value of those that clients can read.

use std::collections::HashMap;
use std::sync::Arc;

use rtsched_core::Instant;
use rtsched_core::file::{composed, quoted, suggestion};
use rtsched_core::model::Task;
use rtsched_core::partition::Partition;
use rtsched_core::signal::{Expiry, MAX_WATCHED, Type};
use rtsched_protocol::{ErrorCode, Failure, SampleOf, Signal};
use rtsched_recording::{Content, Entry, Kind, Source, TaskFile};

use crate::service::config::Config;
use crate::service::json::{Line, line};

pub struct Board {
    pub(super) sources: Vec<Source>,
    /// By source: the serial after its latest entry, or after the last that is known to be lost.
    pub(super) counts: Vec<u64>,
    /// How often those have gone up for entries that were lost.
    pub(super) overflows: u64,
    /// How many events there have been, with those that are only known by their count.
    happened: u64,
    pub(super) task_file: TaskFile,
    pub(super) signals: Vec<Signal>,
    latest: Vec<Option<Latest>>,
    places: HashMap<String, usize>,
    partition: Arc<Partition>,
}

/// How far a source has got, or how far a reader has been told of it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Standing {
    /// The serial of its next entry.
    pub count: u64,
    /// The soonest that the next job or write can be; or for the events, how many have happened.
    pub next: u64,
    pub is_stale: bool,
}

struct Latest {
    fields: Type,
    value: Vec<u8>,
    /// The job or write, and its instant.
    job: Option<(u64, Instant)>,
    /// The serial after that one's.
    count: u64,
    /// Whether watchers have been told that it is stale.
    is_stale: bool,
    expiry: Expiry,
}

impl Board {
    /// One that has the setpoints.
    pub(super) fn new(config: &Config) -> Self {
        let name = config.path.file_name().unwrap_or_default().to_string_lossy().into();
        let (task_file, partition) =
            (TaskFile { name, bytes: config.text.clone() }, Arc::clone(&config.partition));
        let (sources, counts, signals, latest, places) = Default::default();
        let mut board = Self {
            sources,
            counts,
            overflows: 0,
            happened: 0,
            task_file,
            signals,
            latest,
            places,
            partition,
        };
        for setpoint in &config.set.setpoints {
            let source = board.add(&setpoint.name, None, Kind::Setpoint);
            let (fields, size) = (&setpoint.fields, setpoint.fields.size());
            (board.sources[source].fields, board.sources[source].size) =
                (Some(fields.clone()), size);
            let signal = board.show(source, fields, setpoint.expiry);
            let limits = setpoint.limits.iter().filter_map(|(&(place, item), limits)| {
                let name = &fields.fields()[place].name;
                let path = item.map_or_else(|| name.clone(), |item| format!("{name}.{item}"));
                // By way of text, so that an f32 has the digits that it has in a sample.
                Some((path, serde_json::from_slice(&line(limits)).ok()?))
            });
            (signal.setpoint, signal.expires_ns, signal.limits) =
                (true, setpoint.expiry.after, limits.collect());
            let content = Content::Write { by: None, value: setpoint.initial.clone() };
            board.update(&Entry { source, serial: 0, at: Instant::START, content });
        }
        board
    }

    pub(super) fn add(&mut self, name: &str, cpu: Option<usize>, kind: Kind) -> usize {
        self.places.extend((kind != Kind::Events).then(|| (name.into(), self.sources.len())));
        self.sources.push(Source { name: name.into(), kind, cpu, fields: None, size: 0, first: 0 });
        self.counts.push(0);
        self.latest.push(None);
        self.sources.len() - 1
    }

    pub(super) fn add_task(
        &mut self,
        task: &Task,
        cpu: Option<usize>,
        inputs: Vec<String>,
        size: usize,
    ) -> usize {
        let source =
            self.add(&task.name, cpu, Kind::Task { period_ns: task.period, inputs, resumes: true });
        (self.sources[source].fields, self.sources[source].size) = (task.output.clone(), size);
        if let Some(fields) = task.watched() {
            // By then the next job's period is over too.
            let expiry = Expiry { after: Some(task.period * 2), starts_stale: false };
            self.show(source, fields, expiry).period_ns = Some(task.period);
        }
        source
    }

    fn show(&mut self, source: usize, fields: &Type, expiry: Expiry) -> &mut Signal {
        let (name, value) = (self.sources[source].name.clone(), vec![0; fields.size()]);
        let signal = Signal { name, fields: fields.fields().into(), ..Signal::default() };
        self.latest[source] = Some(Latest {
            fields: fields.clone(),
            value,
            job: None,
            count: 0,
            is_stale: true,
            expiry,
        });
        self.signals.push(signal);
        self.signals.last_mut().expect("it was just added")
    }

    pub(super) fn update(&mut self, entry: &Entry) {
        self.counts[entry.source] = entry.serial + 1;
        if let Content::Event(event) = &entry.content {
            self.happened += event.count();
        }
        let Some(latest) = &mut self.latest[entry.source] else { return };
        latest.count = entry.serial + 1;
        let (job, value) = match &entry.content {
            Content::Step(step, output) => {
                (step.job, Some(output).filter(|_| step.code == Some(0)))
            }
            Content::Write { value, .. } => (entry.serial, Some(value)),
            Content::Alarm { .. } | Content::Event(_) => return,
        };
        (latest.job, latest.is_stale) = (Some((job, entry.at)), value.is_none());
        value.iter().for_each(|value| latest.value.clone_from(value));
    }

    /// The source of this name, which is readable unless `any` will do.
    pub fn find(&self, name: &str, any: bool) -> Result<usize, Failure> {
        let name = &*composed(name);
        let found =
            self.places.get(name).copied().filter(|&source| any || self.latest[source].is_some());
        found.ok_or_else(|| Failure::new(ErrorCode::UnknownSignal, self.explain(name)))
    }

    fn explain(&self, name: &str) -> String {
        let task = self.partition.tasks.iter().find(|task| task.name == name);
        let names = || self.signals.iter().map(|signal| signal.name.as_str());
        match task.map(|task| &task.output) {
            Some(None) => format!(
                "the output of {name:?} has no type; name its fields under `output` in the task file"
            ),
            Some(Some(_)) => format!(
                "the output of {name:?} is larger than the {} KiB that clients can read; `rtschedd --record` takes it",
                MAX_WATCHED >> 10
            ),
            None => {
                let some =
                    Some(Vec::from_iter(names().take(20)).join(", ")).filter(|all| !all.is_empty());
                let all = || format!("the task file has {}", some.unwrap_or("none".into()));
                let help = suggestion(name, names()).unwrap_or_else(all);
                format!("no setpoint or output is named {}; {help}", quoted(name))
            }
        }
    }

    fn latest(&self, source: usize) -> &Latest {
        self.latest[source].as_ref().expect("the source is readable")
    }

    /// The source of the events.
    pub(super) fn events(&self) -> usize {
        self.sources.len() - 1
    }

    pub(super) fn standing(&self, source: usize) -> Standing {
        let count = self.counts[source];
        let Some(latest) = &self.latest[source] else {
            return Standing { count, next: self.happened, is_stale: false };
        };
        let next = latest.job.map_or(0, |(job, _)| job + 1) + (count - latest.count);
        Standing { count, next, is_stale: latest.is_stale }
    }

    /// What a watcher that has been `told` so far has missed but for the latest value, and how much of that is lost.
    pub(super) fn missing(&self, source: usize, told: Standing) -> (u64, u64) {
        let (now, new) = (self.standing(source), u64::from(self.latest(source).count > told.count));
        (now.next.saturating_sub(told.next + new), now.count - told.count - new)
    }

    /// When its value goes stale.
    pub(super) fn expiry(&self, source: usize) -> Instant {
        self.latest(source).expiry()
    }

    pub(super) fn last_write(&self, source: usize) -> Entry {
        let (serial, at) = self.latest(source).job.unwrap_or_default();
        Entry {
            source,
            serial,
            at,
            content: Content::Write { by: None, value: self.latest(source).value.clone() },
        }
    }

    /// The line for a client. With `now` it is also stale if it is too old by then.
    pub(super) fn sample(
        &self,
        source: usize,
        now: Option<Instant>,
        (missed, lost): (u64, u64),
    ) -> Line {
        let latest = self.latest(source);
        let is_stale = latest.is_stale || now.is_some_and(|now| now >= latest.expiry());
        let value = latest.fields.view(&latest.value);
        let (name, (job, release_ns)) = (self.sources[source].name.clone(), latest.job.unzip());
        line(&SampleOf { name, job, release_ns, stale: is_stale, missed, lost, value })
    }

    /// The next setpoint that has expired by `now` since this was last asked.
    pub fn next_expired(&mut self, now: Instant) -> Option<usize> {
        let setpoints = self
            .sources
            .iter()
            .zip(&mut self.latest)
            .take_while(|(it, _)| it.kind == Kind::Setpoint);
        setpoints.flat_map(|(_, latest)| latest).position(|latest| {
            now >= latest.expiry() && !std::mem::replace(&mut latest.is_stale, true)
        })
    }
}

impl Latest {
    fn expiry(&self) -> Instant {
        self.expiry.of(self.job.unwrap_or_default())
    }
}
