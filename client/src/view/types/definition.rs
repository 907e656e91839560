//! A type as the writer of each language is given it.

use rtsched_core::signal::{Field, Identifier, Stamp, Type};

pub(super) const NOTICE: &str =
    "Written by `rtsched-ctl types`. Change the task file, and run that again.";

pub(super) const OF_STAMPS: &str =
    "By these, rtschedd refuses code that was built from other types than its task file has.";

pub(super) struct Definition<'a> {
    pub name: Identifier,
    /// A sentence.
    pub about: String,
    pub fields: &'a Type,
    pub stamp: Stamp,
}

/// The name of a `field`, with an underscore after it if it is one of the `reserved` words. No other ends so.
pub(super) fn escaped(field: &Field, reserved: &str) -> String {
    let is_reserved = reserved.split_whitespace().any(|word| word == field.name);
    format!("{}{}", field.name, if is_reserved { "_" } else { "" })
}
