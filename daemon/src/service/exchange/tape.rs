//! The recording of `--record`, and what the log says of it.

use std::path::Path;

use rtsched_core::{Nanos, printable};
use rtsched_protocol::RecordingStatus;
use rtsched_recording::{Item, Manifest, Pace, Progress, Queue, Sink};

use crate::error::Error;
use crate::service::last_resort;
use crate::sys;

/// How long a stop waits for a disk that takes nothing.
const PATIENCE: Nanos = Nanos::secs(5);
/// Trouble is logged at most this often.
const SILENCE: Nanos = Nanos::secs(10);

pub(super) struct Tape {
    queue: Queue,
    /// What the log has said is lost, and until when it says no more.
    lost: u64,
    silent_until: Nanos,
}

impl Tape {
    pub fn begin(sink: Sink, manifest: &Manifest, pace: Pace) -> Result<Self, Error> {
        let path = sink.path().to_owned();
        let queue = Queue::begin(sink, manifest, pace)
            .map_err(|error| failed(&path, &error.to_string()))?;
        tracing::info!("recording to {}", path.display());
        Ok(Self { queue, lost: 0, silent_until: Nanos::ZERO })
    }

    pub fn add(&mut self, item: Item) {
        self.queue.add(item);
    }

    pub fn is_behind(&mut self) -> bool {
        self.queue.is_full().then(|| self.queue.flush()).is_some()
    }

    pub fn tend(&mut self) {
        self.queue.flush();
        let (Progress { lost, trouble, .. }, now) = (self.queue.progress(), sys::monotonic());
        if (lost > self.lost || trouble.is_some()) && now >= self.silent_until {
            (self.lost, self.silent_until) = (lost, now + SILENCE);
            let why = trouble
                .unwrap_or_else(|| "the disk, or the CPU that serves clients, is too slow".into());
            match lost {
                0 => tracing::warn!("the recording is held up, and waits in memory: {why}"),
                _ => tracing::warn!("the recording has lost {} so far: {why}", entries(lost)),
            }
        }
    }

    pub fn status(&self) -> RecordingStatus {
        status(self.queue.progress())
    }

    pub fn finish(mut self, counts: Item) -> RecordingStatus {
        self.queue.add(counts);
        let status = status(self.queue.finish(PATIENCE.into(), || last_resort::allow(PATIENCE)));
        let (RecordingStatus { path, lost, .. }, entries) = (&status, entries(status.entries));
        match (&status.trouble, lost) {
            (None, 0) => tracing::info!("recorded {entries} in {path}"),
            (None, _) => tracing::warn!("recorded {entries} in {path}, and lost {lost}"),
            (Some(why), _) => {
                tracing::error!("recorded {entries} in {path}, and lost {lost}: {why}")
            }
        }
        status
    }
}

/// A run whose `recording` is not whole does not pass.
pub fn judge_recording(recording: Option<&RecordingStatus>) -> Result<(), Error> {
    let Some(RecordingStatus { path, lost, .. }) =
        recording.filter(|it| it.lost > 0 || it.trouble.is_some())
    else {
        return Ok(());
    };
    let lacks = if *lost > 0 { entries(*lost) } else { "its index".into() };
    let help = "record to a disk that has room and keeps up, or record less";
    Err(Error::No(format!(
        "error: {} is not whole: it lacks {lacks}\n  help: {help}",
        printable(path)
    )))
}

fn entries(count: u64) -> String {
    format!("{count} {}", if count == 1 { "entry" } else { "entries" })
}

fn status(Progress { path, bytes, entries, lost, trouble }: Progress) -> RecordingStatus {
    let mut status = RecordingStatus::default();
    (status.path, status.bytes, status.trouble) = (path.to_string_lossy().into(), bytes, trouble);
    (status.entries, status.lost) = (entries, lost);
    status
}

fn failed(path: &Path, cause: &str) -> Error {
    Error::host(
        format_args!("cannot record to {}: {cause}", path.display()),
        "make room there, or give --record another path",
    )
}
