//! An event-driven run of the [scheduler](crate::scheduler) on cores that do exactly what they are told.

mod cores;
mod record;
mod simulator;
mod work;

pub use cores::{simulate_cores, simulate_plan};
pub use record::{AlarmRun, Arrival, Move, Runner, Simulation, Slice};
