//! A value that clients write and tasks read, and which writes it takes.

use std::collections::HashSet;

use serde_json::Value;

use super::fields::Type;
use super::scalar::Number;
use crate::diagnostic::quoted;
use crate::{Instant, Nanos};

/// A value that clients write and tasks read.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Setpoint {
    /// Its name.
    pub name: String,
    /// Its type.
    pub fields: Type,
    /// It counts as written at the first release.
    pub initial: Vec<u8>,
    /// For each field, the least and the greatest that it or its items may be.
    pub limits: Vec<Option<[Number; 2]>>,
    /// How long after a write it reads as stale, if ever.
    pub expires: Option<Nanos>,
    /// Its line in the file, from 1.
    pub line: usize,
}

/// A field or an item of one, and its new value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change(pub String, pub Value);

impl std::str::FromStr for Change {
    type Err = String;

    /// Reads `speed=0.5`, `joints[2]=1`, or `joints=1,2,3` with or without brackets.
    fn from_str(text: &str) -> Result<Self, String> {
        let (path, text) = text.split_once('=').ok_or("write FIELD=VALUE, such as speed=0.5")?;
        let one = |text: &str| Value::from(text.trim());
        let list = text.trim().strip_prefix('[').and_then(|text| text.strip_suffix(']'));
        let value = match list.or(Some(text).filter(|text| text.contains(','))) {
            Some(list) => list.split(',').map(one).collect(),
            None => one(text),
        };
        Ok(Self(path.trim().into(), value))
    }
}

/// Why a write changes nothing.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    /// It does not match the fields or their types.
    #[error("{0}")]
    Invalid(String),
    /// A number is outside its field's limits.
    #[error("{0}")]
    OutOfLimits(String),
}

impl Setpoint {
    /// The most bytes in one.
    pub const MAX_SIZE: usize = 4 << 10;

    /// The first release that reads a write made `at` that instant as stale.
    pub fn expiry(&self, at: Instant) -> Instant {
        self.expires.map_or(Instant::NEVER, |expires| at + expires)
    }

    /// The `present` value with all the `changes`.
    pub fn changed(&self, present: &[u8], changes: &[Change]) -> Result<Vec<u8>, Refusal> {
        let (mut value, mut written) = (present.to_vec(), HashSet::new());
        for Change(path, given) in changes {
            let invalid = |cause: String| Refusal::Invalid(format!("{:?} {cause}", self.name));
            let (place, item) = self.fields.select(path).map_err(invalid)?;
            let field = &self.fields.fields()[place];
            let count = if item.is_some() { 1 } else { field.items() };
            let items = given.as_array().map_or(std::slice::from_ref(given), Vec::as_slice);
            if items.len() != count {
                let wanted =
                    if count == 1 { "one value".into() } else { format!("{count} values") };
                return Err(invalid(format!("takes {wanted} for {path}, and got {}", items.len())));
            }
            for (item, given) in (item.unwrap_or(0)..).zip(items) {
                let label = || format!("{}.{}", self.name, field.label(item));
                let text = given.as_str().map_or_else(|| given.to_string(), Into::into);
                let number = field.scalar.parse(&text).map_err(|cause| {
                    Refusal::Invalid(format!("{} for {} {cause}", quoted(&text), label()))
                })?;
                if let Some([least, most]) =
                    self.limits[place].filter(|[a, b]| number < *a || number > *b)
                {
                    let cause = format!("is outside its limits, {least} to {most}");
                    return Err(Refusal::OutOfLimits(format!("{number} for {} {cause}", label())));
                }
                if !written.insert((place, item)) {
                    return Err(Refusal::Invalid(format!("{} is given twice", label())));
                }
                field.scalar.write(number, &mut value[field.offset + item * field.scalar.size()..]);
            }
        }
        Ok(value)
    }
}
