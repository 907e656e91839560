//! `rtsched-ctl record`.

use std::path::PathBuf;
use std::time::Duration;

use rtsched_core::{Diagnostic, Nanos, printable};
use rtsched_host::Inputs;
use rtsched_recording::{Pace, Progress, Queue, Sink};
use serde_json::json;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::stream::{self, Ending, Interrupt};
use super::submit::positive_duration;
use super::{Answer, Context};
use crate::error::{Error, Result};
use crate::words::count;

const EXAMPLES: &str = "\
It ends at Ctrl-C, after --duration, or with the daemon. A replay needs every job from the first, and so
a recording by `rtschedd --record`.

Examples:
  rtsched-ctl record --output run.mcap
  rtsched-ctl record estimator target --output step.mcap --duration 10s";

/// How often it looks for a signal.
const TICK: Duration = Duration::from_millis(50);
/// How long the end waits for a disk that takes nothing.
const PATIENCE: Duration = Duration::from_secs(5);

/// Record outputs, setpoints, alarms and faults from now on, as MCAP
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// Tasks and setpoints [default: all that have a type]
    #[arg(value_name = "NAME")]
    names: Vec<String>,
    /// A new file, or a directory in which to make one
    #[arg(long, short, value_name = "FILE")]
    output: PathBuf,
    /// Replace that file if it exists
    #[arg(long)]
    overwrite: bool,
    /// Stop after this long
    #[arg(long, value_name = "DURATION", value_parser = positive_duration)]
    duration: Option<Nanos>,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<Answer> {
        let file = self.output.display().to_string();
        let failed = |cause: String| {
            Error::unavailable(
                Diagnostic::new(format!("cannot record to {file}: {cause}"))
                    .help("make room there, or name another file"),
            )
        };
        let sink = Sink::open(&self.output, self.overwrite, &Inputs::default())
            .map_err(|flaw| Error::in_file(file.clone(), flaw))?;
        let (manifest, items, ask_for_end) =
            context.connect()?.record(self.names, self.duration)?;
        let mut queue =
            Queue::begin(sink, &manifest, Pace::Live).map_err(|error| failed(error.to_string()))?;
        let interrupt =
            Interrupt::by(&[SIGINT, SIGTERM, SIGHUP]).map_err(|error| failed(error.to_string()))?;
        let items = stream::in_background(items);
        let ending = loop {
            if interrupt.has_come() {
                ask_for_end();
            }
            match items.recv_timeout(TICK) {
                Ok(Ok(item)) => queue.add(item),
                Ok(Err(error)) => break Ending::from(error),
                Err(_) => {}
            }
            if items.is_empty() {
                queue.flush();
            }
        };
        let Progress { path, bytes, entries, lost, trouble } = queue.finish(PATIENCE, || {});
        let kept = count(entries, "entry");
        if let Some(why) = trouble {
            return Err(failed(format!("{why}; it has {kept}, and {lost} are lost")).into_no());
        }
        let path = path.to_string_lossy();
        context.output.result(
            &json!({"output": path, "bytes": bytes, "entries": entries, "lost": lost}),
            |_| format!("{}: {kept} in {bytes} bytes; {lost} lost\n", printable(&path)),
        )?;
        match ending {
            Ending::AsAsked | Ending::Stopped(_) => Ok((lost == 0).into()),
            Ending::Broken(error) => Err(error),
        }
    }
}
