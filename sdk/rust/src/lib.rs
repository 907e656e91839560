//! Write rtsched tasks and alarm handlers in safe Rust.
//!
//! Implement [`Task`]. Then [`export!`] it from a `cdylib` to make a `library` body, or [`run`] it
//! from `main` to make a `command` body.
//!
//! ```
//! use rtsched_sdk::{Error, Failure, Input, Start, Step, Task};
//!
//! struct Amplifier {
//!     sensor: Input<f64>,
//!     gain: f64,
//! }
//!
//! impl Task for Amplifier {
//!     type Output = f64;
//!
//!     fn start(start: &mut Start) -> Result<Self, Error> {
//!         Ok(Self { sensor: start.input("sensor")?, gain: start.param_or("gain", 2.0)? })
//!     }
//!
//!     fn step(&mut self, step: &Step, output: &mut f64) -> Result<(), Failure> {
//!         let sensor = step.read(self.sensor);
//!         *output = if sensor.stale { 0.0 } else { self.gain * sensor.value };
//!         Ok(())
//!     }
//! }
//!
//! rtsched_sdk::export!(Amplifier);
//! ```

pub mod abi;
mod command;
mod edge;
pub mod host;
mod library;
pub mod mailbox;
mod params;
mod start;
mod step;
mod task;
pub mod wire;

pub use bytemuck::{Pod, Zeroable};
pub use command::run;
pub use params::Params;
pub use start::{Alarm, Error, Input, Start};
pub use step::{Reading, Step};
pub use task::{Failure, Task};
