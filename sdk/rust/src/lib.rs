//! Write rtsched tasks and alarm handlers in safe Rust.
