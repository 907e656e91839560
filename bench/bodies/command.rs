//! A `command` that uses the Rust SDK. It keeps the record of `stamps.h`, with the same params as `task.c`.

use std::fs;
use std::process::ExitCode;
use std::time::Duration;

use nix::time::ClockId;
use rtsched_sdk::{Error, Failure, Start, Step, Task};

struct Stamps {
    log: String,
    /// When each job was released, and when it read the clock. All is written to at the start.
    jobs: Vec<[Duration; 2]>,
    count: usize,
}

impl Task for Stamps {
    type Output = ();

    fn start(start: &mut Start) -> Result<Self, Error> {
        let jobs = vec![[Duration::MAX; 2]; start.param("jobs")?];
        Ok(Self { log: start.param("log")?, jobs, count: 0 })
    }

    fn step(&mut self, step: &Step, (): &mut ()) -> Result<(), Failure> {
        let seen = ClockId::CLOCK_MONOTONIC.now().map_err(|_| Failure::new(1))?;
        if let Some(job) = self.jobs.get_mut(self.count) {
            (*job, self.count) = ([step.epoch() + step.release(), seen.into()], self.count + 1);
        }
        Ok(())
    }

    fn stop(self) {
        let line = |[release, seen]: &[Duration; 2]| {
            format!("{} {}\n", release.as_nanos(), seen.as_nanos())
        };
        let lines = String::from_iter(self.jobs[..self.count].iter().map(line));
        fs::write(self.log, lines).expect("the log can be written");
    }
}

fn main() -> ExitCode {
    rtsched_sdk::run::<Stamps>()
}
