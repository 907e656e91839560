//! Programs that were written against release 0.1.0 keep working.
//!
//! These tests and the files in `released` stand for those programs. A failure means that a user's
//! program would break: mend the product, and change nothing here except to add a later release.

mod messages;
mod programs;

use serde_json::Value;

/// The objects, one a line, of a file in `released`.
fn samples(text: &str) -> impl Iterator<Item = Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap())
}

/// How closely today's JSON must follow a sample. It may always have more fields.
#[derive(Clone, Copy, PartialEq)]
enum Likeness {
    Values,
    /// The same kinds of value. Either may be `null`, and a list is judged by its first item.
    Types,
}

/// Panics unless `found` has every field of `sample`. The message starts with `place`.
fn assert_like(found: &Value, sample: &Value, likeness: Likeness, place: &str) {
    match (found, sample) {
        (Value::Object(found), Value::Object(sample)) => {
            for (key, sample) in sample {
                let place = format!("{place}.{key}");
                let found = found.get(key).unwrap_or_else(|| panic!("{place} is gone"));
                assert_like(found, sample, likeness, &place);
            }
        }
        (Value::Array(found), Value::Array(sample)) => {
            let judged = if likeness == Likeness::Values { usize::MAX } else { 1 };
            for (index, sample) in sample.iter().enumerate().take(judged) {
                let place = format!("{place}[{index}]");
                let found = found.get(index).unwrap_or_else(|| panic!("{place} is gone"));
                assert_like(found, sample, likeness, &place);
            }
        }
        _ if likeness == Likeness::Values => assert_eq!(found, sample, "{place}"),
        (Value::Null, _) | (_, Value::Null) => {}
        _ => {
            let kind = |value: &Value| (std::mem::discriminant(value), value.is_f64());
            assert!(kind(found) == kind(sample), "{place} is {found}, and was like {sample}");
        }
    }
}
