//! Standard output and error: text or JSON, colour where it is wanted, and never a panic.

use std::env;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::path::Path;

use clap::builder::styling::{AnsiColor, Style};
use rtsched_core::{Diagnostic, printable};
use rtsched_host::{Inputs, OutputFile, Purpose};
use serde::Serialize;

use crate::error::{Error, Result, Status};

pub(crate) const GOOD: Style = AnsiColor::Green.on_default().bold();
pub(crate) const BAD: Style = AnsiColor::Red.on_default().bold();
pub(crate) const WARNING: Style = AnsiColor::Yellow.on_default().bold();
pub(crate) const HEADING: Style = Style::new().bold();

/// Standard output.
pub(crate) struct Output {
    /// Whether `--json` was given.
    pub json: bool,
    pub colour: Colour,
}

impl Output {
    pub fn new(json: bool) -> Self {
        Self { json, colour: Colour::of(&io::stdout()) }
    }

    /// Prints a command's one result: as a line of JSON, or as `text`.
    pub fn result(&self, json: &impl Serialize, text: impl FnOnce(Colour) -> String) -> Result<()> {
        self.print(&if self.json { json_line(json)? } else { text(self.colour) })
    }

    /// Prints one item of a stream. Unlike after a result, a closed pipe ends the command.
    pub fn item(&self, json: &impl Serialize, text: impl FnOnce(Colour) -> String) -> Result<()> {
        let line = if self.json { json_line(json)? } else { text(self.colour) };
        write_stdout(&line).map_err(|error| Error::output(&error))
    }

    /// Prints `text`. A closed pipe is no error, so that the exit status still gives the answer.
    pub fn print(&self, text: &str) -> Result<()> {
        match write_stdout(text) {
            Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(Error::output(&error)),
            _ => Ok(()),
        }
    }

    /// Tells the user of an error, and with `--json` also the program that reads standard output.
    pub fn report(&self, error: &Error) {
        if error.status == Status::PipeClosed {
            return;
        }
        if self.json {
            // The exit status and standard error tell the same, should this fail.
            let _ = self.print(&format!("{}\n", error.to_json()));
        }
        complain(error.file.as_deref(), &error.diagnostic);
    }

    /// The columns that a drawing may take.
    pub fn width(&self) -> usize {
        const WITHOUT_TERMINAL: usize = 100;
        let size = io::stdout().is_terminal().then(ratatui::crossterm::terminal::size);
        match size {
            Some(Ok((columns @ 1.., _))) => columns.into(),
            _ => WITHOUT_TERMINAL,
        }
    }
}

fn json_line(value: &impl Serialize) -> Result<String> {
    Ok(serde_json::to_string(value).map_err(|error| Error::output(&error.into()))? + "\n")
}

fn write_stdout(text: &str) -> io::Result<()> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(text.as_bytes())?;
    stdout.flush()
}

/// Makes a file that the user has named for a result, and returns what writes it.
pub(crate) fn create(
    path: &Path,
    inputs: &Inputs,
) -> Result<impl FnOnce(&str) -> Result<()> + use<>> {
    let name = path.display().to_string();
    match OutputFile::create(path, Purpose::Result, inputs) {
        Ok(file) => {
            Ok(move |text: &str| file.save(text).map_err(|flaw| Error::in_file(name, flaw)))
        }
        Err(flaw) => Err(Error::in_file(name, flaw)),
    }
}

/// Prints an error on standard error.
pub(crate) fn complain(file: Option<&str>, diagnostic: &Diagnostic) {
    tell(BAD, "error", file, diagnostic);
}

pub(crate) fn warn(file: &str, diagnostic: &Diagnostic) {
    tell(WARNING, "warning", Some(file), diagnostic);
}

fn tell(style: Style, label: &str, file: Option<&str>, diagnostic: &Diagnostic) {
    let rendered = diagnostic.render(file.unwrap_or_default());
    let rest = rendered.trim_start_matches("error: ");
    let rest = if file.is_some() { rest } else { rest.trim_start_matches(": ") };
    // There is nowhere left to report a failure to.
    let _ = writeln!(io::stderr(), "{}: {rest}", Colour::of(&io::stderr()).paint(style, label));
}

/// Whether a stream takes colour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Colour {
    On,
    Off,
}

impl Colour {
    fn of(stream: &impl IsTerminal) -> Self {
        let declined = env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty())
            || env::var_os("TERM").is_some_and(|name| name == "dumb");
        if stream.is_terminal() && !declined { Self::On } else { Self::Off }
    }

    /// `text` in `style`, with nothing else in it that a terminal obeys.
    pub fn paint(self, style: Style, text: &str) -> String {
        let style = if self == Self::On { style } else { Style::new() };
        format!("{style}{}{style:#}", printable(text))
    }
}
