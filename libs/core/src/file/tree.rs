//! A YAML document in which every value knows its line and scalars stand as written.

use std::collections::HashSet;

use crate::diagnostic::{Diagnostic, quoted};

pub(super) struct Node {
    pub line: usize,
    pub value: Value,
}

pub(super) enum Value {
    /// Nothing, `~` or `null`, as written.
    Null(String),
    Scalar(String),
    List(Vec<Node>),
    Map(Vec<(Node, Node)>),
}

impl Node {
    pub fn is_null(&self) -> bool {
        matches!(self.value, Value::Null(_))
    }

    pub fn text(&self) -> Option<&str> {
        match &self.value {
            Value::Null(text) | Value::Scalar(text) => Some(text),
            Value::List(_) | Value::Map(_) => None,
        }
    }

    pub fn items(&self) -> &[Node] {
        if let Value::List(items) = &self.value { items } else { &[] }
    }

    pub fn entries(&self) -> &[(Node, Node)] {
        if let Value::Map(entries) = &self.value { entries } else { &[] }
    }

    pub fn get(&self, key: &str) -> Option<&Node> {
        self.entries().iter().find(|(name, _)| name.text() == Some(key)).map(|(_, value)| value)
    }

    /// The value under `key`, unless that is left blank.
    pub fn given(&self, key: &str) -> Option<&Node> {
        self.get(key).filter(|node| !node.is_null())
    }

    /// The single value that is [given](Self::given) under `key`.
    pub fn text_of(&self, key: &str) -> Option<&str> {
        self.given(key)?.text()
    }

    /// The value under `key`, or else this node: the nearest place to blame.
    pub fn key(&self, key: &str) -> &Node {
        self.get(key).unwrap_or(self)
    }

    /// The item at `index`, or else this node: the nearest place to blame.
    pub fn item(&self, index: usize) -> &Node {
        self.items().get(index).unwrap_or(self)
    }

    /// A fault on this node's line.
    pub fn fault(&self, message: impl Into<String>) -> Diagnostic {
        Diagnostic::new(message).at(self.line)
    }

    pub fn drop_keys_starting(&mut self, prefix: &str) {
        if let Value::Map(entries) = &mut self.value {
            entries.retain(|(key, _)| !key.text().is_some_and(|key| key.starts_with(prefix)));
        }
    }

    /// Replaces each `<<` key with the entries that it brings, and refuses repeated keys.
    pub fn merge(&mut self) -> Result<(), Diagnostic> {
        match &mut self.value {
            Value::Null(_) | Value::Scalar(_) => Ok(()),
            Value::List(items) => items.iter_mut().try_for_each(Node::merge),
            Value::Map(entries) => {
                entries.iter_mut().try_for_each(|(_, value)| value.merge())?;
                entries
                    .windows(2)
                    .try_for_each(|pair| refuse_decimal_comma(&pair[0].1, &pair[1]))?;
                merge_entries(entries)
            }
        }
    }

    /// The entries of the map, or list of maps, after a `<<`.
    fn into_entries(self, merge_key: &Node) -> Result<Vec<(Node, Node)>, Diagnostic> {
        match self.value {
            Value::Map(entries) => Ok(entries),
            Value::List(maps) => maps.into_iter().try_fold(Vec::new(), |mut all, map| {
                all.extend(map.into_entries(merge_key)?);
                Ok(all)
            }),
            Value::Null(_) | Value::Scalar(_) => Err(merge_key
                .fault("only a map can be merged with \"<<\"")
                .help("write \"<<: *name\", where &name marks a map")),
        }
    }
}

/// In `{p: 0,5}` YAML sees a value of 0, and then a key "5" with none.
fn refuse_decimal_comma(before: &Node, (key, value): &(Node, Node)) -> Result<(), Diagnostic> {
    let is_whole = |text: &&str| text.chars().all(|c| c.is_ascii_digit() || "+-.".contains(c));
    let is_fraction = |text: &&str| text.starts_with(|c: char| c.is_ascii_digit());
    let is_bare =
        matches!(&value.value, Value::Null(text) if text.is_empty()) && key.line == before.line;
    match before.text().filter(is_whole).zip(key.text().filter(is_fraction)) {
        Some((whole, fraction)) if is_bare => Err(key
            .fault(format!(
                "{} has a decimal comma, which YAML takes for the end of the value",
                quoted(&format!("{whole},{fraction}"))
            ))
            .help("write fractions with a point, as in 2.5")),
        _ => Ok(()),
    }
}

/// A map's own keys win over merged ones, and earlier merged ones over later.
fn merge_entries(entries: &mut Vec<(Node, Node)>) -> Result<(), Diagnostic> {
    let merges: Vec<_> = entries.extract_if(.., |(key, _)| key.text() == Some("<<")).collect();
    let mut seen = HashSet::new();
    for (key, _) in entries.iter() {
        let Some(text) = key.text() else {
            return Err(key.fault("a list or map cannot be a key").help("write \"key: value\""));
        };
        if !seen.insert(text.to_owned()) {
            return Err(key
                .fault(format!("key {} appears twice", quoted(text)))
                .help("remove one, or start the next item of a list with \"- \""));
        }
    }
    for (merge_key, source) in merges {
        let brought = source.into_entries(&merge_key)?.into_iter();
        entries
            .extend(brought.filter(|(key, _)| key.text().is_some_and(|k| seen.insert(k.into()))));
    }
    Ok(())
}
