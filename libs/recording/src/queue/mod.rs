//! The way to the thread that writes a recording, so that whoever makes the entries need not wait for a disk.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded, unbounded};

use crate::recorder::Recorder;
use crate::writer::{Common, Gap, Note, Pace, Progress, Writer};
use crate::{Class, Entry, Item, Manifest, Sink};

/// The most bytes that wait for a disk that sets the pace, and the most of each class for one that does not.
const HELD_BACK: usize = 2 << 20;
const DROPPED_PAST: usize = 16 << 20;
/// A gap that goes on is marked at most this often.
const MARK_INTERVAL: Duration = Duration::from_secs(1);
const LARGEST_BATCH: usize = 1 << 10;

/// The way to the thread that writes one recording.
pub struct Queue {
    pace: Pace,
    items: Sender<Vec<(Class, Note)>>,
    /// They go to the thread together, so that it wakes seldom.
    batch: Vec<(Class, Note)>,
    common: Arc<Common>,
    /// Closed when the thread has ended.
    ended: Receiver<()>,
    /// Each source's class, and the serial after the last that it is known to have made.
    sources: Vec<(Class, u64)>,
    /// How many entries that makes, and how many of them found no room.
    made: u64,
    dropped: u64,
    /// By source, those of them that the thread has not been told of; and when it may next be told.
    gaps: BTreeMap<usize, Gap>,
    marks_due: Instant,
}

impl Queue {
    /// Writes the start of the file.
    pub fn begin(sink: Sink, manifest: &Manifest, pace: Pace) -> io::Result<Self> {
        let common = Arc::<Common>::default();
        let ((items, queued), (end, ended)) = (unbounded(), bounded(0));
        let writer = Writer::new(Recorder::begin(sink, manifest)?, Arc::clone(&common), pace);
        let thread = std::thread::Builder::new().name("recorder".into()).stack_size(128 << 10);
        thread.spawn(move || {
            writer.run(&queued);
            drop(end);
        })?;
        let sources = manifest.sources.iter().map(|it| (it.class(), it.first)).collect();
        let (batch, gaps, marks_due) = (Vec::new(), BTreeMap::new(), Instant::now());
        Ok(Self {
            pace,
            items,
            batch,
            common,
            ended,
            sources,
            made: 0,
            dropped: 0,
            gaps,
            marks_due,
        })
    }

    /// Whether a patient caller should [`flush`](Self::flush) and wait before it adds more.
    pub fn is_full(&self) -> bool {
        self.common.waiting.iter().map(|bytes| bytes.load(Relaxed)).sum::<usize>() > HELD_BACK
    }

    /// Queues an item, or counts it as lost if its class has no room.
    pub fn add(&mut self, item: Item) {
        let class = match &item {
            &Item::Entry(Entry { source, serial, at, .. }) => {
                let end = serial.saturating_add(1);
                let Some(class) = self.count_up_to(source, end) else { return };
                if self.pace == Pace::Live && !self.has_room(class) {
                    self.dropped += 1;
                    self.gaps.entry(source).or_insert(Gap { at, end }).end = end;
                    return;
                }
                self.gaps
                    .remove(&source)
                    .into_iter()
                    .for_each(|gap| self.push(class, Note::Gap(source, gap)));
                class
            }
            Item::Counts(_, counts) => {
                (0..).zip(counts).for_each(|(source, &end)| _ = self.count_up_to(source, end));
                self.mark_gaps();
                Class::Notices
            }
            Item::Start(_) => Class::Notices,
        };
        self.push(class, Note::Item(item));
        if self.batch.len() >= LARGEST_BATCH {
            self.flush();
        }
    }

    fn count_up_to(&mut self, source: usize, end: u64) -> Option<Class> {
        let (class, known) = self.sources.get_mut(source)?;
        self.made = self.made.saturating_add(end.saturating_sub(*known));
        *known = end.max(*known);
        Some(*class)
    }

    fn has_room(&self, class: Class) -> bool {
        self.common.waiting[class as usize].load(Relaxed) < DROPPED_PAST
    }

    fn push(&mut self, class: Class, note: Note) {
        self.common.waiting[class as usize].fetch_add(note.weight(), Relaxed);
        self.batch.push((class, note));
    }

    fn mark_gaps(&mut self) {
        for (source, gap) in std::mem::take(&mut self.gaps) {
            self.push(Class::Notices, Note::Gap(source, gap));
        }
    }

    /// Hands what has been added to the thread.
    pub fn flush(&mut self) {
        // A setpoint or an alarm may never have a next entry to show its gap.
        if !self.gaps.is_empty()
            && self.has_room(Class::Notices)
            && Instant::now() >= self.marks_due
        {
            self.marks_due = Instant::now() + MARK_INTERVAL;
            self.mark_gaps();
        }
        if !self.batch.is_empty() {
            let _ = self.items.send(std::mem::take(&mut self.batch));
        }
    }

    /// How it stands now. The thread learns of what was dropped only when it has got that far.
    pub fn progress(&self) -> Progress {
        let progress = self.common.progress();
        Progress { lost: progress.lost.max(self.dropped), ..progress }
    }

    /// Ends the recording, and counts all that is not in it as lost. It gives up on a disk that takes
    /// nothing for as long as its `patience`, and calls `waiting` each time that it goes on waiting.
    pub fn finish(mut self, patience: Duration, mut waiting: impl FnMut()) -> Progress {
        self.mark_gaps();
        self.flush();
        let Self { items, common, ended, made, .. } = self;
        common.is_finishing.store(true, Relaxed);
        drop(items);
        loop {
            let before = common.progress().bytes;
            waiting();
            let has_ended = ended.recv_timeout(patience) != Err(RecvTimeoutError::Timeout);
            let mut progress = common.progress();
            progress.lost = made.saturating_sub(progress.entries);
            if has_ended {
                return progress;
            } else if progress.bytes == before {
                let trouble = format!("the disk took nothing for {} s", patience.as_secs());
                return Progress { trouble: Some(trouble), ..progress };
            }
        }
    }
}

#[cfg(test)]
mod tests;
