//! The parts of `scripts/bench` that must run on real-time threads.
//!
//! `bench-probe CPU JOB` does one [`Job`], given as JSON, and prints named series of nanoseconds as
//! JSON. It exits 3 if the kernel refuses a scheduling policy.

mod decision;
mod handoff;
mod server;
mod socket;
mod thread;
mod trigger;

use std::collections::BTreeMap;
use std::error::Error;
use std::path::Path;
use std::process::ExitCode;

use rtsched_core::{Plan, file};
use serde::Deserialize;

type Series = BTreeMap<String, Vec<u64>>;
type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Job {
    Echo(socket::Echo),
    RoundTrips(socket::RoundTrips),
    Submit(socket::Submit),
    Serve(server::Serve),
    Decide(decision::Decide),
    HandOff(handoff::HandOff),
    Fire(trigger::Events),
    Wait(trigger::Events),
}

fn main() -> ExitCode {
    match run() {
        Ok(series) => {
            println!("{}", serde_json::json!(series));
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("{error}");
            ExitCode::from(if error.is::<thread::Refused>() { 3 } else { 1 })
        }
    }
}

fn run() -> Result<Series> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [cpu, job] = arguments.as_slice() else {
        return Err("usage: bench-probe CPU JOB; scripts/bench runs it for you".into());
    };
    thread::settle_on(cpu.parse()?)?;
    match serde_json::from_str(job)? {
        Job::Echo(job) => job.run(),
        Job::RoundTrips(job) => job.run(),
        Job::Submit(job) => job.run(),
        Job::Serve(job) => job.run(),
        Job::Decide(job) => job.run(),
        Job::HandOff(job) => job.run(),
        Job::Fire(events) => events.fire(),
        Job::Wait(events) => events.wait(),
    }
}

fn read_plan(path: &Path) -> Result<Plan> {
    let plan = file::parse(&std::fs::read(path)?).and_then(|set| Plan::new(&set));
    plan.map_err(|flaw| format!("{}: {flaw:?}", path.display()).into())
}

fn series<const N: usize>(named: [(&str, Vec<u64>); N]) -> Series {
    named.into_iter().map(|(name, samples)| (name.to_owned(), samples)).collect()
}
