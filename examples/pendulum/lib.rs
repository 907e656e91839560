//! The types of the pendulum's signals.

include!("signals.rs");
