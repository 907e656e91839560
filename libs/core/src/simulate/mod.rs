//! An event-driven run of the [scheduler](crate::scheduler) on cores that do exactly what they are told.

mod cores;
mod record;
mod simulator;
mod work;

pub use cores::{MAX_TAIL, simulate, simulate_cores, simulate_named, simulate_with};
pub use record::{AlarmRun, Arrival, Move, Runner, Simulation, Slice};
pub use simulator::{MAX_EVENTS, MAX_SLICES};
