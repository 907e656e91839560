//! The code that runs on real-time threads, around the [executive](rtsched_executive).
//!
//! Once the threads run, nothing in this folder allocates, logs, touches a file or takes any lock
//! but those with priority inheritance: the executive's, a gate's, a relay's and the time base's, none of
//! which is shared between cores. Constructors run before that.
//!
//! From the top, a core's threads are the supervisor and the [guards](guard), the [decider], one handler
//! an alarm and the workers. They share one core, so the lock is only ever held by a thread that was
//! preempted. The [server] is on another CPU if there is one, and then never takes the lock.

pub mod allocator;
pub mod body;
pub mod core;
pub mod decider;
mod guard;
pub mod guest;
pub mod linux;
mod listener;
mod loops;
pub mod relay;
pub mod server;
pub mod shared;
