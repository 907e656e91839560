//! Bytes as editors save them, to text with plain line ends.

use crate::Diagnostic;

/// Decodes UTF-8 or UTF-16, told apart as YAML says: by the byte-order mark, or else by where the
/// zero byte of an ASCII first character falls.
pub(super) fn decode(bytes: &[u8]) -> Result<String, Diagnostic> {
    let text = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => Err(unreadable("", "UTF-32 text")),
        [0xFF, 0xFE, ..] | [1..0x80, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, 1..0x80, ..] => utf16(bytes, u16::from_be_bytes),
        _ => utf8(bytes),
    }?;
    let text = plain_line_ends(text.trim_start_matches('\u{FEFF}'));
    match text.char_indices().find(|&(_, c)| c.is_control() && !matches!(c, '\n' | '\t')) {
        None => Ok(text),
        Some((at, c)) => Err(Diagnostic::new(format!("stray control character {c:?}"))
            .at(line_after(&text[..at]))
            .help("remove it, or check that this is the task file")),
    }
}

fn utf8(bytes: &[u8]) -> Result<String, Diagnostic> {
    let Some(chunk) = bytes.utf8_chunks().next() else { return Ok(String::new()) };
    match chunk.invalid().first() {
        None => Ok(chunk.valid().to_owned()),
        Some(byte) => Err(unreadable(chunk.valid(), &format!("byte {byte:#04x}: it is not UTF-8"))),
    }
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
        .help("save the file as UTF-8")
}

fn plain_line_ends(text: &str) -> String {
    text.replace("\r\n", "\n").replace('\r', "\n")
}

/// The line of the character that follows `before`.
pub(super) fn line_after(before: &str) -> usize {
    before.matches('\n').count() + 1
}
