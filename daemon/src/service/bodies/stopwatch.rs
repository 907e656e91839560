//! The body with which `rtsched-ctl doctor --save` times the daemon's own paths.
//!
//! Each step notes how long it is since its producer's step, or since its release if it has none.
//! As a library it runs through the SDK like any user's task. As a command it speaks the socket protocol,
//! which costs more than the SDK's mailbox.

use std::ffi::c_void;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::fd::FromRawFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use hdrhistogram::Histogram;
use rtsched_core::Nanos;
use rtsched_protocol::stopwatch::{self, Laps};
use rtsched_sdk::wire::{self, InputHeader, ReplyHeader, StepHeader};
use rtsched_sdk::{Error, Failure, Input, Start, Step, Task, abi};

use super::library::{Started, start_here};
use crate::service::json::line;
use crate::sys;

const WORD: usize = size_of::<u64>();
const LARGE: usize = stopwatch::LARGE_BYTES / WORD;

/// Its output is so many `WORDS`, of which the first is when its step ran.
struct Stopwatch<const WORDS: usize> {
    producer: Producer,
    laps: Histogram<u64>,
    path: PathBuf,
}

enum Producer {
    None,
    Small(Input<[u64; 1]>),
    Large(Input<[u64; LARGE]>),
}

/// The hooks of a `library` with this name, if it is one of ours.
pub(super) fn library(name: &Path) -> Option<abi::Body> {
    match name.file_name()?.to_str()? {
        stopwatch::SMALL => Some(abi::Body::of::<Stopwatch<1>>()),
        stopwatch::LARGE => Some(abi::Body::of::<Stopwatch<LARGE>>()),
        _ => None,
    }
}

/// Runs as a `command`, if that is what this process was started for.
pub fn run_if_asked() -> Option<ExitCode> {
    let status = || answer_steps().map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS);
    std::env::args_os().skip(1).eq([stopwatch::FLAG]).then(status)
}

/// For a task with one small input.
fn answer_steps() -> Result<(), Error> {
    extern "C" fn raise(_: *const abi::Step, _: i32, _: *const c_void, _: usize) {}
    extern "C" fn shift(_: *const abi::Step, _: i64) {}
    // SAFETY: the daemon has put its socket there, and nothing else owns that.
    let mut socket = &unsafe { UnixStream::from_raw_fd(wire::FD) };
    let hello =
        serde_json::from_str(&BufReader::new(socket).lines().next().ok_or("no greeting")??)?;
    let Started { library, step, .. } =
        start_here(stopwatch::SMALL.as_ref(), &hello, true).map_err(|flaw| flaw.message)?;
    // Without the right to that it is only slower.
    let _ = sys::memory::lock_all();
    socket.write_all(&line(&wire::Ready { output: WORD, ..wire::Ready::default() }))?;
    let mut frame = [0; StepHeader::SIZE + InputHeader::SIZE + WORD];
    while socket.read_exact(&mut frame).is_ok() {
        let (StepHeader { job, .. }, rest) = frame
            .split_first_chunk()
            .map(|(it, rest)| (StepHeader::from_bytes(it), rest))
            .ok_or("too short")?;
        let (header, word) = rest.split_first_chunk().ok_or("too short")?;
        let (InputHeader { stale, .. }, theirs) =
            (InputHeader::from_bytes(header), u64::from_ne_bytes(word.try_into()?));
        let (input, mut ours) =
            (abi::Input { data: (&raw const theirs).cast(), size: WORD, job: 0, stale }, 0_u64);
        let (inputs, output) = (&raw const input, (&raw mut ours).cast());
        let call =
            abi::Step { job, inputs, input_count: 1, output, ..abi::Step::blank(raise, shift) };
        // SAFETY: that is its state, and all that the call points to outlives it.
        let value = unsafe { step(library.state, &raw const call) };
        let done = ReplyHeader { kind: wire::DONE, value, size: WORD as u32 }.to_bytes();
        socket.write_all(&[&done[..], &ours.to_ne_bytes()].concat())?;
    }
    Ok(library.run_stop()?)
}

impl<const WORDS: usize> Task for Stopwatch<WORDS> {
    type Output = [u64; WORDS];

    fn start(start: &mut Start) -> Result<Self, Error> {
        let producer = match start.param::<String>("after") {
            Ok(name) if start.param_or("is-large", false)? => Producer::Large(start.input(&name)?),
            Ok(name) => Producer::Small(start.input(&name)?),
            Err(_) => Producer::None,
        };
        let laps = Histogram::new_with_max(Nanos::secs(100).0, 2)?;
        Ok(Self { producer, laps, path: start.param("laps")? })
    }

    fn step(&mut self, step: &Step, output: &mut Self::Output) -> Result<(), Failure> {
        output[0] = sys::monotonic().0;
        let (since, is_stale) = match self.producer {
            Producer::None => (Nanos::from(step.epoch() + step.release()).0, false),
            Producer::Small(input) => (step.read(input).value[0], step.read(input).stale),
            Producer::Large(input) => (step.read(input).value[0], step.read(input).stale),
        };
        // The first release has work that no other has, and would outweigh a short measurement.
        if !is_stale && step.job() > 0 {
            self.laps.saturating_record(output[0].saturating_sub(since));
        }
        Ok(())
    }

    fn stop(self) {
        let (p99_ns, max_ns) = (Nanos(self.laps.value_at_quantile(0.99)), Nanos(self.laps.max()));
        let text = serde_json::to_string(&Laps { count: self.laps.len(), p99_ns, max_ns });
        // `doctor` says so if there is no file.
        let _ = std::fs::write(self.path, text.unwrap_or_default());
    }
}
