//! The warning for parameters that a start hook has not asked for. A misspelt one leaves a default in force.

use rtsched_core::file::{quoted, suggestion};
use rtsched_sdk::wire::Unread;

pub(super) fn warn(name: &str, Unread { given, wanted }: &Unread) {
    let Some(first) = given.first() else { return };
    let keys = Vec::from_iter(given.iter().take(Unread::MOST).map(|key| quoted(key))).join(", ");
    let near = suggestion(first, wanted.iter().map(String::as_str));
    let help = near.unwrap_or_else(|| "mend or remove that".into());
    tracing::warn!("the start hook of \"{name}\" has not read {keys} under `params`; {help}");
}
