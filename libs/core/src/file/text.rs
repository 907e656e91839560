//! Bytes as editors save them, to text with plain line ends.

use super::tree::Node;
use crate::Diagnostic;

/// Stands for bytes of some legacy code page, which do no harm in a comment.
const UNKNOWN: char = char::REPLACEMENT_CHARACTER;

pub(super) struct Text {
    pub text: String,
    /// Whether some of it is [`UNKNOWN`].
    has_gaps: bool,
}

impl Text {
    /// Refuses a value under `node` that could not be decoded.
    pub fn refuse_gaps(&self, node: &Node) -> Result<(), Diagnostic> {
        if !self.has_gaps {
            return Ok(());
        }
        if let Some(text) = node.text().filter(|text| text.contains(UNKNOWN)) {
            let fault = node.fault(format!("cannot read {}: it is not UTF-8", super::quoted(text)));
            return Err(fault.help(SAVE));
        }
        let entries = node.entries().iter().flat_map(|(key, value)| [key, value]);
        node.items().iter().chain(entries).try_for_each(|inner| self.refuse_gaps(inner))
    }
}

const SAVE: &str = "save the file as UTF-8";

/// Decodes UTF-8 or UTF-16, told apart as YAML says: by the byte-order mark, or else by where the
/// zero byte of an ASCII first character falls.
pub(super) fn decode(bytes: &[u8]) -> Result<Text, Diagnostic> {
    let mut has_gaps = false;
    let text = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => Err(unreadable("", "UTF-32 text")),
        [0xFF, 0xFE, ..] | [1..0x80, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, 1..0x80, ..] => utf16(bytes, u16::from_be_bytes),
        _ => Ok(utf8(bytes, &mut has_gaps)),
    }?;
    let text = plain_line_ends(text.trim_start_matches('\u{FEFF}'));
    match text.char_indices().find(|&(_, c)| c.is_control() && !matches!(c, '\n' | '\t')) {
        None => Ok(Text { text, has_gaps }),
        Some((at, c)) => Err(Diagnostic::new(format!("stray control character {c:?}"))
            .at(line_after(&text[..at]))
            .help("remove it, or check that this is the task file")),
    }
}

/// A run of bytes is judged whole, since a part of a legacy word can pass for UTF-8.
fn utf8(bytes: &[u8], has_gaps: &mut bool) -> String {
    let mut text = String::with_capacity(bytes.len());
    for run in bytes.chunk_by(|a, b| a.is_ascii() == b.is_ascii()) {
        match (str::from_utf8(run), run) {
            (Ok(valid), _) => text += valid,
            // Latin-1 and the Windows code pages agree on these.
            (_, [0xB5]) => text.push('\u{B5}'),
            (_, [0xA0, 0xB5]) => text += "\u{A0}\u{B5}",
            _ => {
                text.push(UNKNOWN);
                *has_gaps = true;
            }
        }
    }
    text
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Diagnostic> {
    let (pairs, odd_byte) = bytes.as_chunks();
    let mut text = String::new();
    for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(decoded.map_err(|_| unreadable(&text, "broken UTF-16"))?);
    }
    if odd_byte.is_empty() { Ok(text) } else { Err(unreadable(&text, "broken UTF-16")) }
}

fn unreadable(before: &str, what: &str) -> Diagnostic {
    Diagnostic::new(format!("cannot read {what}"))
        .at(line_after(&plain_line_ends(before)))
        .help(SAVE)
}

fn plain_line_ends(text: &str) -> String {
    text.replace("\r\n", "\n").replace('\r', "\n")
}

/// The line of the character that follows `before`.
pub(super) fn line_after(before: &str) -> usize {
    before.matches('\n').count() + 1
}
