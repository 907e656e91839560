//! Where each of the figures that `check` goes by came from.

use std::collections::BTreeMap;

use rtsched_core::model::{Figures, Origin};
use rtsched_core::printable;
use serde::Serialize;

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
enum Source {
    TaskFile,
    MachineFile,
    Default,
}

#[derive(Serialize)]
pub(super) struct Sources<'a> {
    /// The machine file, as the task file names it.
    file: Option<String>,
    measured: Option<&'a str>,
    /// By key.
    from: BTreeMap<&'static str, Source>,
}

impl<'a> Sources<'a> {
    pub fn new(Origin { given, path, file, .. }: &'a Origin) -> Self {
        let source = |((key, given), (_, in_file))| match (given, in_file) {
            (Some(_), _) => (key, Source::TaskFile),
            (None, Some(_)) => (key, Source::MachineFile),
            (None, None) => (key, Source::Default),
        };
        Self {
            file: path.as_ref().map(|(path, _)| path.display().to_string()),
            measured: file.measured.as_deref(),
            from: given.keys().into_iter().zip(file.figures.keys()).map(source).collect(),
        }
    }

    /// A line for each source.
    pub fn describe(&self) -> Vec<String> {
        let keys = |source| {
            let keys = Figures::default().keys().map(|(key, _)| key).into_iter();
            keys.filter(|key| self.from[key] == source).collect::<Vec<_>>().join(", ")
        };
        let mut lines = Vec::new();
        if let Some(file) = &self.file {
            let keys = Some(keys(Source::MachineFile)).filter(|keys| !keys.is_empty());
            lines.push(format!(
                "from {}: {}",
                printable(file),
                keys.as_deref().unwrap_or("nothing")
            ));
            lines.extend(self.measured.map(|how| format!("measured {}", printable(how))));
        }
        let given = keys(Source::TaskFile);
        lines.extend((!given.is_empty()).then(|| format!("from the task file: {given}")));
        let which = if lines.is_empty() { "the defaults" } else { "the rest are defaults" };
        if self.from["job-overhead"] == Source::Default {
            lines.push(format!(
                "{which}, for a slow board; `rtsched-ctl doctor --save` measures yours"
            ));
        } else if !keys(Source::Default).is_empty() {
            lines.push(which.into());
        }
        lines
    }
}
