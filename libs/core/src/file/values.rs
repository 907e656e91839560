//! Single values under a key, whose line takes the blame for a bad one.

use super::quantity::{QuantityError, parse_duration};
use super::tree::Node;
use crate::Nanos;
use crate::diagnostic::{Diagnostic, quoted};

pub(super) type Result<T> = std::result::Result<T, Diagnostic>;

pub(super) fn blame<T>(
    read: std::result::Result<T, QuantityError>,
    key: &str,
    map: &Node,
) -> Result<T> {
    read.map_err(|error| map.key(key).fault(format!("{key} {}", error.cause)).help(error.help))
}

/// The length of time under `key`, if there is one.
pub(super) fn duration(map: &Node, key: &str) -> Result<Option<Nanos>> {
    map.text_of(key).map(|text| positive(text, key, map)).transpose()
}

pub(super) fn positive(text: &str, key: &str, map: &Node) -> Result<Nanos> {
    match blame(parse_duration(text), key, map)? {
        Nanos::ZERO => {
            Err(map.key(key).fault(format!("{key} is zero")).help("give a positive time"))
        }
        length => Ok(length),
    }
}

pub(super) fn flag(map: &Node, key: &str, help: &str) -> Result<Option<bool>> {
    let Some(text) = map.text_of(key) else { return Ok(None) };
    text.to_lowercase().parse().map(Some).map_err(|_| {
        map.key(key).fault(format!("{key} {} is neither true nor false", quoted(text))).help(help)
    })
}
