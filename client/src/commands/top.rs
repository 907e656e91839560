//! `rtsched-ctl top`.

use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use crossbeam_channel::{Receiver, bounded};
use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use rtsched_core::{Diagnostic, Nanos};
use rtsched_protocol::Status;

use super::submit::positive_duration;
use super::terminal::{self, Live};
use super::{Answer, Context};
use crate::Client;
use crate::error::{Error, Result};
use crate::view::top::Screen;

const EXAMPLES: &str = "\
Keys:
  q                   quit
  arrows, PgUp, PgDn  scroll; Home and End go to either end
  w                   put the worst tasks first, or go back to priority order
  s                   list the sets, or go back to the tasks

Examples:
  rtsched-ctl top
  rtsched-ctl top --interval 2s";

/// Watch the tasks, critical times and alarms, live
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// The time between updates
    #[arg(long, value_name = "DURATION", default_value = "500ms", value_parser = positive_duration)]
    interval: Nanos,
}

type Update = Result<Status, String>;

impl Args {
    pub fn run(self, context: &Context) -> Result<Answer> {
        if !terminal::is_there() {
            return Err(use_status("top needs a terminal"));
        }
        if context.output.json {
            return Err(use_status("top has no JSON form"));
        }
        let news = follow(context.socket.clone(), self.interval.into());
        terminal::show(&mut Top { news, screen: Screen::default() }, context.output.colour)?;
        Ok(Answer::Yes)
    }
}

fn use_status(cause: &str) -> Error {
    let help = "use `rtsched-ctl status` for one snapshot, or `rtsched-ctl events` for a stream";
    Error::usage(Diagnostic::new(cause).help(help))
}

/// Asks for the status on a thread of its own, so that keys work while the daemon is silent.
fn follow(socket: PathBuf, interval: Duration) -> Receiver<Update> {
    let (sender, receiver) = bounded(0);
    thread::spawn(move || {
        let mut connection = None;
        loop {
            let client = connection.take().map_or_else(|| Client::connect(&socket), Ok);
            let status = client.and_then(|mut client| {
                let status = client.status()?;
                connection = Some(client);
                Ok(status)
            });
            if sender.send(status.map_err(|error| error.to_string())).is_err() {
                return;
            }
            thread::sleep(interval);
        }
    });
    receiver
}

struct Top {
    news: Receiver<Update>,
    screen: Screen,
}

impl Live for Top {
    fn refresh(&mut self) -> Option<bool> {
        Some(self.news.try_recv().map(|news| self.screen.update(news)).is_ok())
    }

    fn press(&mut self, key: KeyCode) {
        self.screen.press(key);
    }

    fn draw(&mut self, frame: &mut Frame) {
        self.screen.draw(frame);
    }
}
