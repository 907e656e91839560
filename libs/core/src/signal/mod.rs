//! Signals: the outputs and setpoints whose fields the task file names.

mod effects;
mod fields;
mod identifier;
mod scalar;
mod setpoint;
mod stamp;

pub use effects::Effects;
pub(crate) use fields::MAX_FIELDS;
pub use fields::{Field, MAX_SIZE, MAX_WATCHED, Type};
pub use identifier::Identifier;
pub use scalar::{Number, Scalar};
pub use setpoint::{Change, Expiry, Refusal, Setpoint};
pub use stamp::Stamp;
