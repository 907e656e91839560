//! A task file's types as code. Of the file's text only names get into it, and those have no character
//! that could end a comment.

mod c;
mod python;
mod rust;

use rtsched_core::TaskSet;
use rtsched_core::signal::{Field, Identifier, Identifiers, Type};

const NOTICE: &str = "Written by `rtsched-ctl types`. Change the task file, and run that again.";

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Language {
    C,
    Rust,
    Python,
}

struct Definition<'a> {
    name: Identifier,
    /// A sentence.
    about: String,
    fields: &'a Type,
}

/// `None` if nothing has a type.
pub(crate) fn render(set: &TaskSet, language: Language) -> Option<String> {
    let setpoints =
        set.setpoints.iter().map(|it| (&it.name, "setpoint", "The setpoint", &it.fields));
    let outputs = set
        .tasks
        .iter()
        .filter_map(|it| Some((&it.name, "output", "The output of", it.output.as_ref()?)));
    let mut names = Identifiers::default();
    let define = |(name, kind, about, fields)| Definition {
        name: names.make(&format!("{name} {kind}")),
        about: format!("{about} `{name}`."),
        fields,
    };
    let all = Vec::from_iter(setpoints.chain(outputs).map(define));
    let render = match language {
        Language::C => c::render,
        Language::Rust => rust::render,
        Language::Python => python::render,
    };
    (!all.is_empty()).then(|| render(&all))
}

/// The name of a `field`, with an underscore after it if it is one of the `reserved` words. No other ends so.
fn escaped(field: &Field, reserved: &str) -> String {
    let is_reserved = reserved.split_whitespace().any(|word| word == field.name);
    format!("{}{}", field.name, if is_reserved { "_" } else { "" })
}
