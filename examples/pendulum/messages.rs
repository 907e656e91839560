//! What travels along the pendulum's edges. `plant.c` and `monitor.py` use the same layouts.

use bytemuck::{Pod, Zeroable};

/// What the plant's encoders read.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Measurement {
    /// Simulated seconds. They stand still while the plant's releases are skipped.
    pub time: f64,
    /// Of the cart, in metres to the right.
    pub position: f64,
    /// Of the pole, in radians from upright to the right.
    pub angle: f64,
}

/// A coordinate and how fast it changes.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Motion {
    /// In metres or radians.
    pub value: f64,
    /// The same, per second.
    pub rate: f64,
}

/// The estimator's output.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Estimate {
    /// The cart's position.
    pub cart: Motion,
    /// The pole's angle.
    pub pole: Motion,
}
