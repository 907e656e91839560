//! Letters with accents, which Unicode can write in two ways.

use std::borrow::Cow;

use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

/// `name` with any accents that follow their letters joined to them, as most systems write it.
pub fn composed(name: &str) -> Cow<'_, str> {
    if name.contains(is_accent) { name.nfc().collect::<String>().into() } else { name.into() }
}

pub(super) fn is_accent(c: char) -> bool {
    is_combining_mark(c) && !c.is_alphanumeric()
}
