//! The body with which `rtsched-ctl doctor --save` times the daemon's own paths.
//!
//! Each step notes how long it is since its producer's step, or since its release if it has none.
//! It runs through the SDK like any user's task, as a library or as a command.

use std::path::{Path, PathBuf};

use hdrhistogram::Histogram;
use rtsched_core::Nanos;
use rtsched_protocol::stopwatch::{self, Laps};
use rtsched_sdk::{Error, Failure, Input, Start, Step, Task, abi};

use crate::sys;

const LARGE: usize = stopwatch::LARGE_BYTES / size_of::<u64>();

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
    match name.to_str()? {
        stopwatch::SMALL => Some(abi::Body::of::<Stopwatch<1>>()),
        stopwatch::LARGE => Some(abi::Body::of::<Stopwatch<LARGE>>()),
        _ => None,
    }
}

/// Runs as a `command`, if that is what this process was started for.
pub fn run_if_asked() -> Option<std::process::ExitCode> {
    std::env::args_os().skip(1).eq([stopwatch::FLAG]).then(rtsched_sdk::run::<Stopwatch<1>>)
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
