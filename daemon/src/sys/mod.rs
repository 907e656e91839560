//! System calls behind small safe wrappers.

mod bell;
mod clock;
pub mod memory;
mod pi_mutex;
pub mod process;
pub mod thread;

pub use bell::Bell;
pub use clock::{Clock, CpuClock, monotonic};
pub use pi_mutex::PiMutex;
