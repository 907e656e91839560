//! A [`Task`] behind the `command` protocol.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, ErrorKind, IoSlice, Write};
use std::os::unix::net::UnixStream;
use std::process::ExitCode;
use std::time::Duration;

use nix::time::ClockId;
use serde::Deserialize;

use crate::edge::edge_size;
use crate::inbox::{Inbox, SHARED_ABOVE};
use crate::process::{self, StopClaim};
use crate::start::Declarations;
use crate::step::Message;
use crate::task::Guarded;
use crate::wire::{self, Hello, Ready, ReplyHeader};
use crate::{Error, Failure, Params, Start, Task};

/// Enough for most steps to come in one read.
const READ_BUFFER: usize = 64 << 10;

#[derive(Deserialize)]
struct Greeting {
    #[serde(flatten)]
    hello: Hello,
    #[serde(default)]
    shared_memory: bool,
}

/// Runs `T` as a `command` body until the daemon stops it. Return the result from `main`.
///
/// Once the start hook has returned, `SIGTERM` and `SIGINT` also lead to the stop hook, and the
/// process's memory is locked if no limit applies to that.
pub fn run<T: Task>() -> ExitCode {
    process::socket().and_then(|socket| converse::<T>(&socket)).unwrap_or_else(|error| {
        eprintln!("error: {error}");
        ExitCode::from(2)
    })
}

fn converse<T: Task>(socket: &UnixStream) -> Result<ExitCode, Error> {
    let mut reader = BufReader::with_capacity(READ_BUFFER, socket);
    let Greeting { hello, shared_memory } = read_greeting(&mut reader)?;
    process::keep_heap();
    let mut file =
        Declared { hello: &hello, params: Params::new(&hello.params), sizes: BTreeMap::new() };
    let Hello { ref name, period_ns, wcet_ns, .. } = hello;
    let mut task =
        match Guarded::<T>::start(&mut Start { name, period_ns, wcet_ns, file: &mut file }) {
            Ok(task) => task,
            Err(why) => {
                send_ready(socket, &Ready { error: Some(why), ..Ready::default() })?;
                return Ok(ExitCode::FAILURE);
            }
        };
    let ready = Ready {
        output: edge_size::<T::Output>(),
        unread: file.params.unread(),
        inputs: file.sizes,
        shared_above: shared_memory.then_some(SHARED_ABOVE),
        resumes: true,
        ..Ready::default()
    };
    let mut inbox = Inbox::new(reader, &hello, &ready);
    let claim = StopClaim::default();
    let served = process::watch_signals(socket, &claim, Guarded::<T>::abandon).and_then(|()| {
        process::lock_memory();
        send_ready(socket, &ready)?;
        inbox.map_shares()?;
        serve(&mut task, &mut inbox, socket, shared_memory)
    });
    claim.take_or_wait();
    let panicked = task.has_panicked() | !task.stop();
    match served {
        _ if panicked => Ok(ExitCode::from(Failure::PANIC.code() as u8)),
        Err(error) if !is_hang_up(&error) => Err(error.into()),
        _ => Ok(ExitCode::SUCCESS),
    }
}

fn is_hang_up(error: &io::Error) -> bool {
    use ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    matches!(error.kind(), UnexpectedEof | BrokenPipe | ConnectionReset)
}

fn read_greeting(reader: &mut impl BufRead) -> Result<Greeting, Error> {
    let line = reader.lines().next().ok_or("rtschedd hung up before its greeting")??;
    let greeting: Greeting = serde_json::from_str(&line)?;
    match greeting.hello.version {
        wire::VERSION => Ok(greeting),
        other => Err(format!("rtschedd speaks protocol {other}; rebuild with its SDK").into()),
    }
}

fn send_ready(mut socket: &UnixStream, ready: &Ready) -> io::Result<()> {
    socket.write_all((serde_json::to_string(ready)? + "\n").as_bytes())
}

/// Steps until the socket fails or the task panics. Allocates nothing.
fn serve<T: Task>(
    task: &mut Guarded<T>,
    inbox: &mut Inbox,
    socket: &UnixStream,
    tells_start: bool,
) -> io::Result<()> {
    // A socket that fails here fails again on the step's last reply.
    let tell = |message: Message| {
        let _ = match message {
            Message::Raise(alarm, payload) => reply(socket, &[], wire::RAISE, alarm, payload),
            Message::Shift(by) => reply(socket, &[], wire::SHIFT, 0, &by.to_le_bytes()),
        };
    };
    let header =
        ReplyHeader { kind: wire::BEGAN, value: 0, size: size_of::<u64>() as u32 }.to_bytes();
    let mut began = [&header[..], &[0; size_of::<u64>()]].concat();
    while !task.has_panicked() {
        let (step, output, is_sent) = inbox.next_step(&tell)?;
        let now = Duration::from(ClockId::CLOCK_MONOTONIC.now()?).as_nanos() as u64;
        let code = task.step(&step, bytemuck::from_bytes_mut(output));
        began[header.len()..].copy_from_slice(&now.to_le_bytes());
        let bytes = if code == 0 && is_sent { &*output } else { &[] };
        reply(socket, if tells_start { &began } else { &[] }, wire::DONE, code, bytes)?;
    }
    Ok(())
}

/// Sends one reply after the one that goes `before` it, in one system call if the socket has room.
fn reply(
    mut socket: &UnixStream,
    before: &[u8],
    kind: u32,
    value: i32,
    bytes: &[u8],
) -> io::Result<()> {
    let header = ReplyHeader { kind, value, size: bytes.len() as u32 }.to_bytes();
    let mut parts = &mut [IoSlice::new(before), IoSlice::new(&header), IoSlice::new(bytes)][..];
    while !parts.is_empty() {
        match socket.write_vectored(parts) {
            Ok(sent) => IoSlice::advance_slices(&mut parts, sent),
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// The greeting, and the sizes that the start hook has declared against it.
struct Declared<'a> {
    hello: &'a Hello,
    params: Params<'a>,
    sizes: BTreeMap<String, usize>,
}

impl Declarations for Declared<'_> {
    fn param(&self, key: &str) -> Option<String> {
        self.params.get(key)
    }

    fn input(&mut self, name: &str, size: usize) -> Option<usize> {
        let index = self.hello.inputs.iter().position(|input| input == name)?;
        self.sizes.insert(name.to_owned(), size);
        Some(index)
    }

    fn alarm(&mut self, name: &str) -> Option<i32> {
        self.hello.alarms.iter().position(|alarm| alarm == name)?.try_into().ok()
    }
}
