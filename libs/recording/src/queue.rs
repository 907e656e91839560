//! The thread that writes a recording, so that whoever makes the entries need not wait for a disk.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded, unbounded};

use rtsched_core::signal::MAX_WATCHED;

use crate::recorder::Recorder;
use crate::{Content, Entry, Item, Manifest, Sink};

/// The most bytes that wait for the disk, if it sets the pace and if it does not.
const HELD_BACK: usize = 2 << 20;
const DROPPED_PAST: usize = 32 << 20;
/// A chunk is written when it has this many bytes, or this age.
const LARGEST_CHUNK: usize = 512 << 10;
const OLDEST_CHUNK: Duration = Duration::from_millis(250);
const SYNC_INTERVAL: Duration = Duration::from_secs(1);
/// A gap that goes on is marked at most this often.
const MARK_INTERVAL: Duration = Duration::from_secs(1);

/// What happens when the disk falls behind.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pace {
    /// What the disk cannot take in time is lost.
    Live,
    /// The disk is waited for, and the file owes nothing to timing.
    Patient,
}

/// How a recording stands.
#[derive(Clone, Debug, Default)]
pub struct Progress {
    /// Its file.
    pub path: PathBuf,
    /// The length of the file.
    pub bytes: u64,
    /// How many are in the file.
    pub entries: u64,
    /// How many entries never will be.
    pub lost: u64,
    /// Why the last write failed, if it did.
    pub trouble: Option<String>,
}

#[derive(Default)]
struct Common {
    weight: AtomicUsize,
    is_finishing: AtomicBool,
    progress: Mutex<Progress>,
}

/// What goes to the thread.
enum Note {
    Item(Item),
    Gap(usize, Gap),
}

/// Entries of one source that found no room.
struct Gap {
    /// The instant of the first, and the serial after the last.
    at: rtsched_core::Instant,
    end: u64,
}

impl Note {
    fn weight(&self) -> usize {
        match self {
            Self::Item(item) => item.weight(),
            Self::Gap(..) => size_of::<Self>(),
        }
    }
}

/// The way to the thread that writes one recording.
pub struct Queue {
    pace: Pace,
    items: Sender<Vec<Note>>,
    /// They go to the thread together, so that it wakes seldom.
    batch: Vec<Note>,
    common: Arc<Common>,
    /// Closed when the thread has ended.
    ended: Receiver<()>,
    /// Those that found no room.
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
        let mut writer = Writer {
            recorder: Recorder::begin(sink, manifest)?,
            common: Arc::clone(&common),
            pace,
        };
        writer.report(Ok(()));
        std::thread::Builder::new().name("recorder".into()).stack_size(128 << 10).spawn(
            move || {
                writer.run(&queued);
                drop((writer, end));
            },
        )?;
        let (batch, gaps, marks_due) = (Vec::new(), BTreeMap::new(), Instant::now());
        Ok(Self { pace, items, batch, common, ended, dropped: 0, gaps, marks_due })
    }

    /// Whether a patient caller should [`flush`](Self::flush) and wait before it adds more.
    pub fn is_full(&self) -> bool {
        self.common.weight.load(Relaxed) > HELD_BACK
    }

    /// Queues an item, or counts it as lost if there is no room.
    pub fn add(&mut self, item: Item) {
        // Neither a flood of verdicts nor a camera's frames may crowd out a control loop.
        let limit = match item {
            Item::Entry(Entry { content: Content::Event(_) | Content::Alarm { .. }, .. }) => {
                DROPPED_PAST / 2
            }
            Item::Entry(_) if item.weight() > MAX_WATCHED => DROPPED_PAST * 3 / 4,
            Item::Entry(_) => DROPPED_PAST,
            Item::Start(_) | Item::Counts(..) => usize::MAX,
        };
        let is_full = self.pace == Pace::Live && self.common.weight.load(Relaxed) > limit;
        match item {
            Item::Entry(Entry { source, serial, at, .. }) if is_full => {
                self.dropped += 1;
                let end = serial.saturating_add(1);
                self.gaps.entry(source).or_insert(Gap { at, end }).end = end;
                return;
            }
            Item::Entry(Entry { source, .. }) => {
                self.mark_gaps_if_due();
                self.gaps
                    .remove(&source)
                    .into_iter()
                    .for_each(|gap| self.push(Note::Gap(source, gap)));
            }
            Item::Start(_) | Item::Counts(..) => self.mark_gaps(),
        }
        self.push(Note::Item(item));
        if self.batch.len() >= 1 << 10 {
            self.flush();
        }
    }

    fn push(&mut self, note: Note) {
        self.common.weight.fetch_add(note.weight(), Relaxed);
        self.batch.push(note);
    }

    fn mark_gaps(&mut self) {
        for (source, gap) in std::mem::take(&mut self.gaps) {
            self.push(Note::Gap(source, gap));
        }
    }

    /// A setpoint or an alarm may never have a next entry to show its gap.
    fn mark_gaps_if_due(&mut self) {
        if !self.gaps.is_empty()
            && self.common.weight.load(Relaxed) <= DROPPED_PAST
            && Instant::now() >= self.marks_due
        {
            self.marks_due = Instant::now() + MARK_INTERVAL;
            self.mark_gaps();
        }
    }

    /// Hands what has been added to the thread.
    pub fn flush(&mut self) {
        self.mark_gaps_if_due();
        if !self.batch.is_empty() {
            let _ = self.items.send(std::mem::take(&mut self.batch));
        }
    }

    /// How it stands now.
    pub fn progress(&self) -> Progress {
        self.common.progress(self.dropped)
    }

    /// Ends the recording. It gives up on a disk that takes nothing for as long as its `patience`, and
    /// calls `waiting` each time that it goes on waiting.
    pub fn finish(mut self, patience: Duration, mut waiting: impl FnMut()) -> Progress {
        self.mark_gaps();
        self.flush();
        let Self { items, common, ended, dropped, .. } = self;
        common.is_finishing.store(true, Relaxed);
        drop(items);
        loop {
            let before = common.progress(dropped).bytes;
            waiting();
            let has_ended = ended.recv_timeout(patience) != Err(RecvTimeoutError::Timeout);
            let progress = common.progress(dropped);
            if has_ended {
                return progress;
            } else if progress.bytes == before {
                let trouble = format!("the disk took nothing for {} s", patience.as_secs());
                return Progress { trouble: Some(trouble), ..progress };
            }
        }
    }
}

impl Common {
    /// The thread learns of what was `dropped` only when it has got that far.
    fn progress(&self, dropped: u64) -> Progress {
        let progress = self.progress.lock().unwrap_or_else(PoisonError::into_inner).clone();
        Progress { lost: progress.lost.max(dropped), ..progress }
    }
}

struct Writer {
    recorder: Recorder,
    common: Arc<Common>,
    pace: Pace,
}

impl Writer {
    fn run(&mut self, queued: &Receiver<Vec<Note>>) {
        let (mut due, mut synced) = (Instant::now() + OLDEST_CHUNK, Instant::now());
        loop {
            match queued.recv_deadline(due) {
                Ok(batch) => batch.into_iter().for_each(|note| self.add(&note)),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => break,
            }
            let now = Instant::now();
            if now >= due {
                due = now + OLDEST_CHUNK;
                if self.pace == Pace::Live {
                    self.commit();
                }
            }
            // While entries wait, the time is better spent on those.
            if self.pace == Pace::Live && now > synced + SYNC_INTERVAL && queued.is_empty() {
                synced = now;
                if let error @ Err(_) = self.recorder.container.sink().sync() {
                    self.report(error);
                }
            }
        }
        let result = self.recorder.commit(false).inspect_err(|_| self.recorder.discard());
        let result = result.and(self.recorder.finish());
        self.report(result);
    }

    fn add(&mut self, note: &Note) {
        match note {
            Note::Item(item) => self.recorder.add(item),
            &Note::Gap(source, Gap { at, end }) => self.recorder.lose(source, end, at),
        }
        self.common.weight.fetch_sub(note.weight(), Relaxed);
        if self.recorder.container.pending() >= LARGEST_CHUNK {
            self.commit();
        }
    }

    /// A live recording waits for a disk that fails as for one that is slow.
    fn commit(&mut self) {
        while self.recorder.container.pending() > 0 {
            let result = self.recorder.commit(false);
            let will_wait = self.pace == Pace::Live && !self.common.is_finishing.load(Relaxed);
            let has_failed = result.is_err();
            if has_failed && !will_wait {
                self.recorder.discard();
            }
            self.report(result);
            if has_failed && will_wait {
                std::thread::sleep(OLDEST_CHUNK);
            }
        }
    }

    fn report(&self, result: io::Result<()>) {
        let (sink, (entries, lost)) = (self.recorder.container.sink(), self.recorder.counts());
        let (path, trouble) = (sink.path().into(), result.err().map(|error| error.to_string()));
        let progress = Progress { path, bytes: sink.length(), entries, lost, trouble };
        *self.common.progress.lock().unwrap_or_else(PoisonError::into_inner) = progress;
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::os::fd::AsRawFd;

    use super::*;
    use crate::{Kind, Source, Step, topics};

    #[test]
    fn a_lost_write_is_marked_at_its_instant_with_no_later_write_and_no_end() {
        let source = |name: &str, kind, size| Source {
            name: name.into(),
            kind,
            cpu: None,
            fields: None,
            size,
            first: 0,
        };
        let task =
            Kind::Task { period_ns: rtsched_core::Nanos(1), inputs: Vec::new(), resumes: true };
        let sources = vec![source("task", task, 1 << 20), source("target", Kind::Setpoint, 1)];
        let (mut pipe, end) = io::pipe().unwrap();
        let sink =
            Sink::open(format!("/proc/self/fd/{}", end.as_raw_fd()).as_ref(), false).unwrap();
        let mut queue =
            Queue::begin(sink, &Manifest { sources, task_file: None }, Pace::Live).unwrap();
        let entry = |source, serial, at, content| {
            Item::Entry(Entry { source, serial, at: rtsched_core::Instant(at), content })
        };
        let step = |code, size| Content::Step(Step { code, ..Step::default() }, vec![0; size]);
        // The first stalls the pipe, and the rest fill the queue.
        queue.add(entry(0, 0, 0, step(Some(0), 1 << 20)));
        queue.flush();
        let mut head = vec![0; 32 << 10];
        pipe.read_exact(&mut head).unwrap();
        (1..1_000).for_each(|job| queue.add(entry(0, job, job, step(None, 60_000))));
        for (serial, at) in [(0, 4_711), (1, 5_000)] {
            queue.add(entry(1, serial, at, Content::Write { by: None, value: vec![1] }));
        }
        let bytes = Arc::new(Mutex::new(head));
        let (read, mut part) = (Arc::clone(&bytes), vec![0; 1 << 20]);
        std::thread::spawn(move || {
            while let Ok(count @ 1..) = pipe.read(&mut part) {
                read.lock().unwrap().extend(&part[..count]);
            }
        });
        let time = (0..1_200).find_map(|_| {
            queue.flush();
            std::thread::sleep(Duration::from_millis(50));
            let bytes = bytes.lock().unwrap().clone();
            let options = mcap::read::Options::IgnoreEndMagic.into();
            let messages = mcap::MessageStream::new_with_options(&bytes, options).unwrap();
            let mark =
                messages.map_while(Result::ok).find(|it| it.data == topics::gap("target", 0, 2));
            mark.map(|mark| mark.log_time)
        });
        assert_eq!(time, Some(4_711));
    }
}
