//! Text to a [`Node`] tree. This is the only module that knows `serde_yaml`.
//!
//! That crate reports no positions, but it lends each simple string as a slice of the input, whose
//! address gives the line. It also turns `0.10` into a number unless asked for a string, which is
//! safe to ask only once the shape is known: so a second pass spells out what the first could not.

use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

use super::limits::MAX_BYTES;
use super::text::line_after;
use super::tree::{Node, Value};
use crate::Diagnostic;

const MAX_DEPTH: usize = 32;
/// With every alias expanded.
const MAX_VALUES: usize = 2_000_000;

pub(super) fn load(text: &str) -> Result<Node, Diagnostic> {
    refuse_excess(text)?;
    let mut reader = Reader::new(text);
    let mut documents = serde_yaml::Deserializer::from_str(text);
    let mut root = Node { line: 1, value: Value::Null(String::new()) };
    if let Some(first) = documents.next() {
        root = (&mut reader).deserialize(first).map_err(|error| reader.explain(&error))?;
    }
    let respell = reader.unspelled;
    for extra in documents {
        let extra = (&mut reader).deserialize(extra).map_err(|error| reader.explain(&error))?;
        if !extra.is_null() {
            return Err(extra.fault("a second YAML document").help("remove the \"---\" above it"));
        }
    }
    if respell
        && !root.is_null()
        && let Some(first) = serde_yaml::Deserializer::from_str(text).next()
    {
        let speller = Speller { node: &mut root, reader: &mut reader };
        speller.deserialize(first).map_err(|error| reader.explain(&error))?;
    }
    root.merge()?;
    Ok(root)
}

/// A rough look ahead. The scanner takes time quadratic in the depth of brackets, and stores every
/// value before any visitor can object.
fn refuse_excess(text: &str) -> Result<(), Diagnostic> {
    let (mut depth, mut separators, mut at_value) = (0, 0, true);
    let mut bytes = text.bytes().enumerate();
    while let Some((at, byte)) = bytes.next() {
        match byte {
            b'[' | b'{' if at_value || depth > 0 => depth += 1,
            b']' | b'}' if depth > 0 => depth -= 1,
            b'"' | b'\'' if at_value => _ = bytes.find(|&(_, b)| b == byte || b == b'\n'),
            b'#' if at_value => _ = bytes.find(|&(_, b)| b == b'\n'),
            b',' | b'-' | b':' => separators += 1,
            _ => {}
        }
        if separators > MAX_VALUES {
            return Err(too_large().at(line_after(&text[..at])));
        }
        if depth > MAX_DEPTH {
            return Err(too_deep().at(line_after(&text[..at])));
        }
        at_value = b" \t\n#".contains(&byte) || (depth > 0 && b"[{,:".contains(&byte));
    }
    Ok(())
}

fn too_deep() -> Diagnostic {
    Diagnostic::new(format!("lists and maps nest more than {MAX_DEPTH} deep"))
        .help("look for an unclosed bracket, or an alias inside its own anchor")
}

/// The first pass, which builds the tree.
struct Reader<'a> {
    text: &'a str,
    line_starts: Vec<usize>,
    /// The line of the latest string lent, which stands in for values that have no address.
    line: usize,
    depth: usize,
    values: usize,
    bytes: usize,
    /// Whether some scalar came as a number, a boolean or a null, and so without its text.
    unspelled: bool,
    /// Why this reader stopped the parser, if it did.
    refusal: Option<Diagnostic>,
}

impl<'a> Reader<'a> {
    fn new(text: &'a str) -> Self {
        let later_lines = text.match_indices('\n').map(|(at, _)| at + 1);
        Self {
            text,
            line_starts: std::iter::once(0).chain(later_lines).collect(),
            line: 1,
            depth: 0,
            values: 0,
            bytes: 0,
            unspelled: false,
            refusal: None,
        }
    }

    fn move_to(&mut self, slice: &str) {
        let offset = slice.as_ptr().addr().wrapping_sub(self.text.as_ptr().addr());
        if offset < self.text.len() {
            self.line = self.line_starts.partition_point(|&start| start <= offset);
        }
    }

    fn refuse<E: de::Error>(&mut self, refusal: Diagnostic) -> E {
        self.refusal = Some(refusal);
        E::custom("refused")
    }

    /// Counts what the document expands to, which stops a bomb of aliases.
    fn charge<E: de::Error>(&mut self, values: usize, bytes: usize) -> Result<(), E> {
        self.values += values;
        self.bytes += bytes;
        if self.values > MAX_VALUES || self.bytes > 2 * MAX_BYTES {
            return Err(self.refuse(too_large()));
        }
        Ok(())
    }

    fn node<E: de::Error>(&mut self, first_line: Option<usize>, value: Value) -> Result<Node, E> {
        let node = Node { line: first_line.unwrap_or(self.line), value };
        self.charge(1, node.text().map_or(0, str::len))?;
        Ok(node)
    }

    fn unspelled<E: de::Error>(&mut self, kind: fn(String) -> Value) -> Result<Node, E> {
        self.unspelled = true;
        self.node(None, kind(String::new()))
    }

    fn explain(&mut self, error: &serde_yaml::Error) -> Diagnostic {
        let line = error.location().map_or(self.line, |at| at.line()).min(self.line_starts.len());
        let refusal = self.refusal.take();
        refusal.unwrap_or_else(|| syntax_error(&error.to_string(), self.text, line)).at(line)
    }
}

fn too_large() -> Diagnostic {
    Diagnostic::new("the file holds too many values, counting what its aliases repeat")
        .help(format!("stay within {MAX_VALUES} values and {} MiB", (2 * MAX_BYTES) >> 20))
}

fn syntax_error(cause: &str, text: &str, line: usize) -> Diagnostic {
    if cause.starts_with("repetition limit") {
        return too_large();
    }
    let source = |line: usize| text.lines().nth(line.saturating_sub(1)).unwrap_or_default();
    let (above, here) = (source(line.saturating_sub(1)), source(line));
    let help = if here.trim_start_matches(' ').starts_with('\t') {
        "indent with plain spaces, not tabs"
    } else if [above, here].concat().contains(|c: char| c.is_whitespace() && !c.is_ascii()) {
        "retype the spaces here and on the line above: one is a no-break or wide space"
    } else if here.starts_with("```") {
        "remove the Markdown fences (```) around the file"
    } else if cause.contains("unknown anchor") {
        "mark a value with &name before the first *name"
    } else {
        "check the indentation, colons, brackets and quotes here and on the line above"
    };
    Diagnostic::new(format!("not valid YAML: {cause}")).help(help)
}

impl<'de> DeserializeSeed<'de> for &mut Reader<'_> {
    type Value = Node;

    fn deserialize<D: Deserializer<'de>>(self, yaml: D) -> Result<Node, D::Error> {
        if self.depth > MAX_DEPTH {
            return Err(self.refuse(too_deep()));
        }
        self.depth += 1;
        let node = yaml.deserialize_any(&mut *self);
        self.depth -= 1;
        node
    }
}

macro_rules! visit_unspelled {
    ($($method:ident($kind:ty)),*) => {$(
        fn $method<E: de::Error>(self, _: $kind) -> Result<Node, E> {
            self.unspelled(Value::Scalar)
        }
    )*};
}

impl<'de> Visitor<'de> for &mut Reader<'_> {
    type Value = Node;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a plain value")
    }

    visit_unspelled!(visit_bool(bool), visit_f64(f64), visit_i64(i64), visit_u64(u64));
    visit_unspelled!(visit_i128(i128), visit_u128(u128));

    fn visit_unit<E: de::Error>(self) -> Result<Node, E> {
        self.unspelled(Value::Null)
    }

    fn visit_none<E: de::Error>(self) -> Result<Node, E> {
        self.visit_unit()
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Node, E> {
        self.move_to(text);
        self.node(None, Value::Scalar(text.to_owned()))
    }

    fn visit_enum<A: de::EnumAccess<'de>>(self, _: A) -> Result<Node, A::Error> {
        let refusal = Diagnostic::new("a task file has no use for YAML tags");
        Err(self.refuse(refusal.help("put a value that starts with \"!\" in quotes")))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Node, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = list.next_element_seed(&mut *self)? {
            items.push(item);
        }
        self.node(items.first().map(|item| item.line), Value::List(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Node, A::Error> {
        let mut entries = Vec::new();
        while let Some(key) = map.next_key_seed(&mut *self)? {
            entries.push((key, map.next_value_seed(&mut *self)?));
        }
        self.node(entries.first().map(|(key, _)| key.line), Value::Map(entries))
    }
}

/// The second pass, which walks the tree beside the text and gives each scalar as written.
struct Speller<'a, 'text> {
    node: &'a mut Node,
    reader: &'a mut Reader<'text>,
}

impl<'de> DeserializeSeed<'de> for Speller<'_, '_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, yaml: D) -> Result<(), D::Error> {
        match self.node.text() {
            Some(_) => yaml.deserialize_str(self),
            None => yaml.deserialize_any(self),
        }
    }
}

impl<'de> Visitor<'de> for Speller<'_, '_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("what the first pass found")
    }

    fn visit_str<E: de::Error>(self, written: &str) -> Result<(), E> {
        if let Value::Null(text) | Value::Scalar(text) = &mut self.node.value
            && text.len() < written.len()
        {
            self.reader.charge(0, written.len())?;
            self.reader.move_to(written);
            self.node.line = self.reader.line;
            written.clone_into(text);
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<(), A::Error> {
        if let Value::List(items) = &mut self.node.value {
            for node in items {
                list.next_element_seed(Speller { node, reader: self.reader })?;
            }
        }
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        if let Value::Map(entries) = &mut self.node.value {
            for (key, value) in entries {
                map.next_key_seed(Speller { node: key, reader: self.reader })?;
                map.next_value_seed(Speller { node: value, reader: self.reader })?;
            }
        }
        Ok(())
    }
}
