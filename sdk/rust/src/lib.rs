//! Write rtsched tasks and alarm handlers in safe Rust.

pub mod abi;
pub mod wire;
