//! A connection to the daemon, on which no call waits for a daemon that has frozen.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, UnixAddr};
use nix::time::ClockId;
use rtsched_core::Nanos;
use rtsched_protocol::{
    ErrorReply, Event, Failure, Receipt, Request, Sample, SampleOf, Signal, SignalRequest, Signals,
    Status, Submit, Timeline, Verdict,
};
use rtsched_recording::{Item, Manifest};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

/// How long the daemon may be silent when an answer is due.
const PATIENCE: Duration = Duration::from_secs(3);
/// How long a write or an alarm may take to reach it. The rest of the patience is for the answer.
const LONGEST_DELAY: Nanos = Nanos::millis(2_400);
/// Well above the longest trace.
const MAX_REPLY: usize = 512 << 20;

/// Why a call has no answer.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ClientError {
    /// Nothing listens on the socket, or this user may not use it.
    #[error("cannot reach rtschedd at {}: {source}", .path.display())]
    Connect {
        /// The socket.
        path: PathBuf,
        /// What the system said.
        source: io::Error,
    },
    /// The daemon is there but does not answer. It has taken a write or accepted an alarm by now, or never will.
    #[error("rtschedd did not answer within {} s", PATIENCE.as_secs())]
    Silent,
    /// The daemon hung up.
    #[error("rtschedd closed the connection")]
    Closed,
    /// The connection broke in some other way.
    #[error("the connection to rtschedd failed: {0}")]
    Io(io::Error),
    /// The answer is not what the protocol says.
    #[error("cannot understand the answer: {0}")]
    Garbled(String),
    /// The daemon could not carry out the request. A rejected alarm is a [`Verdict`], not this.
    #[error(transparent)]
    Refused(Failure),
}

impl From<io::Error> for ClientError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::WouldBlock | ErrorKind::TimedOut => Self::Silent,
            ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => Self::Closed,
            _ => Self::Io(error),
        }
    }
}

type Result<T> = std::result::Result<T, ClientError>;

/// When an answer is due.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Due {
    Now,
    /// At any time, so long as the daemon shows on another connection that it lives.
    Later,
}

/// A connection to `rtschedd`. After any error but [`ClientError::Refused`], connect again.
#[derive(Debug)]
pub struct Client {
    path: PathBuf,
    stream: BufReader<UnixStream>,
}

impl Client {
    /// Connects to the daemon's socket.
    pub fn connect(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref().to_owned();
        match open(&path) {
            Ok(stream) => Ok(Self { path, stream: BufReader::new(stream) }),
            Err(source) if source.kind() == ErrorKind::WouldBlock => Err(ClientError::Silent),
            Err(source) => Err(ClientError::Connect { path, source }),
        }
    }

    /// Submits an alarm. With `wait`, an acceptance comes once the alarm has ended.
    pub fn submit(&mut self, alarm: Submit) -> Result<Verdict> {
        self.call(
            &Request::Submit { alarm, until_ns: until()? },
            if alarm.wait { Due::Later } else { Due::Now },
        )
    }

    /// The daemon's state.
    pub fn status(&mut self) -> Result<Status> {
        self.call(&Request::Status, Due::Now)
    }

    /// Records the schedule for `duration`.
    pub fn trace(&mut self, duration: Nanos) -> Result<Timeline> {
        self.call(&Request::Trace { duration_ns: duration }, Due::Later)
    }

    /// The schedule around the latest missed deadline.
    pub fn last_miss(&mut self) -> Result<Timeline> {
        self.call(&Request::LastMiss, Due::Now)
    }

    /// Turns the connection into a stream of what happens from now on.
    pub fn events(mut self) -> Result<Events> {
        self.send(&Request::Events)?;
        Ok(Events(Some(self)))
    }

    /// The setpoints, and the outputs that can be read.
    pub fn signals(&mut self) -> Result<Vec<Signal>> {
        self.call(&SignalRequest::Signals {}, Due::Now).map(|Signals { signals }| signals)
    }

    /// A task's latest output, or a setpoint.
    pub fn get(&mut self, name: &str) -> Result<Sample> {
        self.call(&SignalRequest::Get { name: name.into() }, Due::Now)
    }

    /// Writes these `fields` of a setpoint, all at one instant or not at all. The others keep their
    /// values, or go back to the initial ones if it has expired.
    pub fn set(
        &mut self,
        name: &str,
        fields: impl IntoIterator<Item = (impl Into<String>, impl Into<Value>)>,
    ) -> Result<Receipt> {
        let value = fields.into_iter().map(|(field, value)| (field.into(), value.into())).collect();
        self.call(&SignalRequest::Set { name: name.into(), value, until_ns: until()? }, Due::Now)
    }

    /// Turns the connection into a stream of these signals: how each stands, and then every job or write.
    pub fn watch(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Result<Samples> {
        let first = Some(self.begin_watch(names, None)?);
        Ok(Samples { first, client: Some(self) })
    }

    /// The same, with each value read as a `V`.
    pub(crate) fn watch_as<V: Default + DeserializeOwned>(
        mut self,
        names: Vec<&str>,
        duration: Option<Nanos>,
    ) -> Result<impl Iterator<Item = Result<SampleOf<V>>> + use<V>> {
        let (first, mut client) = (self.begin_watch(names, duration)?, Some(self));
        Ok(std::iter::once(Ok(first)).chain(std::iter::from_fn(move || next_of(&mut client))))
    }

    fn begin_watch<T: DeserializeOwned>(
        &mut self,
        names: impl IntoIterator<Item = impl Into<String>>,
        duration_ns: Option<Nanos>,
    ) -> Result<T> {
        self.call(
            &SignalRequest::Watch {
                names: names.into_iter().map(Into::into).collect(),
                duration_ns,
            },
            Due::Now,
        )
    }

    /// Also returns what asks for the stream's end.
    pub(crate) fn record(
        mut self,
        names: Vec<String>,
        duration_ns: Option<Nanos>,
    ) -> Result<(Manifest, impl Iterator<Item = Result<Item>> + use<>, impl Fn() + use<>)> {
        let manifest = self.call(&SignalRequest::Record { names, duration_ns }, Due::Now)?;
        let (socket, mut client) = (self.stream.get_ref().try_clone()?, Some(self));
        let ask_for_end = move || _ = socket.shutdown(Shutdown::Write);
        Ok((manifest, std::iter::from_fn(move || next_of(&mut client)), ask_for_end))
    }

    fn call<T: DeserializeOwned>(&mut self, request: &impl Serialize, due: Due) -> Result<T> {
        self.send(request)?;
        self.receive(due)
    }

    fn send(&mut self, request: &impl Serialize) -> Result<()> {
        let mut line = serde_json::to_vec(request).map_err(io::Error::from)?;
        line.push(b'\n');
        match self.stream.get_mut().write_all(&line).map_err(ClientError::from) {
            // A daemon that turns a client away says why first, and that is still there to read.
            Err(ClientError::Closed) => Ok(()),
            sent => sent,
        }
    }

    fn receive<T: DeserializeOwned>(&mut self, due: Due) -> Result<T> {
        let line = self.read_line(due)?;
        // This comes first because any object at all passes for a reply with default fields.
        if memchr::memmem::find(&line, b"\"error\"").is_some()
            && let Ok(ErrorReply { error }) = serde_json::from_slice(&line)
        {
            return Err(ClientError::Refused(error));
        }
        serde_json::from_slice(&line).map_err(|error| ClientError::Garbled(error.to_string()))
    }

    fn read_line(&mut self, due: Due) -> Result<Vec<u8>> {
        let mut line = Vec::new();
        loop {
            let mut bounded = self.stream.by_ref().take((MAX_REPLY - line.len()) as u64);
            match bounded.read_until(b'\n', &mut line).map_err(ClientError::from) {
                Ok(_) if line.ends_with(b"\n") => return Ok(line),
                Ok(_) if line.len() < MAX_REPLY => return Err(ClientError::Closed),
                Ok(_) => return Err(ClientError::Garbled("it has no end".into())),
                Err(ClientError::Silent) if due == Due::Later && !self.is_frozen() => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// A daemon that has died is not frozen: the next read finds the connection closed.
    fn is_frozen(&self) -> bool {
        let probe = Self::connect(&self.path).and_then(|mut other| other.status());
        matches!(probe, Err(ClientError::Silent))
    }
}

/// The monotonic clock after which a request that is sent now must not take effect.
fn until() -> Result<Option<Nanos>> {
    let now = ClockId::CLOCK_MONOTONIC.now().map_err(io::Error::from)?;
    Ok(Some(Nanos::from(Duration::from(now)) + LONGEST_DELAY))
}

/// Connects with the time-outs already set: `connect` blocks once a frozen daemon's backlog is full.
fn open(path: &Path) -> io::Result<UnixStream> {
    let socket =
        socket::socket(AddressFamily::Unix, SockType::Stream, SockFlag::SOCK_CLOEXEC, None)?;
    let stream = UnixStream::from(socket);
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))?;
    socket::connect(stream.as_raw_fd(), &UnixAddr::new(path)?)?;
    Ok(stream)
}

/// The daemon's events. The last item is an error: [`ClientError::Closed`] if the daemon stopped.
#[derive(Debug)]
pub struct Events(Option<Client>);

impl Iterator for Events {
    type Item = Result<Event>;

    fn next(&mut self) -> Option<Self::Item> {
        next_of(&mut self.0)
    }
}

/// The samples of some signals. The last item is an error, as that of [`Events`] is.
#[derive(Debug)]
pub struct Samples {
    first: Option<Sample>,
    client: Option<Client>,
}

impl Iterator for Samples {
    type Item = Result<Sample>;

    fn next(&mut self) -> Option<Self::Item> {
        self.first.take().map(Ok).or_else(|| next_of(&mut self.client))
    }
}

/// The next item of a stream, which ends with its first error.
fn next_of<T: DeserializeOwned>(stream: &mut Option<Client>) -> Option<Result<T>> {
    Some(stream.as_mut()?.receive(Due::Later).inspect_err(|_| *stream = None))
}
