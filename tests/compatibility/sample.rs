//! What a release answered, and whether today's answer is like it.

use serde::Deserialize;
use serde_json::Value;

/// Says what differs.
pub type Check = Result<(), String>;

/// One line of a `.jsonl` file in `released`. It has either `run` or `send`.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Sample {
    /// A command line, and its exit status.
    pub run: Option<String>,
    pub status: Option<i32>,
    /// The file that has its answer, if standard output does not.
    pub read: Option<String>,
    /// A request, and its socket if that is not the main one.
    pub send: Option<Value>,
    pub to: Option<String>,
    /// The answer depends on timing, so it need only come right once.
    pub eventually: bool,
    values: Option<Value>,
    types: Option<Value>,
    /// Passages of an answer that is not JSON.
    text: Vec<String>,
}

impl Sample {
    pub fn check(&self, answer: &str) -> Check {
        for (sample, likeness) in [(&self.values, Likeness::Values), (&self.types, Likeness::Types)]
        {
            if let Some(sample) = sample {
                let found = serde_json::from_str(answer).map_err(|error| error.to_string())?;
                compare(&found, sample, likeness, "")?;
            }
        }
        match self.text.iter().find(|passage| !answer.contains(*passage)) {
            Some(passage) => Err(format!("{passage:?} is gone")),
            None => Ok(()),
        }
    }
}

/// How closely today's JSON must follow a sample. It may always have more fields.
#[derive(Clone, Copy, PartialEq)]
pub enum Likeness {
    Values,
    /// The same kinds of value. Either may be `null`, and a list is judged by its first item.
    Types,
}

/// `found` must have every field of `sample`. A complaint starts with `place`.
pub fn compare(found: &Value, sample: &Value, likeness: Likeness, place: &str) -> Check {
    let inside = |found: Option<&Value>, sample, place: String| {
        compare(found.ok_or_else(|| format!("{place} is gone"))?, sample, likeness, &place)
    };
    let kind = |value: &Value| (std::mem::discriminant(value), value.is_f64());
    let is_like = match (found, sample) {
        (Value::Object(found), Value::Object(sample)) => {
            for (key, sample) in sample {
                inside(found.get(key), sample, format!("{place}.{key}"))?;
            }
            true
        }
        (Value::Array(found), Value::Array(sample)) => {
            let judged = if likeness == Likeness::Values { usize::MAX } else { 1 };
            for (index, sample) in sample.iter().enumerate().take(judged) {
                inside(found.get(index), sample, format!("{place}[{index}]"))?;
            }
            true
        }
        _ if likeness == Likeness::Values => found == sample,
        _ => found.is_null() || sample.is_null() || kind(found) == kind(sample),
    };
    if is_like { Ok(()) } else { Err(format!("{place} is {found}, and was like {sample}")) }
}
