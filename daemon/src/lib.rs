//! The executor behind rtschedd.
//!
//! `rt` holds the code that runs on real-time threads, `service` the code that does not, and `sys`
//! the system calls.

mod cli;
mod error;
mod rt;
mod service;
mod sys;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};
pub use rt::allocator::CountingAllocator;

/// Runs the daemon with this process's arguments.
pub fn main() -> ExitCode {
    service::bodies::trampoline::take_over_if_asked();
    let options = cli::Options::parse();
    sys::memory::use_one_arena();
    let log = service::log::Log::start();
    let status = service::run(&options).map_or_else(
        |error| {
            log.fatal(&error.to_string());
            error.exit_status()
        },
        |()| 0,
    );
    log.flush();
    ExitCode::from(status)
}

/// The daemon's command line, for manual pages and completions.
pub fn command() -> clap::Command {
    cli::Options::command()
}
