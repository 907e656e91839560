//! The messages on the rtschedd socket: one JSON object a line, each way.
//!
//! Later releases may add fields, and variants to the enums, so readers ignore what they do not
//! know.

#![forbid(unsafe_code)]

mod event;
mod reply;
mod request;
mod signal;
mod status;
pub mod stopwatch;

pub use event::{Event, EventKind, Lane, MissCause, Slice, Timeline};
pub use reply::{ErrorCode, ErrorReply, Failure, Outcome, Verdict};
pub use request::{MAX_NAME, Request, Submit, Text};
pub use rtsched_core::scheduler::{Reason, SetStatus};
pub use rtsched_core::signal::{Field, Scalar};
pub use signal::{Receipt, Sample, SampleOf, Signal, SignalRequest, Signals};
pub use status::{
    AlarmCounts, ClockStatus, CoreStatus, Latency, MissCounts, QueuedAlarm, RecordingStatus,
    ReservedStatus, SetpointStatus, Status, TaskStatus,
};

/// Where the daemon listens unless told otherwise.
pub const DEFAULT_SOCKET: &str = "/run/rtsched/rtsched.sock";
/// The environment variable that overrides [`DEFAULT_SOCKET`].
pub const SOCKET_VARIABLE: &str = "RTSCHED_SOCKET";
/// The most bytes in a request, with its newline.
pub const MAX_LINE: usize = 8192;
/// The same for a `set`, which is enough for the whole of any setpoint.
pub const MAX_WRITE: usize = 128 << 10;
/// The most bytes in an alarm's payload.
pub const MAX_PAYLOAD: usize = 1024;
/// The most clients connected at once.
pub const MAX_CONNECTIONS: usize = 256;
/// The longest live trace.
pub const MAX_TRACE: rtsched_core::Nanos = rtsched_core::Nanos::secs(60);

/// ` on CPU 2`, or nothing if there is one core.
pub fn on_cpu(cpu: Option<usize>) -> String {
    cpu.map(|cpu| format!(" on CPU {cpu}")).unwrap_or_default()
}
