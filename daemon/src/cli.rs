//! The command line.

use std::path::PathBuf;

use clap::Parser;
use clap::builder::PossibleValuesParser;
use rtsched_core::file::{EXAMPLES, parse_duration};
use rtsched_core::signal::Change;
use rtsched_core::{Instant, Nanos};
use rtsched_protocol::{DEFAULT_SOCKET, SOCKET_VARIABLE};

const AFTER_HELP: &str = "\
Examples:
  rtschedd robot.yaml --cpu 3
  rtschedd --example paper --socket /tmp/rtsched.sock --duration 10s --best-effort
  rtschedd robot.yaml --record run.mcap
  rtschedd robot.yaml --replay run.mcap --only controller
  rtschedd robot.yaml --virtual-time --duration 10min --set '2s target speed=0.5'

Exit status: 0 stopped when asked, or a replay agrees; 1 the tasks do not fit, one overran with
`on-overrun: stop`, a stop hook was cut short, a recording is not whole, a replay differs, or a step
failed in virtual time; 2 bad usage, task file, body or
recording; 3 the host refuses what is needed; 4 a library called `exit`.";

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
    /// Also listen here, for clients that can only read
    #[arg(long, value_name = "PATH", env = "RTSCHED_WATCH_SOCKET")]
    pub watch_socket: Option<std::ffi::OsString>,
    /// The one core to run on, in place of the task file's `cpu` or `cpus`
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
    /// Record every step, write, alarm and fault to this MCAP file, or to a new one in this directory
    #[arg(long, value_name = "FILE")]
    pub record: Option<PathBuf>,
    /// Let --record replace a file
    #[arg(long, requires = "record")]
    pub overwrite: bool,
    /// Run the tasks of --only on the inputs in this recording, and compare their outputs with it
    #[arg(long, value_name = "FILE", requires = "only", conflicts_with_all = ["record", "virtual_time"])]
    pub replay: Option<PathBuf>,
    /// The tasks to replay. No other body is started
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', requires = "replay")]
    pub only: Vec<String>,
    /// Run every task with no waiting, as if steps took no time
    #[arg(long, requires = "duration")]
    pub virtual_time: bool,
    /// In virtual time, write a setpoint: 'TIME NAME FIELD=VALUE...'
    #[arg(long, value_name = "WRITE", requires = "virtual_time")]
    pub set: Vec<Write>,
    /// In a replay or in virtual time, give up on a step that takes this long
    #[arg(long, value_name = "D", value_parser = parse_duration, default_value = "10s")]
    pub step_timeout: Nanos,
}

#[derive(Clone, Debug)]
pub struct Write {
    pub at: Instant,
    pub name: String,
    pub changes: Vec<Change>,
}

impl std::str::FromStr for Write {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let words = Vec::from_iter(text.split_whitespace());
        let Some(([at, name], changes @ [_, ..])) = words.split_first_chunk() else {
            return Err(
                "write a time, a setpoint and its fields, such as '2s target speed=0.5'".into()
            );
        };
        let at = Instant::START + parse_duration(at).map_err(|error| error.to_string())?;
        Ok(Self {
            at,
            name: (*name).into(),
            changes: changes.iter().map(|it| it.parse()).collect::<Result<_, _>>()?,
        })
    }
}
