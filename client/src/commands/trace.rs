//! `rtsched-ctl trace`.

use std::path::PathBuf;

use rtsched_core::{Diagnostic, Nanos, printable};
use rtsched_host::Inputs;
use rtsched_protocol::{MAX_TRACE, Timeline};
use serde_json::json;

use super::submit::positive_duration;
use super::{Answer, Context};
use crate::error::{Error, Result};
use crate::output::create;
use crate::view::{event, perfetto, svg};

const EXAMPLES: &str = "\
Examples:
  rtsched-ctl trace --last-miss --output miss.svg
  rtsched-ctl trace --duration 2s --output run.json    # open it in Perfetto";

/// Record the live schedule, or fetch the moments around the latest miss
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// How long to record
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = positive_duration)]
    #[arg(allow_hyphen_values = true)]
    duration: Nanos,
    /// Fetch what the daemon kept from around the latest missed deadline
    #[arg(long, conflicts_with = "duration")]
    last_miss: bool,
    /// Where to save it: a drawing if the name ends in .svg, or else JSON for Perfetto
    #[arg(long, short, value_name = "FILE")]
    output: PathBuf,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<Answer> {
        if self.duration > MAX_TRACE {
            let cause = Diagnostic::new(format!("a trace can last at most {MAX_TRACE}"));
            return Err(Error::usage(cause.help("to catch a rare miss, use --last-miss after it")));
        }
        let save = create(&self.output, &Inputs::default())?;
        let mut daemon = context.connect()?;
        let timeline =
            if self.last_miss { daemon.last_miss() } else { daemon.trace(self.duration) }?;
        let drawn = self.output.extension().is_some_and(|end| end.eq_ignore_ascii_case("svg"));
        save(&if drawn {
            svg::render(&timeline, svg::Origin::Live)
        } else {
            perfetto::render(&timeline)
        })?;

        let (file, Timeline { start_ns, end_ns, events, dropped, .. }) =
            (self.output.to_string_lossy(), &timeline);
        let report = json!({
            "output": file, "start_ns": start_ns, "end_ns": end_ns, "dropped": dropped,
            "events": events,
        });
        context.output.result(&report, |colour| {
            let (file, length) = (printable(&file), *end_ns - *start_ns);
            let (faults, summary) = (event::faults(&timeline, colour), event::summary(&timeline));
            format!("{faults}{file}: {length} from t = {start_ns}; {summary}\n")
        })?;
        Ok(Answer::Yes)
    }
}
