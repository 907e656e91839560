//! The file of `--report`. It is opened at the start, so that a bad path does not cost a whole run.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use rtsched_protocol::Status;

use super::config::Config;
use super::paths;
use crate::error::Error;

pub struct Report {
    path: PathBuf,
    file: File,
}

impl Report {
    /// Leaves what the file holds alone until there is something to put in its place.
    pub fn open(path: &Path, config: &Config) -> Result<Self, Error> {
        if paths::is_same_file(path, &config.path) {
            return Err(failed(path, io::Error::other("it is the task file")));
        }
        spare_a_recording(path)?;
        let file = File::options().append(true).create(true).open(path);
        Ok(Self { path: path.into(), file: file.map_err(|error| failed(path, error))? })
    }

    pub fn write(mut self, status: &Status) -> Result<(), Error> {
        spare_a_recording(&self.path)?;
        let mut write = || {
            if self.file.metadata()?.is_file() {
                self.file.set_len(0)?;
            }
            writeln!(self.file, "{}", serde_json::to_string_pretty(status)?)
        };
        write().map_err(|error| failed(&self.path, error))
    }
}

fn spare_a_recording(path: &Path) -> Result<(), Error> {
    const MCAP: [u8; 5] = *b"\x89MCAP";
    let mut start = [0; MCAP.len()];
    // Reading a pipe would take what is meant for its reader.
    let is_read =
        path.is_file() && File::open(path).and_then(|mut it| it.read_exact(&mut start)).is_ok();
    match is_read && start == MCAP {
        true => Err(failed(path, io::Error::other("it is a recording, and would be overwritten"))),
        false => Ok(()),
    }
}

fn failed(path: &Path, error: io::Error) -> Error {
    let cause = format_args!("cannot write the report to {}: {error}", path.display());
    Error::input(cause, "give --report another path")
}
