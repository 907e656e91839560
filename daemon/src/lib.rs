//! The executor behind rtschedd.
//!
//! `sys` holds the system calls, `rt` the real-time threads that carry out the executive's policy,
//! and `service` the code on ordinary threads. Each uses only those before it.

mod cli;
mod error;
mod rt;
mod service;
#[cfg(test)]
mod simulation;
mod sys;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use error::Error;
use nix::unistd::gettid;
pub use rt::allocator::CountingAllocator;
use service::bodies::{stopwatch, trampoline, warden};
use service::log::Log;
use service::signals::Signals;

/// It does all but wait for signals.
const SERVICE_STACK: usize = 512 << 10;

/// Runs the daemon with this process's arguments, and ends the process. Call it on the main thread.
pub fn main() -> ExitCode {
    trampoline::take_over_if_asked();
    if let Some(status) = stopwatch::run_if_asked().or_else(warden::run_if_asked) {
        return status;
    }
    let options = cli::Options::parse();
    sys::cycles::begin_baseline();
    // These must come before the first thread. If descriptors stay few, running out is reported then.
    sys::memory::keep_one_heap();
    sys::signal::stops().thread_block().expect("the signals exist");
    let _ = sys::process::reserve_descriptors();
    let policy = sys::calls::set_priority(gettid(), None);
    let log = Log::start();
    if let Err(error) = policy {
        tracing::warn!("cannot leave the scheduling policy that was inherited: {error}");
    }
    match start_service(options, log.clone()) {
        Ok(signals) => signals.listen(),
        Err(error) => exit(&log, Err(error)),
    }
}

fn start_service(options: cli::Options, log: Log) -> Result<&'static Signals, Error> {
    let signals = &*Box::leak(Box::new(Signals::catch().map_err(Error::cannot("catch signals"))?));
    let serve = move || {
        let result = catch_unwind(AssertUnwindSafe(|| service::run(&options, signals)));
        exit(&log, result.unwrap_or_else(|_| std::process::abort()))
    };
    let thread = std::thread::Builder::new().name("responder".into()).stack_size(SERVICE_STACK);
    let started = service::last_resort::start().and_then(|()| thread.spawn(serve));
    started.map(|_| signals).map_err(Error::cannot("start a thread"))
}

fn exit(log: &Log, result: Result<(), Error>) -> ! {
    let error = result.err().inspect(|error| log.fatal(&error.to_string()));
    log.flush();
    sys::last_words::exit(error.map_or(0, |error| error.exit_status()))
}

/// The daemon's command line, for manual pages and completions.
pub fn command() -> clap::Command {
    cli::Options::command()
}
