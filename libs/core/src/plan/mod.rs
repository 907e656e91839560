//! Everything that can be known before the first release: priorities, sets, and whether they fit.

mod analysis;
mod charges;
mod curve;
mod explain;
mod limits;
mod margins;
pub(crate) mod order;
mod overheads;
mod reserved;
mod response;
mod types;
mod window;

pub use charges::Items;
pub(crate) use margins::KERNEL_CUSHION;
pub use margins::Tightest;
pub use reserved::Reserved;
pub use types::{KERNEL_WINDOW, MAX_SETS, Ordering, Plan, PlannedTask, Set};
