//! The files that no output may replace.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rtsched_core::model::Body;
use rtsched_core::{TaskSet, file};

use crate::task_file::read_task_text;

/// Parsing a larger file takes long, and it is more likely to be an earlier report.
const LARGEST_PARSED: u64 = 256 << 10;

/// What one run reads, each with what a message calls it.
#[derive(Default)]
pub struct Inputs(Vec<(&'static str, PathBuf)>);

impl Inputs {
    /// The task file at `path`, and what that names if it could be read as a `set`.
    pub fn of_task_file(path: &Path, set: Option<&TaskSet>) -> Self {
        let (directory, mut all) =
            (path.parent().unwrap_or(path), vec![("the task file", path.into())]);
        let Some(TaskSet { origin, tasks, alarms, .. }) = set else { return Self(all) };
        all.extend(origin.path.iter().map(|(name, _)| ("the machine file", directory.join(name))));
        for body in tasks.iter().map(|it| &it.body).chain(alarms.iter().map(|it| &it.body)) {
            match body {
                Body::Burn => {}
                Body::Library(name) => {
                    all.push(("a library of the task file", directory.join(name)))
                }
                Body::Command(words) => {
                    all.extend(
                        words.iter().map(|word| ("named in a command", directory.join(word))),
                    );
                }
            }
        }
        Self(all)
    }

    /// With one more.
    pub fn and(mut self, role: &'static str, path: Option<&Path>) -> Self {
        self.0.extend(path.map(|path| (role, path.into())));
        self
    }

    /// What this file is to the run, by whatever name.
    pub(crate) fn role_of(&self, file: &Metadata) -> Option<&'static str> {
        let is_it = |path: &Path| path.metadata().is_ok_and(|it| identity(&it) == identity(file));
        self.0.iter().find(|(_, path)| is_it(path)).map(|&(role, _)| role)
    }
}

/// What it is, if it can be seen to be the input of some other run.
pub(crate) fn kind_by_content(path: &Path, found: &Metadata) -> Option<&'static str> {
    let is_yaml = path.extension().is_some_and(|end| end == "yaml" || end == "yml");
    let bytes = (is_yaml || found.len() <= LARGEST_PARSED).then(|| read_task_text(path).ok())??;
    match bytes.trim_ascii() {
        [] => None,
        [0x7f, b'E', b'L', b'F', ..] | [b'#', b'!', ..] => Some("a program"),
        _ if file::parse(&bytes).is_ok() => Some("a task file"),
        _ => file::parse_machine(&bytes).is_ok().then_some("a machine file"),
    }
}

pub(crate) fn identity(file: &Metadata) -> (u64, u64) {
    (file.dev(), file.ino())
}
