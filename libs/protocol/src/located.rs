//! Which core a verdict, an event or a part of a trace belongs to.

use std::ops::Deref;

use serde::{Deserialize, Serialize};

/// A `T`, whose fields it lends, and its core. In JSON that is one more field, `cpu`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Located<T> {
    /// The message itself.
    #[serde(flatten)]
    pub item: T,
    /// `None` if the daemon has only one core, or the message concerns none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cpu: Option<usize>,
}

impl<T> From<T> for Located<T> {
    fn from(item: T) -> Self {
        Self { item, cpu: None }
    }
}

impl<T> Deref for Located<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.item
    }
}

/// ` on CPU 2`, or nothing if there is one core.
#[doc(hidden)]
pub fn on_cpu(cpu: Option<usize>) -> String {
    cpu.map(|cpu| format!(" on CPU {cpu}")).unwrap_or_default()
}
