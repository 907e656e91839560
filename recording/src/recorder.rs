//! Entries into messages, with a mark wherever some are missing.

use std::io;

use rtsched_core::Instant;
use rtsched_core::signal::Type;

use crate::container::Container;
use crate::topics::{self, Topic};
use crate::{Content, Entry, Item, Manifest, Sink, cdr};

pub struct Recorder {
    pub container: Container,
    start_ns: u64,
    sources: Vec<Tally>,
    latest: Instant,
    /// The entries that are in the file, and those that are to go in its next chunk.
    written: u64,
    pending: u64,
}

/// A source, and the serial that is to come next.
struct Tally {
    name: String,
    layout: Type,
    first: u64,
    /// After what is in the file, after that and its next chunk, and after all that we know of.
    after_written: u64,
    after_pending: u64,
    after_all: u64,
}

impl Recorder {
    pub fn begin(sink: Sink, manifest: &Manifest) -> io::Result<Self> {
        let tally = |source: &crate::Source| {
            let (name, layout, first) = (source.name.clone(), source.layout(), source.first);
            Tally {
                name,
                layout,
                first,
                after_written: first,
                after_pending: first,
                after_all: first,
            }
        };
        Ok(Self {
            container: Container::begin(sink, manifest)?,
            start_ns: 0,
            sources: manifest.sources.iter().map(tally).collect(),
            latest: Instant::START,
            written: 0,
            pending: 0,
        })
    }

    pub fn add(&mut self, item: &Item) {
        match item {
            Item::Start(start_ns) => self.start_ns = *start_ns,
            Item::Entry(entry) if self.is_well_formed(entry) => {
                self.skip_to(entry.source, entry.serial, entry.at);
                self.add_messages(entry);
                let tally = &mut self.sources[entry.source];
                (tally.after_pending, tally.after_all) = (entry.serial + 1, entry.serial + 1);
                self.pending += 1;
            }
            // The next of its source shows it as lost.
            Item::Entry(_) => {}
            Item::Counts(at, counts) => {
                (0..self.sources.len())
                    .zip(counts)
                    .for_each(|(source, &count)| self.skip_to(source, count, *at));
            }
        }
    }

    fn is_well_formed(&self, entry: &Entry) -> bool {
        let Some(Tally { layout, after_pending, .. }) = self.sources.get(entry.source) else {
            return false;
        };
        let has_value = match &entry.content {
            Content::Step(step, _) if step.code != Some(0) => true,
            Content::Step(_, value) | Content::Write { value, .. } => value.len() == layout.size(),
            Content::Alarm { .. } | Content::Event(_) => true,
        };
        has_value && (*after_pending..u64::MAX).contains(&entry.serial)
    }

    fn skip_to(&mut self, source: usize, serial: u64, at: Instant) {
        let tally = &mut self.sources[source];
        (self.latest, tally.after_all) = (self.latest.max(at), tally.after_all.max(serial));
        if serial > tally.after_pending {
            let first = std::mem::replace(&mut tally.after_pending, serial);
            let gap = topics::gap(&tally.name, first, serial - first);
            self.container.add(Topic::Gaps.id(), first, self.start_ns.saturating_add(at.0), &gap);
        }
    }

    fn add_messages(&mut self, &Entry { source, serial, at, ref content }: &Entry) {
        let (Tally { name, layout, .. }, time) =
            (&self.sources[source], self.start_ns.saturating_add(at.0));
        let mut add = |topic: Topic, sequence, message: Vec<u8>| {
            self.container.add(topic.id(), sequence, time, &message);
        };
        match content {
            Content::Step(step, output) => {
                if step.code == Some(0) && layout.size() > 0 {
                    add(Topic::Signal(source), step.job, cdr::encode(layout, output));
                }
                add(Topic::Steps, step.job, topics::step(name, serial, step));
            }
            Content::Write { by, value } => {
                add(Topic::Signal(source), serial, cdr::encode(layout, value));
                by.iter()
                    .for_each(|&by| add(Topic::Writes, serial, topics::write(name, serial, by)));
            }
            Content::Alarm { id, payload } => {
                add(Topic::Alarms, *id, topics::alarm(name, *id, payload))
            }
            Content::Event(event) => add(Topic::Events, serial, topics::event(event)),
        }
    }

    /// Writes what has been added, or none of it.
    pub fn commit(&mut self, is_last: bool) -> io::Result<()> {
        self.container.commit(is_last)?;
        self.written += std::mem::take(&mut self.pending);
        self.sources.iter_mut().for_each(|tally| tally.after_written = tally.after_pending);
        Ok(())
    }

    /// Gives up what has been added and not written. Later entries show it as lost.
    pub fn discard(&mut self) {
        self.container.discard();
        self.pending = 0;
        self.sources.iter_mut().for_each(|tally| tally.after_pending = tally.after_written);
    }

    /// Marks what no later entry will show as lost, and ends the file.
    pub fn finish(&mut self) -> io::Result<()> {
        let counts = self.sources.iter().map(|tally| tally.after_all).collect();
        self.add(&Item::Counts(self.latest, counts));
        self.commit(true).inspect_err(|_| self.discard())?;
        self.container.finish()
    }

    /// How many entries are in the file, and how many never will be.
    pub fn counts(&self) -> (u64, u64) {
        let made = self
            .sources
            .iter()
            .map(|tally| tally.after_all - tally.first)
            .fold(0, u64::saturating_add);
        (self.written, made.saturating_sub(self.written + self.pending))
    }
}
