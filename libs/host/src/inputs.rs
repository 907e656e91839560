//! The files that no output may replace.

use std::collections::BTreeSet;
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
pub struct Inputs(BTreeSet<(&'static str, PathBuf)>);

impl Inputs {
    /// The task file at `path`, and what that names. Unless it could be read as a `set`, any word in it may be a name.
    pub fn of_task_file(path: &Path, set: Option<&TaskSet>) -> Self {
        let (directory, mut all) =
            (path.parent().unwrap_or(path), BTreeSet::from([("the task file", path.into())]));
        let mut add =
            |name: &Path| _ = all.insert(("named in the task file", directory.join(name)));
        let Some(TaskSet { origin, tasks, alarms, .. }) = set else {
            // A pipe has given its text already.
            let text =
                path.is_file().then(|| read_task_text(path).ok()).flatten().unwrap_or_default();
            words(&String::from_utf8_lossy(&text).replace('\0', "")).for_each(add);
            return Self(all);
        };
        origin.path.iter().for_each(|(name, _)| add(name));
        let of_alarms = alarms.iter().map(|it| (&it.body, &it.params));
        for (body, params) in tasks.iter().map(|it| (&it.body, &it.params)).chain(of_alarms) {
            let arguments = match body {
                Body::Burn => continue,
                Body::Library(name) | Body::Isolated(name) => {
                    add(name);
                    &[][..]
                }
                Body::Command(arguments) => arguments,
            };
            for text in arguments.iter().chain(params.values()) {
                words(text).chain([text.as_ref()]).for_each(&mut add);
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
        self.0.iter().rfind(|(_, path)| is_it(path)).map(|&(role, _)| role)
    }
}

/// Those that could be paths, as in `--gains=gains.csv`.
fn words(text: &str) -> impl Iterator<Item = &Path> {
    text.split(|c: char| c.is_whitespace() || "=,:\"'[]{}".contains(c))
        .filter(|it| !it.is_empty())
        .map(Path::new)
}

/// What it is, if it can be seen to be the input of some other run.
pub(crate) fn kind_by_content(path: &Path, found: &Metadata) -> Option<&'static str> {
    let end = path.extension().and_then(|it| it.to_str()).unwrap_or_default();
    if ["py", "c", "h", "cc", "cpp", "hpp", "rs", "so"].contains(&end) {
        return Some("a program");
    }
    let is_yaml = ["yaml", "yml"].contains(&end);
    let bytes = (is_yaml || found.len() <= LARGEST_PARSED).then(|| read_task_text(path).ok())??;
    match bytes.trim_ascii() {
        [] => None,
        [0x7f, b'E', b'L', b'F', ..] | [b'#', b'!', ..] => Some("a program"),
        _ if file::parse(&bytes).is_ok() => Some("a task file"),
        _ => file::parse_machine(&bytes).is_ok().then_some("a machine file"),
    }
}

/// What tells a file from every other, by whatever name.
pub fn identity(file: &Metadata) -> (u64, u64) {
    (file.dev(), file.ino())
}
