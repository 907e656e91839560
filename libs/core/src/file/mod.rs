//! The task file: from bytes to a [`TaskSet`], or to a [`Diagnostic`] that names the line.
//!
//! The bytes become text (`text`), the text a tree that knows its lines (`yaml`, `tree`), the tree
//! the file's own types (`de`, `format`), and those a task set (`resolve` and the rest).

mod body;
mod cpus;
mod de;
mod deadlines;
mod decimals;
mod format;
pub(crate) mod graph;
mod machine;
mod names;
mod periods;
mod quantity;
mod resolve;
mod signals;
mod text;
mod tree;
mod yaml;

pub(crate) use cpus::as_delayed;
pub use machine::write_machine;
#[doc(hidden)]
pub use names::composed;
pub use quantity::{QuantityError, parse_duration};

use crate::model::MachineFile;
use crate::{Diagnostic, TaskSet};

/// The size of the largest task file.
pub const MAX_BYTES: usize = 16 << 20;
#[doc(hidden)]
pub const MAX_CPUS: usize = 32;
const MAX_TASKS: usize = 20_000;
const MAX_ALARMS: usize = 64;
const MAX_SETPOINTS: usize = 256;
const MAX_RESERVED: usize = 16;
const MAX_SPARE_THREADS: usize = 64;
#[doc(hidden)]
pub const MAX_NAME_BYTES: usize = 64;

/// The built-in task files, each a name and its text.
pub const EXAMPLES: &[(&str, &str)] = &[
    ("paper", include_str!("../../../../config/paper.yaml")),
    ("rosace", include_str!("../../../../config/rosace.yaml")),
    ("arducopter", include_str!("../../../../config/arducopter.yaml")),
    ("stepper", include_str!("../../../../config/stepper.yaml")),
];

/// Reads the contents of a task file, in UTF-8 or UTF-16.
///
/// It opens no other file. `rtsched_host::read_task_file` also reads the one under `machine`.
pub fn parse(bytes: &[u8]) -> Result<TaskSet, Diagnostic> {
    let root = load(bytes, "task file")?;
    if root.is_null() {
        return Err(Diagnostic::new("the file is empty").at(1).help(format::SMALLEST_FILE));
    }
    resolve::task_set(de::read(&root)?, &root)
}

/// Reads the contents of a machine file.
#[doc(hidden)]
pub fn parse_machine(bytes: &[u8]) -> Result<MachineFile, Diagnostic> {
    machine::read(&load(bytes, "machine file")?)
}

fn load(bytes: &[u8], kind: &str) -> Result<tree::Node, Diagnostic> {
    if bytes.len() > MAX_BYTES {
        return Err(Diagnostic::new(format!("the file is larger than {} MiB", MAX_BYTES >> 20))
            .help(format!("check that this is the {kind}")));
    }
    let text = text::decode(bytes)?;
    let mut root = yaml::load(&text.text)?;
    root.drop_keys_starting(format::IGNORED_PREFIX);
    text.refuse_gaps(&root)?;
    Ok(root)
}

/// The task file's JSON Schema, for editors.
pub fn schema() -> serde_json::Value {
    let generator = schemars::generate::SchemaSettings::draft07().into_generator();
    generator.into_root_schema_for::<format::File>().to_value()
}

/// The user's text in quotes, cut short enough for a message.
#[doc(hidden)]
pub fn quoted(text: &str) -> String {
    match text.char_indices().nth(MAX_NAME_BYTES) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// Asks whether `word` is a slip for one of `known`, if one is near enough.
#[doc(hidden)]
pub fn suggestion<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<String> {
    if word.len() > MAX_NAME_BYTES {
        return None;
    }
    let word = word.to_lowercase();
    let distance = |name: &str| strsim::osa_distance(&word, &name.to_lowercase());
    let (edits, nearest) = known.into_iter().map(|name| (distance(name), name)).min()?;
    (edits <= word.chars().count().div_ceil(3)).then(|| format!("did you mean {nearest:?}?"))
}
