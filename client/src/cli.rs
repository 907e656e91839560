//! The command line, and the way from it to a command.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use rtsched_protocol::{DEFAULT_SOCKET, SOCKET_VARIABLE};

use crate::commands::{self, Answer, Context};
use crate::error::Result;
use crate::output::Output;

const AFTER_HELP: &str = "\
Examples:
  rtsched-ctl check robot.yaml
  rtsched-ctl simulate --example paper --ideal --alarm at=110ms,wcet=30ms
  rtsched-ctl submit overcurrent --wait
  rtsched-ctl set target speed=0.5
  rtsched-ctl watch controller --plot
  rtsched-ctl status --json

Exit status:
  0  yes
  1  no: unschedulable, rejected or failed
  2  bad usage or input
  3  the daemon cannot be reached, or the host refuses what is needed";

/// Check and simulate task files, give rtschedd alarms and setpoints, and watch it run.
#[derive(Parser)]
#[command(name = "rtsched-ctl", version, after_help = AFTER_HELP)]
struct Cli {
    /// The daemon's socket
    #[arg(long, global = true, display_order = 100, value_name = "PATH")]
    #[arg(env = SOCKET_VARIABLE, hide_env_values = true, default_value = DEFAULT_SOCKET)]
    socket: OsString,
    /// Print the result as JSON, with times in nanoseconds
    #[arg(long, global = true, display_order = 100)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Check(commands::check::Args),
    Simulate(commands::simulate::Args),
    Submit(commands::submit::Args),
    Get(commands::get::Args),
    Set(commands::set::Args),
    Watch(commands::watch::Args),
    Record(commands::record::Args),
    Status(commands::status::Args),
    Top(commands::top::Args),
    Events(commands::events::Args),
    Trace(commands::trace::Args),
    Metrics(commands::metrics::Args),
    Doctor(commands::doctor::Args),
    Types(commands::types::Args),
    Schema(commands::schema::Args),
}

impl Command {
    fn run(self, context: &Context) -> Result<Answer> {
        match self {
            Self::Check(args) => args.run(context),
            Self::Simulate(args) => args.run(context),
            Self::Submit(args) => args.run(context),
            Self::Get(args) => args.run(context),
            Self::Set(args) => args.run(context),
            Self::Watch(args) => args.run(context),
            Self::Record(args) => args.run(context),
            Self::Status(args) => args.run(context),
            Self::Top(args) => args.run(context),
            Self::Events(args) => args.run(context),
            Self::Trace(args) => args.run(context),
            Self::Metrics(args) => args.run(context),
            Self::Doctor(args) => args.run(context),
            Self::Types(args) => args.run(context),
            Self::Schema(args) => args.run(context),
        }
    }
}

/// The command line of `rtsched-ctl`, for man pages and shell completions.
pub fn command() -> clap::Command {
    Cli::command()
}

/// Runs `rtsched-ctl` with this process's arguments.
pub fn main() -> ExitCode {
    let Cli { socket, json, command } = Cli::parse();
    // An empty variable counts as unset.
    let socket = PathBuf::from(if socket.is_empty() { DEFAULT_SOCKET.into() } else { socket });
    let context = Context { socket, output: Output::new(json) };
    match command.run(&context) {
        Ok(Answer::Yes) => ExitCode::SUCCESS,
        Ok(Answer::No) => ExitCode::from(1),
        Err(error) => {
            context.output.report(&error);
            ExitCode::from(error.status as u8)
        }
    }
}
