//! The file of `--report`.

use std::path::Path;

use rtsched_host::{Inputs, OutputFile, Purpose};
use rtsched_protocol::Status;

use crate::error::Error;

pub struct Report(OutputFile);

impl Report {
    pub fn create(path: &Path, inputs: &Inputs) -> Result<Self, Error> {
        let file = OutputFile::create(path, Purpose::Result, inputs);
        file.map(Self).map_err(|flaw| Error::in_file(path, flaw))
    }

    pub fn write(self, status: &Status) -> Result<(), Error> {
        let path = self.0.path().to_owned();
        let text = serde_json::to_string_pretty(status).expect("a status is plain data") + "\n";
        self.0.save(&text).map_err(|flaw| Error::in_file(&path, flaw))
    }
}
