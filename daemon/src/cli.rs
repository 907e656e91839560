//! The command line.

use std::path::PathBuf;

use clap::Parser;
use clap::builder::PossibleValuesParser;
use rtsched_core::Nanos;
use rtsched_core::file::{EXAMPLES, parse_duration};
use rtsched_protocol::{DEFAULT_SOCKET, SOCKET_VARIABLE};

const AFTER_HELP: &str = "\
Examples:
  rtschedd robot.yaml --cpu 3
  rtschedd --example paper --socket /tmp/rtsched.sock --duration 10s --best-effort

Exit status: 0 stopped when asked; 1 the tasks do not fit, or one overran with `on-overrun: stop`;
2 bad usage, task file or body; 3 the host refuses what is needed.";

/// Runs periodic tasks on SCHED_FIFO threads, and admits alarms that cannot make them late.
#[derive(Debug, Parser)]
#[command(name = "rtschedd", version, after_help = AFTER_HELP)]
pub struct Options {
    /// The task file [default: /etc/rtsched/tasks.yaml]
    pub file: Option<PathBuf>,
    /// Run a built-in task set in place of a file
    #[arg(long, value_name = "NAME", conflicts_with = "file")]
    #[arg(value_parser = PossibleValuesParser::new(EXAMPLES.iter().map(|example| example.0)))]
    pub example: Option<String>,
    /// Where to listen for clients
    #[arg(long, value_name = "PATH", env = SOCKET_VARIABLE, default_value = DEFAULT_SOCKET)]
    pub socket: PathBuf,
    /// The core to run on, in place of the task file's
    #[arg(long, value_name = "N")]
    pub cpu: Option<usize>,
    /// What to keep back before each critical time, in place of the task file's
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    pub margin: Option<Nanos>,
    /// Stop cleanly this long after the first release
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    pub duration: Option<Nanos>,
    /// Write the last status here as JSON
    #[arg(long, value_name = "FILE")]
    pub report: Option<PathBuf>,
    /// Run on ordinary threads, which needs no rights and guarantees nothing
    #[arg(long)]
    pub best_effort: bool,
}
