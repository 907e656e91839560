//! Taking over the terminal, for `top` and `watch --plot`.

use std::env;
use std::io::{self, IsTerminal};
use std::time::Duration;

use ratatui::Frame;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyEvent, KeyModifiers};
use ratatui::style::Color;
use rtsched_core::Diagnostic;
use signal_hook::consts::{SIGINT, SIGQUIT, SIGTERM};

use super::stream::Interrupt;
use crate::error::{Error, Result};
use crate::output::Colour;

/// How soon news or a signal is noticed.
const TICK: Duration = Duration::from_millis(50);

pub(super) trait Live {
    /// Takes in any news, and says whether it must be drawn again; `None` if it is over.
    fn refresh(&mut self) -> Option<bool>;
    fn press(&mut self, key: KeyCode);
    fn draw(&mut self, frame: &mut Frame);
}

pub(super) fn is_there() -> bool {
    io::stdin().is_terminal()
        && io::stdout().is_terminal()
        && env::var_os("TERM").is_none_or(|name| name != "dumb")
}

/// Shows a `view` until it, a key or a signal says to stop.
pub(super) fn show(view: &mut impl Live, colour: Colour) -> Result<()> {
    let failure = |error| Diagnostic::new(format!("cannot use the terminal: {error}"));
    run(view, colour)
        .and(ratatui::try_restore())
        .map_err(|error| Error::unavailable(failure(error)))
}

fn run(view: &mut impl Live, colour: Colour) -> io::Result<()> {
    // SIGHUP is left to kill us: after it there is no terminal to restore.
    let interrupt = Interrupt::by(&[SIGINT, SIGQUIT, SIGTERM])?;
    let (mut terminal, mut has_input) = (ratatui::try_init()?, true);
    while let Some(has_news) = view.refresh().filter(|_| !interrupt.has_come()) {
        if has_news || has_input {
            terminal.draw(|frame| {
                view.draw(frame);
                let cells = frame.buffer_mut().content.iter_mut().filter(|_| colour == Colour::Off);
                cells.for_each(|cell| _ = cell.set_fg(Color::Reset));
            })?;
        }
        has_input = event::poll(TICK)?;
        match has_input.then(event::read).transpose()? {
            Some(Event::Key(key)) if quits(key) => break,
            Some(Event::Key(key)) => view.press(key.code),
            _ => {}
        }
    }
    Ok(())
}

fn quits(key: KeyEvent) -> bool {
    let control = key.modifiers.contains(KeyModifiers::CONTROL);
    matches!(
        (key.code, control),
        (KeyCode::Char('q') | KeyCode::Esc, _) | (KeyCode::Char('c'), true)
    )
}
