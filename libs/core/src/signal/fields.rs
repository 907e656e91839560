//! A signal's fields, and where each lies in a value.

use std::fmt;

use serde::ser::SerializeMap;
use serde::{Deserialize, Serialize, Serializer};

use super::scalar::{Number, Scalar};
use crate::diagnostic::{quoted, suggestion};

/// The most bytes in an output that clients can read, which every step copies for them.
pub const MAX_WATCHED: usize = 64 << 10;
/// The most bytes in a type. It is the limit on any output.
pub const MAX_SIZE: usize = 16 << 20;
pub(crate) const MAX_FIELDS: usize = 1024;

/// A named number, or an array of them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Field {
    /// Its name.
    pub name: String,
    /// Its type, or that of its items.
    #[serde(rename = "type")]
    pub scalar: Scalar,
    /// How many items it has, if it is an array.
    pub count: Option<usize>,
    /// Where it starts, in bytes.
    pub offset: usize,
}

impl Field {
    /// One that has no place yet.
    pub fn new(name: &str, scalar: Scalar, count: Option<usize>) -> Self {
        Self { name: name.into(), scalar, count, offset: 0 }
    }

    /// How many numbers it holds.
    pub fn items(&self) -> usize {
        self.count.unwrap_or(1)
    }

    /// Where it lies in a value.
    pub fn span(&self) -> std::ops::Range<usize> {
        self.offset..self.offset + self.items() * self.scalar.size()
    }

    /// Its numbers in this `value` of its type.
    pub fn numbers(&self, value: &[u8]) -> impl Iterator<Item = Number> {
        value[self.span()].chunks(self.scalar.size()).map(|bytes| self.scalar.read(bytes))
    }

    /// The name of one of its items.
    pub fn label(&self, item: usize) -> String {
        self.count.map_or_else(|| self.name.clone(), |_| format!("{}[{item}]", self.name))
    }
}

/// As a task file writes it.
impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.count {
            Some(count) => write!(f, "{}: [{}; {count}]", self.name, self.scalar.name()),
            None => write!(f, "{}: {}", self.name, self.scalar.name()),
        }
    }
}

/// A flat list of fields, laid out as C would.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Vec<Field>", into = "Vec<Field>")]
pub struct Type {
    fields: Vec<Field>,
    size: usize,
}

/// Gives the fields their places.
impl TryFrom<Vec<Field>> for Type {
    type Error = String;

    fn try_from(mut fields: Vec<Field>) -> Result<Self, String> {
        let mut end = 0_usize;
        for field in &mut fields {
            field.offset = end.next_multiple_of(field.scalar.size());
            end = field.offset.saturating_add(field.items().saturating_mul(field.scalar.size()));
            if end > MAX_SIZE {
                return Err(format!("is larger than {} MiB", MAX_SIZE >> 20));
            }
        }
        let alignment = fields.iter().map(|field| field.scalar.size()).max().unwrap_or(1);
        Ok(Self { fields, size: end.next_multiple_of(alignment) })
    }
}

impl From<Type> for Vec<Field> {
    fn from(of: Type) -> Self {
        of.fields
    }
}

impl Type {
    /// In the order of their offsets.
    pub fn fields(&self) -> &[Field] {
        &self.fields
    }

    /// In bytes, with any padding at its end.
    pub fn size(&self) -> usize {
        self.size
    }

    /// The place of the field that `path` names, and the item if it is like `joints[2]` or `joints.2`.
    pub fn select(&self, path: &str) -> Result<(usize, Option<usize>), String> {
        let split = path.strip_suffix(']').and_then(|path| path.split_once('['));
        let (name, item) =
            split.or(path.split_once('.')).map_or((path, None), |(a, b)| (a, Some(b)));
        let Some(place) = self.fields.iter().position(|field| field.name == name) else {
            let names = || self.fields.iter().map(|field| field.name.as_str());
            let all = || format!("it has {}", Vec::from_iter(names().take(20)).join(", "));
            let help = suggestion(name, names()).unwrap_or_else(all);
            return Err(format!("has no field {}; {help}", quoted(name)));
        };
        let count = self.fields[place].count;
        match (item.map(|item| item.parse().ok().filter(|&item| Some(item) < count)), count) {
            (Some(None), Some(count)) => Err(format!(
                "has no {}; the items of {name} are 0 to {}",
                quoted(path),
                count.max(1) - 1
            )),
            (Some(None), None) => Err(format!("has no {}; {name} is not an array", quoted(path))),
            (item, _) => Ok((place, item.flatten())),
        }
    }

    /// The `value` as a map, in the order of the fields.
    pub fn view<'a>(&'a self, value: &'a [u8]) -> impl Serialize + 'a {
        View(self, value)
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{{{}}}", Vec::from_iter(self.fields.iter().map(Field::to_string)).join(", "))
    }
}

struct View<'a, T>(&'a T, &'a [u8]);

impl Serialize for View<'_, Type> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(Some(self.0.fields.len()))?;
        for field in &self.0.fields {
            map.serialize_entry(&field.name, &View(field, self.1))?;
        }
        map.end()
    }
}

impl Serialize for View<'_, Field> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0.count {
            Some(_) => serializer.collect_seq(self.0.numbers(self.1)),
            None => self.0.scalar.read(&self.1[self.0.offset..]).serialize(serializer),
        }
    }
}
