//! A [`Timeline`](rtsched_protocol::Timeline): made from a simulation, and drawn as text.

mod simulated;
mod text;

pub(crate) use simulated::{from_simulation, name_of, verdict_of};
pub(crate) use text::{draw, legible_part};
