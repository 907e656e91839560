//! Serde over a [`Node`] tree, with errors that carry a line and speak the user's language.

use std::fmt::Display;

use serde::de::value::{MapDeserializer, SeqDeserializer};
use serde::de::{self, DeserializeOwned, IntoDeserializer, Visitor};

use super::tree::{Node, Value};
use crate::diagnostic::{Diagnostic, quoted, suggestion};

pub(super) fn read<T: DeserializeOwned>(root: &Node) -> Result<T, Diagnostic> {
    T::deserialize(At { node: root, key: None }).map_err(|Error(fault)| fault)
}

#[derive(Debug, thiserror::Error)]
#[error("{}", .0.message)]
struct Error(Diagnostic);

impl Error {
    fn unknown(what: &str, word: &str, known: &[&str]) -> Self {
        let help = suggestion(word, known.iter().copied())
            .unwrap_or_else(|| format!("use one of: {}", known.join(", ")));
        let help = if word.contains(':') { "put a space after the colon".into() } else { help };
        Self(Diagnostic::new(format!("unknown {what} {}", quoted(word))).help(help))
    }
}

impl de::Error for Error {
    fn custom<T: Display>(message: T) -> Self {
        Self(Diagnostic::new(message.to_string()))
    }

    fn unknown_field(key: &str, known: &'static [&'static str]) -> Self {
        Self::unknown("key", key, known)
    }

    fn unknown_variant(word: &str, known: &'static [&'static str]) -> Self {
        Self::unknown("choice", word, known)
    }

    fn missing_field(key: &'static str) -> Self {
        let help = format!("add \"{key}:\", or check its indentation");
        Self(Diagnostic::new(format!("key {key:?} is missing")).help(help))
    }
}

/// A node, and the nearest key above it.
#[derive(Clone, Copy)]
struct At<'a> {
    node: &'a Node,
    key: Option<&'a str>,
}

impl At<'_> {
    /// Gives an error this node's line, unless a node further in has claimed it.
    fn claim(self, Error(fault): Error) -> Error {
        Error(if fault.line.is_some() { fault } else { fault.at(self.node.line) })
    }

    fn mismatch(self, expected: &str, help: &str) -> Error {
        let found = match &self.node.value {
            Value::Null(_) => "nothing".into(),
            Value::Scalar(text) => quoted(text),
            Value::List(_) => "a list".into(),
            Value::Map(_) => "a map".into(),
        };
        let place = self.key.map_or("at the top".into(), |key| format!("under {}", quoted(key)));
        Error(self.node.fault(format!("expected {expected} {place}, found {found}")).help(help))
    }
}

impl<'de> IntoDeserializer<'de, Error> for At<'de> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

impl<'de> de::Deserializer<'de> for At<'de> {
    type Error = Error;

    /// Every scalar is text: the format's types give it its meaning.
    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let Some(text) = self.node.text() else {
            return Err(self.mismatch("a single value", "give one word, number or quoted text"));
        };
        visitor.visit_borrowed_str(text).map_err(|error| self.claim(error))
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if self.node.is_null() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if !matches!(self.node.value, Value::List(_) | Value::Null(_)) {
            return Err(self.mismatch("a list", "write [a, b], or start each item with \"- \""));
        }
        let items = self.node.items().iter().map(|node| At { node, ..self });
        visitor.visit_seq(SeqDeserializer::new(items))
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if !matches!(self.node.value, Value::Map(_) | Value::Null(_)) {
            return Err(
                self.mismatch("a map", "write \"key: value\", with a space after the colon")
            );
        }
        let entries = self.node.entries().iter();
        let entries =
            entries.map(|(key, node)| (At { node: key, ..self }, At { node, key: key.text() }));
        visitor.visit_map(MapDeserializer::new(entries)).map_err(|error| self.claim(error))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _name: &'static str,
        _keys: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.deserialize_map(visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _name: &'static str,
        choices: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        let Some(text) = self.node.text() else {
            return Err(self.mismatch("a word", &format!("use one of: {}", choices.join(", "))));
        };
        visitor.visit_enum(text.into_deserializer()).map_err(|error| self.claim(error))
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_unit()
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf unit unit_struct
        newtype_struct tuple tuple_struct identifier
    }
}
