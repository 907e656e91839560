//! The thread that writes a recording: when it commits a chunk, when it syncs, and what it does when either fails.

use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError};

use crate::recorder::Recorder;
use crate::{Class, Item};

/// A chunk is written when it has this many bytes, or this age.
const LARGEST_CHUNK: usize = 512 << 10;
const OLDEST_CHUNK: Duration = Duration::from_millis(250);
const SYNC_INTERVAL: Duration = Duration::from_secs(1);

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
    /// How many entries never will be, or may not have reached the disk.
    pub lost: u64,
    /// Why the last write failed, if it did; or why a sync did, at any time.
    pub trouble: Option<String>,
}

/// What the thread shares with its queue.
#[derive(Default)]
pub struct Common {
    /// The bytes of each class that it has yet to take.
    pub waiting: [AtomicUsize; Class::COUNT],
    pub is_finishing: AtomicBool,
    progress: Mutex<Progress>,
}

impl Common {
    pub fn progress(&self) -> Progress {
        self.progress.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

/// What goes to the thread.
pub enum Note {
    Item(Item),
    Gap(usize, Gap),
}

/// Entries of one source that found no room.
pub struct Gap {
    /// The instant of the first, and the serial after the last.
    pub at: rtsched_core::Instant,
    pub end: u64,
}

impl Note {
    pub fn weight(&self) -> usize {
        match self {
            Self::Item(item) => item.weight(),
            Self::Gap(..) => size_of::<Self>(),
        }
    }
}

pub struct Writer {
    recorder: Recorder,
    common: Arc<Common>,
    pace: Pace,
    /// How many entries had been written at the last sync, and how many were in one that failed.
    synced: u64,
    in_doubt: u64,
    sync_failure: Option<String>,
}

impl Writer {
    pub fn new(recorder: Recorder, common: Arc<Common>, pace: Pace) -> Self {
        let writer = Self { recorder, common, pace, synced: 0, in_doubt: 0, sync_failure: None };
        writer.report(Ok(()));
        writer
    }

    pub fn run(mut self, queued: &Receiver<Vec<(Class, Note)>>) {
        let (mut due, mut synced) = (Instant::now() + OLDEST_CHUNK, Instant::now());
        loop {
            match queued.recv_deadline(due) {
                Ok(batch) => batch.into_iter().for_each(|(class, note)| self.add(class, &note)),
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
                self.sync();
                self.report(Ok(()));
            }
        }
        let result = self.recorder.commit(false).inspect_err(|_| self.recorder.discard());
        let result = result.and(self.recorder.finish());
        self.sync();
        self.report(result);
    }

    fn add(&mut self, class: Class, note: &Note) {
        match note {
            Note::Item(item) => self.recorder.add(item),
            &Note::Gap(source, Gap { at, end }) => self.recorder.lose(source, end, at),
        }
        self.common.waiting[class as usize].fetch_sub(note.weight(), Relaxed);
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

    /// The kernel reports pages that it could not write once, and does not try them again. So a later
    /// sync that succeeds proves nothing of those.
    fn sync(&mut self) {
        let written = self.recorder.counts().0;
        if let Err(error) = self.recorder.container.sink().sync() {
            self.in_doubt += written - self.synced;
            self.sync_failure = Some(format!("a sync failed: {error}"));
        }
        self.synced = written;
    }

    fn report(&self, result: io::Result<()>) {
        let (sink, (written, lost)) = (self.recorder.container.sink(), self.recorder.counts());
        let trouble =
            result.err().map(|error| error.to_string()).or_else(|| self.sync_failure.clone());
        let (entries, lost) = (written - self.in_doubt, lost + self.in_doubt);
        let progress =
            Progress { path: sink.path().into(), bytes: sink.length(), entries, lost, trouble };
        *self.common.progress.lock().unwrap_or_else(PoisonError::into_inner) = progress;
    }
}
