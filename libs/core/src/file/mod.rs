//! The task file: from bytes to a [`TaskSet`], or to a [`Diagnostic`] that names the line.
//!
//! The bytes become text (`text`), the text a tree that knows its lines (`yaml`, `tree`), the tree
//! the file's own types (`de`, `format`), and those a task set (`resolve` and the rest).

mod accents;
mod body;
mod cpus;
mod de;
mod deadlines;
mod decimals;
mod format;
mod inputs;
mod limits;
mod machine;
mod names;
mod periods;
mod quantity;
mod resolve;
mod signals;
mod text;
mod traffic;
mod tree;
mod values;
mod yaml;

pub use accents::composed;
pub use limits::MAX_BYTES;
pub use machine::write_machine;
pub use quantity::{QuantityError, parse_duration};

pub use crate::diagnostic::{quoted, suggestion};
use crate::model::MachineFile;
use crate::{Diagnostic, TaskSet};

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
