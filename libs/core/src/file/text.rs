//! Bytes as editors save them, to text with plain line ends.

use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};

use super::tree::Node;
use crate::diagnostic::{Diagnostic, quoted};

/// Stands for bytes that are not text in the file's encoding, which do no harm in a comment.
const UNKNOWN: &str = "\u{FFFD}";

pub(super) struct Text {
    pub text: String,
    /// Whether some of its bytes were not in its encoding.
    has_gaps: bool,
}

impl Text {
    /// Refuses a value under `node` that could not be decoded.
    pub fn refuse_gaps(&self, node: &Node) -> Result<(), Diagnostic> {
        if !self.has_gaps {
            return Ok(());
        }
        if let Some(text) = node.text().filter(|text| text.contains(UNKNOWN)) {
            let fault = node.fault(format!("cannot read {}: it is not UTF-8", quoted(text)));
            return Err(fault.help("save the file as UTF-8"));
        }
        let entries = node.entries().iter().flat_map(|(key, value)| [key, value]);
        node.items().iter().chain(entries).try_for_each(|inner| self.refuse_gaps(inner))
    }
}

/// A byte-order mark decides the encoding. Without one, YAML goes by where the zero byte of an ASCII
/// first character falls.
pub(super) fn decode(bytes: &[u8]) -> Result<Text, Diagnostic> {
    let unmarked = match bytes {
        [1..0x80, 0, ..] => UTF_16LE,
        [0, 1..0x80, ..] => UTF_16BE,
        _ => UTF_8,
    };
    let (mut text, encoding, has_gaps) = unmarked.decode(bytes);
    if has_gaps && encoding == UTF_8 {
        text = bytes.chunk_by(|a, b| a.is_ascii() == b.is_ascii()).map(run_of_mixed_text).collect();
    }
    let text = text.trim_start_matches('\u{FEFF}').replace("\r\n", "\n").replace('\r', "\n");
    match text.char_indices().find(|&(_, c)| c.is_control() && !matches!(c, '\n' | '\t')) {
        None => Ok(Text { text, has_gaps }),
        Some((at, c)) => Err(Diagnostic::new(format!("stray control character {c:?}"))
            .at(line_after(&text[..at]))
            .help("remove it, or check that this is the task file and is saved as UTF-8")),
    }
}

/// One file may have UTF-8 names beside legacy comments, so no one encoding can be guessed for it. A
/// run of bytes is judged whole, since a part of a legacy word can pass for UTF-8.
fn run_of_mixed_text(run: &[u8]) -> &str {
    match run {
        // Latin-1 and the Windows code pages agree on these.
        [0xB5] => "\u{B5}",
        [0xA0, 0xB5] => "\u{A0}\u{B5}",
        _ => str::from_utf8(run).unwrap_or(UNKNOWN),
    }
}

/// The line of the character that follows `before`.
pub(super) fn line_after(before: &str) -> usize {
    before.matches('\n').count() + 1
}
