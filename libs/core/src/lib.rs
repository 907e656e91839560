//! The task model, its analysis, and the scheduler behind the daemon and the simulator.
//!
//! Nothing here reads a clock or does I/O: time is passed in and decisions come out.

#![forbid(unsafe_code)]

mod demand;
mod diagnostic;
pub mod file;
mod graph;
pub mod model;
pub mod partition;
pub mod plan;
pub mod scheduler;
pub mod signal;
pub mod simulate;
pub mod time;

pub use diagnostic::{Diagnostic, printable, suggestion};
pub use model::{Machine, Task, TaskSet};
pub use plan::Plan;
pub use time::{Instant, Nanos, Share};
