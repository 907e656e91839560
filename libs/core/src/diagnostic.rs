//! An error that names the place, the cause and the way out.

use std::fmt::Write;

/// The most of the user's text that a message repeats. Any name fits.
const LONGEST_WORD: usize = 64;

/// Something wrong with a task file, or with what it describes.
#[derive(Clone, Debug, Default, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Diagnostic {
    /// The place: a line of the file, from 1.
    pub line: Option<usize>,
    /// The cause.
    pub message: String,
    /// More about the cause.
    pub notes: Vec<String>,
    /// The way out.
    pub help: Option<String>,
}

impl Diagnostic {
    /// A diagnostic with no place yet.
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), ..Self::default() }
    }

    /// Sets the line. Line 0 means none.
    #[must_use]
    pub fn at(mut self, line: usize) -> Self {
        self.line = (line > 0).then_some(line);
        self
    }

    /// Adds a note.
    #[must_use]
    pub fn note(mut self, note: impl Into<String>) -> Self {
        self.notes.push(note.into());
        self
    }

    /// Sets the way out.
    #[must_use]
    pub fn help(mut self, help: impl Into<String>) -> Self {
        self.help = Some(help.into());
        self
    }

    /// The lines to print about `file`, with no final newline and nothing that a terminal obeys.
    pub fn render(&self, file: &str) -> String {
        let line = self.line.map(|line| format!(":{line}")).unwrap_or_default();
        let mut text = format!("error: {}{line}: {}", printable(file), printable(&self.message));
        let help = self.help.iter().map(|help| format!("help: {help}"));
        for more in self.notes.iter().cloned().chain(help) {
            let _ = write!(text, "\n  {}", printable(&more));
        }
        text
    }
}

/// `text` with its control and direction-changing characters escaped, safe for a terminal or a log.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
            safe.extend(c.escape_default());
        } else {
            safe.push(c);
        }
    }
    safe
}

/// The user's text in quotes, cut short enough for a message.
pub fn quoted(text: &str) -> String {
    match text.char_indices().nth(LONGEST_WORD) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// Asks whether `word` is a slip for one of `known`, if one is near enough.
pub fn suggestion<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<String> {
    if word.len() > LONGEST_WORD {
        return None;
    }
    let word = word.to_lowercase();
    let distance = |name: &str| strsim::osa_distance(&word, &name.to_lowercase());
    let (edits, nearest) = known.into_iter().map(|name| (distance(name), name)).min()?;
    (edits <= word.chars().count().div_ceil(3)).then(|| format!("did you mean {nearest:?}?"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_diagnostic_names_place_cause_and_way_out_as_plain_text() {
        let diagnostic = Diagnostic::new("bad \x1b[2J name").at(3).note("why").help("mend it");
        assert_eq!(
            diagnostic.render("a.yaml"),
            "error: a.yaml:3: bad \\u{1b}[2J name\n  why\n  help: mend it"
        );
    }
}
