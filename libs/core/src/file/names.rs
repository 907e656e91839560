//! The names of tasks, alarms and setpoints.

use std::collections::HashMap;

use super::accents::is_accent;
use super::format::{File, Name};
use super::limits::MAX_NAME_BYTES;
use super::tree::Node;
use super::values::Result;
use crate::diagnostic::{Diagnostic, quoted, suggestion};

/// What a name stands for, with its place among its kind.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Named {
    Task(usize),
    Alarm(usize),
    Setpoint(usize),
}

/// Every name in the file.
pub(super) struct Names<'a>(HashMap<&'a str, (Named, &'a Node)>);

impl<'a> Names<'a> {
    pub fn new(file: &'a File, root: &'a Node) -> Result<Self> {
        let list = |key, kind: fn(usize) -> Named| (0..).map(kind).zip(root.key(key).items());
        let tasks = file.tasks.iter().map(|it| &it.name).zip(list("tasks", Named::Task));
        let alarms = file.alarms.iter().map(|it| &it.name).zip(list("alarms", Named::Alarm));
        let setpoints =
            file.setpoints.iter().map(|it| &it.name).zip(list("setpoints", Named::Setpoint));
        let (mut all, mut places) =
            (Vec::from_iter(setpoints.chain(tasks).chain(alarms)), HashMap::new());
        all.sort_by_key(|(_, (_, at))| at.line);
        for (Name(name), (named, at)) in all {
            check_name(name, at.key("name"))?;
            if let Some((_, first)) = places.insert(name.as_str(), (named, at)) {
                // A merged name stands on its anchor's line, which is not where the repeat is.
                return Err(Diagnostic::new(format!("the name {name:?} is used twice"))
                    .at(at.line.max(at.key("name").line))
                    .note(format!("it is first used on line {}", first.key("name").line))
                    .help("give each task, alarm and setpoint a name of its own"));
            }
        }
        Ok(Self(places))
    }

    /// What the input `name` stands for.
    pub fn input(&self, name: &str, at: &Node) -> Result<Named> {
        self.0.get(name).map(|&(named, _)| named).ok_or_else(|| {
            let readable =
                self.0.iter().filter(|(_, (named, _))| !matches!(named, Named::Alarm(_)));
            at.fault(format!("unknown input {}", quoted(name))).help(
                suggestion(name, readable.map(|(&name, _)| name)).unwrap_or_else(|| {
                    "list only the names of tasks and setpoints in this file".into()
                }),
            )
        })
    }
}

/// Names go into thread names, logs, terminals, SVG, DOT and metrics, so none may need escaping.
fn check_name(name: &str, at: &Node) -> Result<()> {
    let is_allowed =
        |at, c: char| c.is_alphanumeric() || "_-./:".contains(c) || at > 0 && is_accent(c);
    let cause = match name.char_indices().find(|&(at, c)| !is_allowed(at, c)) {
        Some((_, c)) => format!("contains {c:?}"),
        None if name.is_empty() => "is empty".into(),
        None if name.starts_with('-') => "starts like a command-line option".into(),
        None if name.len() > MAX_NAME_BYTES => "is too long".into(),
        None => return Ok(()),
    };
    Err(at
        .fault(format!("the name {} {cause}", quoted(name)))
        .help(format!("use letters, digits and _ - . / : only, up to {MAX_NAME_BYTES} bytes")))
}
