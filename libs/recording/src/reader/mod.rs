//! Reading a recording back.

mod lanes;
mod records;
mod survey;

use std::collections::BTreeMap;
use std::fs::File;
use std::path::Path;

pub use lanes::{Logged, Reader, Steps, Track};
use rtsched_core::Diagnostic;
use rtsched_core::signal::MAX_SIZE;
use survey::{Flaw, Survey};

use crate::{FORMAT, Manifest, Source};

const MADE_BY_US: &str = "name a file that `rtschedd --record` made";

type Result<T> = std::result::Result<T, Diagnostic>;

/// A recording that is open for reading.
pub struct Recording {
    file: File,
    /// Where its sound data ended when it was opened. It may still be growing.
    length: u64,
    /// Its sources and its task file.
    pub manifest: Manifest,
    /// Whether it was brought to its end, and not cut off.
    pub is_complete: bool,
    /// What is wrong with the rest of one that was cut off, if that is more than the cut.
    pub damage: Option<Diagnostic>,
}

fn damaged(cause: impl std::fmt::Display) -> Diagnostic {
    Diagnostic::new(format!("the recording is damaged: {cause}"))
        .help("fetch it again from where it was made")
}

impl Recording {
    /// Opens it, and checks its checksums.
    pub fn open(path: &Path) -> Result<Self> {
        // Opening a pipe would wait for a writer, and it could be read only once.
        if path.metadata().is_ok_and(|found| !found.is_file()) {
            return Err(Diagnostic::new("it is not a regular file").help(MADE_BY_US));
        }
        let unreadable =
            |error| Diagnostic::new(format!("cannot read it: {error}")).help("check the path");
        let file = File::open(path).map_err(unreadable)?;
        let Survey { metadata, task_file, sound, is_complete, flaw } =
            Survey::of(&file).map_err(unreadable)?;
        // A later format may have what looks like a flaw to us.
        let manifest = metadata.as_ref().map(read_manifest).transpose()?;
        let damage = match flaw {
            Some(Flaw::Unsound) if manifest.is_some() && !is_complete => {
                Some(describe(Flaw::Unsound, sound))
            }
            Some(flaw) => return Err(describe(flaw, sound)),
            None => None,
        };
        let manifest = Manifest { task_file, ..manifest.ok_or_else(foreign)? };
        Ok(Self { file, length: sound, manifest, is_complete, damage })
    }
}

fn describe(flaw: Flaw, sound: u64) -> Diagnostic {
    match flaw {
        Flaw::NotMcap => Diagnostic::new("it is not MCAP").help(MADE_BY_US),
        Flaw::Compressed => Diagnostic::new("it has been compressed")
            .help("use it as it was recorded, or have `mcap decompress` make a copy"),
        Flaw::Unsound => damaged(format!("what follows byte {sound} is not as it was written")),
        Flaw::Checksum => {
            damaged(format!("what comes before byte {sound} is not as it was written"))
        }
        Flaw::Surplus(end) => damaged(format!("it ends after {end} bytes, and more data follows"))
            .help(format!("if files were joined, `head -c {end}` gives the first")),
    }
}

fn foreign() -> Diagnostic {
    Diagnostic::new("it is not one of rtsched's recordings").help(MADE_BY_US)
}

fn read_manifest(metadata: &BTreeMap<String, String>) -> Result<Manifest> {
    let format =
        metadata.get("format").and_then(|text| text.parse::<u32>().ok()).ok_or_else(foreign)?;
    if format != FORMAT {
        let cause = format!("its format is version {format}, and this release reads {FORMAT}");
        return Err(Diagnostic::new(cause).help("use a later release"));
    }
    let manifest: Manifest =
        serde_json::from_str(metadata.get("manifest").ok_or_else(foreign)?).map_err(damaged)?;
    let is_sound =
        |source: &Source| source.size <= MAX_SIZE && source.layout().size() == source.size;
    match manifest.sources.iter().all(is_sound) {
        true => Ok(manifest),
        false => Err(damaged("a size does not agree with its type")),
    }
}

#[cfg(test)]
mod tests;
