//! A value that clients write and tasks read, and which writes it takes.

use std::collections::{BTreeMap, HashSet};

use serde_json::Value;

use super::fields::{Field, Type};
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
    /// Write 0, which is made at the first release.
    pub initial: Vec<u8>,
    /// The least and the greatest value, by the place of a field and perhaps one of its items.
    pub limits: BTreeMap<(usize, Option<usize>), [Number; 2]>,
    /// When its writes go stale.
    pub expiry: Expiry,
    /// Its line in the file, from 1.
    pub line: usize,
}

/// When a signal's value goes stale.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Expiry {
    /// How long after it is written, if ever.
    pub after: Option<Nanos>,
    /// Whether write 0 is only zeros that nobody has given, and so was never fresh.
    pub starts_stale: bool,
}

impl Expiry {
    /// The first release that reads the write of this `number`, made `at` that instant, as stale.
    #[inline]
    pub fn of(self, (number, at): (u64, Instant)) -> Instant {
        match self.after {
            _ if self.starts_stale && number == 0 => Instant::START,
            Some(after) => at + after,
            None => Instant::NEVER,
        }
    }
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
    /// Its sender may have given up.
    #[error("the daemon came to the write after its sender had given up; send a new one")]
    TooLate,
}

impl Setpoint {
    /// The most bytes in one.
    pub const MAX_SIZE: usize = 4 << 10;

    /// Those of one `item` of the field at this `place`: its own, or else the whole field's, or else its type's.
    fn limits_of(&self, place: usize, item: usize) -> [Number; 2] {
        let given = self.limits.get(&(place, Some(item))).or(self.limits.get(&(place, None)));
        given.copied().unwrap_or(self.fields.fields()[place].scalar.range())
    }

    /// The first field of `value` with an item that is outside its limits, with that item and those.
    pub fn first_outside_limits(&self, value: &[u8]) -> Option<(&Field, usize, [Number; 2])> {
        self.fields.fields().iter().enumerate().find_map(|(place, field)| {
            field.numbers(value).enumerate().find_map(|(item, number)| {
                let [least, most] = self.limits_of(place, item);
                (!(least..=most).contains(&number)).then_some((field, item, [least, most]))
            })
        })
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
                let [least, most] = self.limits_of(place, item);
                if !(least..=most).contains(&number) {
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
