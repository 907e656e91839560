//! Reaching into the parameters that are lists or maps.

use std::cell::RefCell;
use std::collections::BTreeMap;

use serde_json::Value;

use crate::wire::Unread;

/// A body's parameters, by the paths that `rtsched.h` describes.
pub struct Params<'a> {
    written: &'a BTreeMap<String, String>,
    nested: Vec<(&'a str, Value)>,
    /// Each path that has been asked for, and whether there was anything.
    asked: RefCell<BTreeMap<String, bool>>,
}

impl<'a> Params<'a> {
    /// Lists and maps are given as JSON.
    pub fn new(written: &'a BTreeMap<String, String>) -> Self {
        let nested = written.iter().filter(|(_, text)| text.starts_with(['[', '{']));
        let nested =
            nested.filter_map(|(key, text)| Some((&**key, serde_json::from_str(text).ok()?)));
        Self { written, nested: nested.collect(), asked: RefCell::default() }
    }

    /// The text at `path`.
    pub fn get(&self, path: &str) -> Option<String> {
        let inside = |(key, value): &(&str, Value)| find(value, path.strip_prefix(key)?);
        let text = self.written.get(path).cloned().or_else(|| self.nested.iter().find_map(inside));
        self.asked.borrow_mut().insert(path.into(), text.is_some());
        text
    }

    /// As of now.
    pub fn unread(&self) -> Unread {
        let (asked, mut given) = (self.asked.borrow(), Vec::new());
        for key in self.written.keys() {
            let nested = self.nested.binary_search_by_key(&key.as_str(), |it| it.0);
            list_unread(
                &asked,
                key,
                nested.map_or(&Value::Null, |place| &self.nested[place].1),
                &mut given,
            );
        }
        given.truncate(Unread::MOST);
        let wanted =
            asked.iter().filter(|(_, was_there)| !**was_there).map(|(path, _)| path.clone());
        Unread { given, wanted: wanted.take(Unread::MOST).collect() }
    }
}

/// Adds the largest parts of the `value` at `path` that nothing has been `asked` of.
fn list_unread(
    asked: &BTreeMap<String, bool>,
    path: &str,
    value: &Value,
    unread: &mut Vec<String>,
) {
    let is_entered = |mark| {
        let prefix = format!("{path}{mark}");
        asked.range(prefix.clone()..).next().is_some_and(|(each, _)| each.starts_with(&prefix))
    };
    let mut inside = |key: &str, value| list_unread(asked, &format!("{path}.{key}"), value, unread);
    match value {
        _ if asked.contains_key(path) => {}
        Value::Object(map) if is_entered('.') => {
            map.iter().for_each(|(key, value)| inside(key, value))
        }
        Value::Array(items) if is_entered('.') => {
            items.iter().enumerate().for_each(|(place, item)| inside(&place.to_string(), item));
        }
        Value::Object(_) | Value::Array(_) if is_entered('#') => {}
        _ => unread.push(path.into()),
    }
}

/// `rest` is what follows the path of `value`. A map's key may itself hold a dot.
fn find(value: &Value, rest: &str) -> Option<String> {
    match (value, rest.split_at_checked(1)) {
        (Value::String(text), _) if rest.is_empty() => Some(text.clone()),
        _ if rest.is_empty() => Some(value.to_string()),
        (Value::Array(items), Some(("#", ""))) => Some(items.len().to_string()),
        (Value::Object(map), Some(("#", ""))) => Some(map.len().to_string()),
        (Value::Object(map), Some(("#", place))) => map.keys().nth(place.parse().ok()?).cloned(),
        (Value::Array(items), Some((".", path))) => {
            let (place, rest) = path.split_at(path.find(['.', '#']).unwrap_or(path.len()));
            find(items.get(place.parse::<usize>().ok()?)?, rest)
        }
        (Value::Object(map), Some((".", path))) => {
            let ends = path.rmatch_indices(['.', '#']).map(|(at, _)| at);
            let mut splits = [path.len()].into_iter().chain(ends).map(|end| path.split_at(end));
            splits.find_map(|(key, rest)| find(map.get(key)?, rest))
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_reaches_items_entries_counts_and_keys() {
        let gains = r#"{"knee":{"p":"1.0"},"hip.left":["2",["3"]]}"#;
        let written = [("gains", gains), ("gains.own", "4"), ("text", "[no JSON")];
        let written = written.map(|(key, text)| (key.into(), text.into())).into();
        let params = Params::new(&written);
        for (path, text) in [
            ("gains", gains),
            ("gains#", "2"),
            ("gains#0", "hip.left"),
            ("gains.knee", r#"{"p":"1.0"}"#),
            ("gains.knee.p", "1.0"),
            ("gains.hip.left#", "2"),
            ("gains.hip.left.1.0", "3"),
            ("gains.own", "4"),
            ("text", "[no JSON"),
        ] {
            assert_eq!(params.get(path).as_deref(), Some(text), "{path}");
        }
        for path in ["gain", "gainsé", "gains.", "gains#2", "gains.hip", "gains.knee.p#", "text.0"]
        {
            assert_eq!(params.get(path), None, "{path}");
        }
    }

    #[test]
    fn what_was_not_asked_for_is_named_by_its_shortest_path() {
        let (gains, list) = (r#"{"hip":{"p":"1","dd":"2"},"knee":{"p":"3"}}"#, r#"["1","2"]"#);
        let written =
            [("gains", gains), ("counted", list), ("whole", list), ("items", list), ("limt", "2")];
        let written = written.map(|(key, text)| (key.into(), text.into())).into();
        let params = Params::new(&written);
        for path in ["gains.hip.p", "gains.hip.d", "counted#", "whole", "items.0", "limit"] {
            params.get(path);
        }
        let Unread { given, wanted } = params.unread();
        assert_eq!(given, ["gains.hip.dd", "gains.knee", "items.1", "limt"]);
        assert_eq!(wanted, ["gains.hip.d", "limit"]);
    }
}
