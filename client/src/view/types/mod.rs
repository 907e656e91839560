//! A task file's types as code. Of the file's text only names get into it, and those have no character
//! that could end a comment.

mod c;
mod definition;
mod python;
mod rust;

use std::collections::HashMap;

use definition::Definition;
use rtsched_core::signal::{Identifier, Stamp};
use rtsched_core::{Diagnostic, TaskSet};

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Language {
    C,
    Rust,
    Python,
}

pub(crate) fn render(set: &TaskSet, language: Language) -> Result<String, Diagnostic> {
    let setpoints =
        set.setpoints.iter().map(|it| (&it.name, it.line, "setpoint", "The setpoint", &it.fields));
    let outputs = set
        .tasks
        .iter()
        .filter_map(|it| Some((&it.name, it.line, "output", "The output of", it.output.as_ref()?)));
    let (mut all, mut taken) = (Vec::new(), HashMap::new());
    for (written, line, kind, about, fields) in setpoints.chain(outputs) {
        let name = Identifier::new(&format!("{written} {kind}"));
        if let Some(other) = taken.insert(name.camel_case(), written) {
            let cause = format!("{other:?} and {written:?} would both be {}", name.camel_case());
            return Err(Diagnostic::new(cause).at(line).help("rename one of them"));
        }
        all.push(Definition {
            name,
            about: format!("{about} `{written}`."),
            fields,
            stamp: Stamp::new(written, fields),
        });
    }
    if all.is_empty() {
        let help = "give a task an `output`, such as {force: f64}, or add `setpoints`";
        return Err(Diagnostic::new("nothing in it has a type").help(help));
    }
    let render = match language {
        Language::C => c::render,
        Language::Rust => rust::render,
        Language::Python => python::render,
    };
    Ok(render(&all))
}
