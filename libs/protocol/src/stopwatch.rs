//! The body that is built into the daemon for `rtsched-ctl doctor --save`.

use rtsched_core::Nanos;
use serde::{Deserialize, Serialize};

/// Its names as a `library`, with an output of a few bytes and of [`LARGE_BYTES`].
pub const SMALL: &str = "<stopwatch>";
pub const LARGE: &str = "<stopwatch with a large output>";
pub const LARGE_BYTES: usize = 1 << 20;
/// With this one argument, `rtschedd` is the same as a `command`.
pub const FLAG: &str = "--become-stopwatch";

/// The times from its producer's step to its own, which it writes to a file when it stops.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Laps {
    pub count: u64,
    pub p99_ns: Nanos,
    pub max_ns: Nanos,
}
