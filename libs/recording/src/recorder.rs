//! Entries into messages, with a mark wherever some are missing.

use std::io;

use rtsched_core::Instant;
use rtsched_core::signal::Type;

use crate::container::Container;
use crate::topics::{self, Topic};
use crate::{Content, Entry, Item, Manifest, Sink, value};

pub struct Recorder {
    pub container: Container,
    start_ns: u64,
    sources: Vec<Tally>,
    alarms: Vec<String>,
    /// The entries that are in the file, and those that are to go in its next chunk.
    written: u64,
    pending: u64,
    /// Whether a chunk has been given up, and is not yet marked as lost.
    has_discarded: bool,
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
    /// The instant of its first entry that is neither in the file nor marked there.
    unwritten_since: Option<Instant>,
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
                unwritten_since: None,
            }
        };
        Ok(Self {
            container: Container::begin(sink, manifest)?,
            start_ns: 0,
            sources: manifest.sources.iter().map(tally).collect(),
            alarms: manifest.alarms().map(Into::into).collect(),
            written: 0,
            pending: 0,
            has_discarded: false,
        })
    }

    pub fn add(&mut self, item: &Item) {
        self.mark_discarded();
        match item {
            Item::Start(start_ns) => self.start_ns = *start_ns,
            Item::Entry(entry) if self.is_well_formed(entry) => {
                self.skip_to(entry.source, entry.serial, entry.at);
                self.add_messages(entry);
                let tally = &mut self.sources[entry.source];
                (tally.after_pending, tally.after_all) = (entry.serial + 1, entry.serial + 1);
                tally.unwritten_since.get_or_insert(entry.at);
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

    /// Marks the entries of `source` that have not come, up to the serial `end`, as lost from `at` on.
    pub fn lose(&mut self, source: usize, end: u64, at: Instant) {
        self.mark_discarded();
        if source < self.sources.len() {
            self.skip_to(source, end, at);
        }
    }

    fn mark_discarded(&mut self) {
        if std::mem::take(&mut self.has_discarded) {
            for source in 0..self.sources.len() {
                let Tally { after_all, unwritten_since, .. } = self.sources[source];
                self.skip_to(source, after_all, unwritten_since.unwrap_or_default());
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
        tally.after_all = tally.after_all.max(serial);
        if serial > tally.after_pending {
            tally.unwritten_since.get_or_insert(at);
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
                    add(Topic::Signal(source), step.job, value::encode(layout, output));
                }
                add(Topic::Steps, step.job, topics::step(name, serial, step, &self.alarms));
            }
            Content::Write { by, value } => {
                add(Topic::Signal(source), serial, value::encode(layout, value));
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
        for tally in &mut self.sources {
            tally.after_written = tally.after_pending;
            tally.unwritten_since.take_if(|_| tally.after_written == tally.after_all);
        }
        Ok(())
    }

    /// Gives up what has been added and not written. The next chunk marks it as lost.
    pub fn discard(&mut self) {
        self.container.discard();
        (self.pending, self.has_discarded) = (0, true);
        self.sources.iter_mut().for_each(|tally| tally.after_pending = tally.after_written);
    }

    /// Marks what has been given up, and ends the file.
    pub fn finish(&mut self) -> io::Result<()> {
        self.mark_discarded();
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Kind, Source};

    #[test]
    fn a_chunk_that_is_given_up_is_marked_in_the_next_for_every_source() {
        let source = |name: &str| Source {
            name: name.into(),
            kind: Kind::Alarm,
            cpu: None,
            fields: None,
            size: 0,
            first: 0,
        };
        let manifest = Manifest { sources: vec![source("rare"), source("other")], task_file: None };
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut recorder =
            Recorder::begin(Sink::open(file.path(), true, &Default::default()).unwrap(), &manifest)
                .unwrap();
        let alarm = |source, at| {
            let content = Content::Alarm { id: 1, payload: Vec::new() };
            Item::Entry(Entry { source, serial: 0, at: Instant(at), content })
        };
        recorder.add(&alarm(0, 7));
        recorder.discard();
        recorder.add(&alarm(1, 90));
        recorder.commit(false).unwrap();
        let bytes = std::fs::read(file.path()).unwrap();
        let mark = mcap::MessageStream::new(&bytes).unwrap().next().unwrap().unwrap();
        assert_eq!((mark.log_time, mark.data.into_owned()), (7, topics::gap("rare", 0, 1)));
        assert_eq!(recorder.counts(), (1, 1));
    }
}
