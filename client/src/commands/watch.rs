//! `rtsched-ctl watch`.

use std::time::Instant;

use crossbeam_channel::Receiver;
use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use rtsched_core::file::composed;
use rtsched_core::{Diagnostic, Nanos};
use rtsched_protocol::{Sample, SampleOf, Signal};
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use super::stream::Ending;
use super::submit::positive_duration;
use super::terminal::{self, Live};
use super::{Answer, Context, stream};
use crate::error::{Error, Result};
use crate::view::samples::Selection;
use crate::view::scope::{self, Scope};
use crate::{Client, ClientError};

const EXAMPLES: &str = "\
Keys, with --plot:
  q      quit
  space  hold the picture, or let it go on
  + -    show less time, or more
  s      one scale for all, or one for each

Examples:
  rtsched-ctl watch estimator target.speed
  rtsched-ctl watch estimator.angle controller --plot
  rtsched-ctl watch estimator --csv --duration 10s > run.csv";

/// Follow outputs and setpoints, job by job
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// Tasks and setpoints, or some of their fields
    #[arg(value_name = "NAME[.FIELD]", required = true)]
    names: Vec<String>,
    /// Print a row for each job, and a column for each number
    #[arg(long, conflicts_with_all = ["json", "plot"])]
    csv: bool,
    /// Draw them live in the terminal
    #[arg(long, conflicts_with = "json")]
    plot: bool,
    /// Stop after this long
    #[arg(long, value_name = "DURATION", value_parser = positive_duration)]
    duration: Option<Nanos>,
    /// Stop after so many samples
    #[arg(long, value_name = "N", conflicts_with = "plot")]
    count: Option<usize>,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<Answer> {
        if self.plot && !terminal::is_there() {
            return Err(Error::usage(
                Diagnostic::new("--plot needs a terminal").help("use --csv or --json"),
            ));
        }
        let mut client = context.connect()?;
        let selection = client
            .signals()
            .map_err(Error::from)
            .and_then(|all| select(&mut client, &all, &self.names))?;
        if self.plot {
            self.plot(client, selection, context)
        } else {
            self.print(client, &selection, context)
        }
    }

    /// Where it can, it leaves numbers as the daemon wrote them: reading them is most of the work.
    fn print(
        self,
        client: Client,
        selection: &Selection,
        Context { output, .. }: &Context,
    ) -> Result<Answer> {
        if self.csv {
            output.print(&selection.csv_header())?;
            self.follow(client, selection, |sample| {
                output.item(&(), |_| selection.csv_row(&sample))
            })
        } else if !output.json {
            self.follow(client, selection, |sample| {
                output.item(&(), |colour| selection.line(&sample, colour))
            })
        } else if selection.is_narrow {
            self.follow(client, selection, |sample| {
                output.item(&selection.narrow(sample), |_| String::new())
            })
        } else {
            self.follow(client, selection, |sample: SampleOf<Box<RawValue>>| {
                output.item(&sample, |_| String::new())
            })
        }
    }

    fn follow<V: Default + DeserializeOwned>(
        self,
        client: Client,
        selection: &Selection,
        print: impl Fn(SampleOf<V>) -> Result<()>,
    ) -> Result<Answer> {
        let samples = client.watch_as(selection.names(), self.duration)?;
        let (mut lost, mut ending) = (0, Ending::AsAsked);
        samples
            .map_while(|sample| sample.map_err(|error| ending = error.into()).ok())
            .inspect(|sample: &SampleOf<V>| lost += sample.lost)
            .filter(|sample| sample.job.is_some())
            .take(self.count.unwrap_or(usize::MAX))
            .try_for_each(print)?;
        ending.answer(lost, "sample")
    }

    fn plot(self, mut client: Client, selection: Selection, context: &Context) -> Result<Answer> {
        let count = selection.columns().count();
        if count > scope::MAX_TRACES {
            let example = selection.columns().next().map(|it| it.label()).unwrap_or_default();
            let help = format!("name up to {}, as in {example}", scope::MAX_TRACES);
            return Err(Error::usage(
                Diagnostic::new(format!("{count} numbers are too many to plot")).help(help),
            ));
        }
        let (began, since) = (client.status()?.now_ns, Instant::now());
        let samples = client.watch(selection.names())?;
        let (samples, scope) = (stream::in_background(samples), Scope::new(selection));
        let mut plot =
            Plot { scope, samples, began, since, duration: self.duration, lost: 0, failure: None };
        terminal::show(&mut plot, context.output.colour)?;
        plot.failure.map_or(Ending::AsAsked, Ending::from).answer(plot.lost, "sample")
    }
}

/// Reads paths such as `name`, `name.field` and `name.field[2]`. A name may have dots of its own.
pub(super) fn select(
    client: &mut Client,
    signals: &[Signal],
    paths: &[String],
) -> Result<Selection> {
    let mut selection = Selection::default();
    for path in paths.iter().map(|path| composed(path)) {
        let field = |signal: &Signal| match path.strip_prefix(&signal.name)? {
            "" => Some(None),
            rest => rest.strip_prefix('.').map(Some),
        };
        let found = signals.iter().filter_map(|signal| Some((signal, field(signal)?)));
        let Some((signal, field)) = found.max_by_key(|(signal, _)| signal.name.len()) else {
            return Err(why_unknown(client, &path));
        };
        let flaw = |cause| Error::usage(Diagnostic::new(format!("{:?} {cause}", signal.name)));
        selection.add(signal, field).map_err(flaw)?;
    }
    Ok(selection)
}

/// The daemon knows more: of a task with no type, for one.
fn why_unknown(client: &mut Client, path: &str) -> Error {
    let name = path.split_once('.').map_or(path, |(name, _)| name);
    let unknown =
        || Error::usage(Diagnostic::new(format!("no setpoint or output is named {path:?}")));
    client.get(name).err().map_or_else(unknown, Into::into)
}

struct Plot {
    scope: Scope,
    samples: Receiver<Result<Sample, ClientError>>,
    /// One moment, by the daemon's clock and by ours.
    began: rtsched_core::Instant,
    since: Instant,
    duration: Option<Nanos>,
    lost: u64,
    failure: Option<ClientError>,
}

impl Live for Plot {
    fn refresh(&mut self) -> Option<bool> {
        let (elapsed, was_running) = (Nanos::from(self.since.elapsed()), self.failure.is_none());
        for sample in self.samples.try_iter().take(self.samples.len()) {
            match sample {
                Ok(sample) => {
                    self.lost += sample.lost;
                    self.scope.add(&sample);
                }
                Err(error) => self.scope.end(self.failure.insert(error).to_string()),
            }
        }
        if self.failure.is_none() {
            self.scope.advance(self.began + elapsed);
        }
        self.duration.is_none_or(|duration| elapsed < duration).then_some(was_running)
    }

    fn press(&mut self, key: KeyCode) {
        self.scope.press(key);
    }

    fn draw(&mut self, frame: &mut Frame) {
        self.scope.draw(frame);
    }
}
