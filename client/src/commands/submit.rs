//! `rtsched-ctl submit`.

use rtsched_core::file::parse_duration;
use rtsched_core::{Diagnostic, Nanos};
use rtsched_protocol::{Outcome, Submit, Text, Verdict, on_cpu};

use super::{Answer, Context};
use crate::error::{Error, Result};
use crate::output::{BAD, Colour, GOOD, WARNING};
use crate::words::{at_least, cell, rejection, residual};

const EXAMPLES: &str = "\
Examples:
  rtsched-ctl submit overcurrent --data phase=2 --wait
  rtsched-ctl submit --wcet 5ms --deadline 20ms";

/// Submit an alarm to the daemon
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// An alarm in the daemon's task file
    #[arg(required_unless_present = "wcet")]
    name: Option<String>,
    /// Submit a synthetic load of this much CPU time instead
    #[arg(long, value_name = "DURATION", value_parser = positive_duration, conflicts_with = "name")]
    #[arg(allow_hyphen_values = true)]
    wcet: Option<Nanos>,
    /// Accept it only if it can finish this soon [default: as in the task file]
    #[arg(long, value_name = "DURATION", value_parser = positive_duration)]
    #[arg(allow_hyphen_values = true)]
    deadline: Option<Nanos>,
    /// A payload for the alarm's handler
    #[arg(long, value_name = "TEXT", conflicts_with = "wcet", allow_negative_numbers = true)]
    data: Option<String>,
    /// Wait until the alarm has ended, and report how
    #[arg(long)]
    wait: bool,
}

/// Reads the value of an option that cannot be zero.
pub(super) fn positive_duration(text: &str) -> Result<Nanos, String> {
    match parse_duration(text) {
        Ok(Nanos::ZERO) => Err("it must be more than zero".into()),
        parsed => parsed.map_err(|error| error.to_string()),
    }
}

impl Args {
    pub fn run(self, context: &Context) -> Result<Answer> {
        let alarm = Submit {
            name: self.name.map(|name| bounded("the name", &name)).transpose()?,
            wcet_ns: self.wcet,
            deadline_ns: self.deadline,
            data: self.data.map(|data| bounded("--data", &data)).transpose()?,
            wait: self.wait,
        };
        let verdict = context.connect()?.submit(alarm)?;
        context.output.result(&verdict, |colour| describe(&verdict, colour))?;
        let ended_well = verdict.outcome.is_none_or(|outcome| outcome == Outcome::Completed);
        Ok((verdict.accepted && ended_well).into())
    }
}

fn bounded<const N: usize>(what: &str, text: &str) -> Result<Text<N>> {
    Text::new(text).ok_or_else(|| {
        let cause = format!("{what} is {} bytes long", text.len());
        Error::usage(Diagnostic::new(cause).help(format!("shorten it to {N} bytes")))
    })
}

fn describe(verdict: &Verdict, colour: Colour) -> String {
    let on = on_cpu(verdict.cpu);
    if !verdict.accepted {
        return format!("{}{on}: {}", colour.paint(BAD, "rejected"), rejection(verdict));
    }
    let promise = verdict.finish_by_ns.map(|finish_by| finish_by - verdict.at_ns);
    // A reserved alarm needs none.
    let residual = residual(verdict).filter(|residual| !residual.is_zero());
    let mut text = format!(
        "{}{on}: alarm {} finishes within {}{}\n",
        colour.paint(GOOD, "accepted"),
        cell(verdict.id),
        cell(promise.map(at_least)),
        residual.map(|time| format!("; the residual time was {time}")).unwrap_or_default(),
    );
    if let Some(outcome) = verdict.outcome {
        let (style, word, cause) = match outcome {
            Outcome::Completed => (GOOD, "completed", String::new()),
            Outcome::Failed => {
                (BAD, "failed", format!(": its handler returned {}", cell(verdict.code)))
            }
            Outcome::Overrun => (BAD, "cut off", ": its handler passed its wcet".into()),
            Outcome::Crashed => (BAD, "crashed", ": its handler's process died".into()),
            _ => (BAD, "cancelled", ": its handler was stuck, or the daemon stopped".into()),
        };
        let after = verdict.response_ns.map(|time| format!(" after {time}")).unwrap_or_default();
        text += &format!("{}{after}{cause}\n", colour.paint(style, word));
    }
    if let Some((response, promise)) = verdict.response_ns.zip(promise).filter(|(r, p)| r > p) {
        text += &format!("{} by {}\n", colour.paint(WARNING, "late"), response - promise);
    }
    text
}
