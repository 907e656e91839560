//! The body that is built into the daemon for `rtsched-ctl doctor --save`.

use rtsched_core::Nanos;
use serde::{Deserialize, Serialize};

/// Its name as a `library` with an output of a few bytes.
pub const SMALL: &str = "<stopwatch>";
/// Its name as one with an output of [`LARGE_BYTES`].
pub const LARGE: &str = "<stopwatch with a large output>";
/// The size of that output.
pub const LARGE_BYTES: usize = 1 << 20;
/// With this one argument, `rtschedd` is the same as a `command`.
pub const FLAG: &str = "--become-stopwatch";

/// The times from its producer's step to its own, which it writes to a file when it stops.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Laps {
    /// How many were taken.
    pub count: u64,
    /// Their 99th percentile.
    pub p99_ns: Nanos,
    /// The longest.
    pub max_ns: Nanos,
}
