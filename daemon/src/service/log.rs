//! Logging that never blocks the thread that logs, however slow standard error is.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded};
use nix::sys::stat::fstat;
use rtsched_core::{Nanos, printable};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::fmt::FmtContext;
use tracing_subscriber::fmt::format::{FormatEvent, FormatFields, Writer};
use tracing_subscriber::registry::LookupSpan;

use crate::sys::{self, last_words};

const QUEUED_LINES: usize = 1024;
const FLUSH_TIMEOUT: Duration = Duration::from_millis(200);

enum Message {
    Line(Vec<u8>),
    Flush(Sender<()>),
}

/// The way to the one thread that writes to standard error.
#[derive(Clone)]
pub struct Log {
    queue: Sender<Message>,
    dropped: Arc<AtomicU64>,
    journal: bool,
}

impl Log {
    pub fn start() -> Self {
        let (queue, messages) = bounded(QUEUED_LINES);
        let journal = writes_to_journal();
        last_words::prepare(if journal { "<3>" } else { "error: " });
        let log = Self { queue, dropped: Arc::default(), journal };
        let (writer, dropped) = (log.clone(), Arc::clone(&log.dropped));
        // Without its thread the log is silent, and the next thread that cannot start says why.
        let _ = sys::thread::spawn("log", move || write_all(&messages, &dropped));
        tracing_subscriber::fmt()
            .event_format(Format { journal })
            .with_writer(move || writer.clone())
            .init();
        log
    }

    /// Logs the daemon's last words, which are already laid out.
    pub fn fatal(&self, text: &str) {
        let prefix = if self.journal { "<3>" } else { "" };
        let lines: String = text.lines().map(|line| format!("{prefix}{line}\n")).collect();
        last_words::UNWRITTEN.fetch_add(1, Relaxed);
        if let Err(unsent) = self.queue.send_timeout(Message::Line(lines.into()), FLUSH_TIMEOUT)
            && unsent.is_disconnected()
        {
            let _ = writeln!(io::stderr(), "{text}");
        }
    }

    /// Waits a moment for what is queued to be written.
    pub fn flush(&self) {
        let (done, flushed) = bounded(1);
        if self.queue.try_send(Message::Flush(done)).is_ok() {
            let _ = flushed.recv_timeout(FLUSH_TIMEOUT);
        }
    }
}

impl Write for Log {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if self.queue.try_send(Message::Line(line.to_vec())).is_err() {
            self.dropped.fetch_add(1, Relaxed);
        } else {
            last_words::UNWRITTEN.fetch_add(1, Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The variable is inherited by programs whose standard error goes elsewhere, so it names the stream.
fn writes_to_journal() -> bool {
    let stream = fstat(io::stderr()).map(|file| format!("{}:{}", file.st_dev, file.st_ino));
    stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream))
}

/// A failed write has nowhere to be reported.
fn write_all(messages: &Receiver<Message>, dropped: &AtomicU64) {
    for message in messages {
        match message {
            Message::Line(_) if last_words::IS_CLOSED.load(Relaxed) => {}
            Message::Line(line) => {
                let _ = io::stderr().write_all(&line);
                last_words::UNWRITTEN.fetch_sub(1, Relaxed);
            }
            Message::Flush(done) => drop(done.send(())),
        }
        let count = if messages.is_empty() { dropped.swap(0, Relaxed) } else { 0 };
        if count > 0 {
            tracing::warn!("{count} lines were dropped while standard error was blocked");
        }
    }
}

/// One line an event, with no time: the journal adds its own, and takes the level from a prefix.
struct Format {
    journal: bool,
}

impl<S, N> FormatEvent<S, N> for Format
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<S, N>,
        mut line: Writer,
        event: &Event,
    ) -> std::fmt::Result {
        let prefix = match (*event.metadata().level(), self.journal) {
            (Level::ERROR, true) => "<3>",
            (Level::WARN, true) => "<4>",
            (_, true) => "<6>",
            (Level::ERROR, false) => "error: ",
            (Level::WARN, false) => "warning: ",
            (_, false) => "",
        };
        let mut text = String::new();
        context.format_fields(Writer::new(&mut text), event)?;
        writeln!(line, "{prefix}{}", printable(&text))
    }
}

/// Lets lines of one kind through at a limited rate, so that they cannot drown the others.
pub struct Limiter {
    kind: String,
    window_end: Nanos,
    seen: u64,
}

impl Limiter {
    const WINDOW: Nanos = Nanos::secs(5);
    const LINES: u64 = 50;

    pub fn new(kind: impl Into<String>) -> Self {
        Self { kind: kind.into(), window_end: Nanos::ZERO, seen: 0 }
    }

    pub fn allows(&mut self) -> bool {
        let now = sys::monotonic();
        if now >= self.window_end {
            self.own_up();
            self.window_end = now + Self::WINDOW;
        }
        self.seen += 1;
        self.seen <= Self::LINES
    }

    /// Says what was left out so far, but for `count` lines that will be logged after all.
    pub fn make_up(&mut self, count: usize) {
        self.seen = self.seen.saturating_sub(count as u64);
        let used = self.seen.min(Self::LINES);
        self.own_up();
        self.seen = used;
    }

    fn own_up(&mut self) {
        let suppressed = std::mem::take(&mut self.seen).saturating_sub(Self::LINES);
        if suppressed > 0 {
            tracing::warn!("{suppressed} lines of {} were left out", self.kind);
        }
    }
}

impl Drop for Limiter {
    fn drop(&mut self) {
        self.own_up();
    }
}
