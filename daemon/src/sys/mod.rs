//! System calls behind small safe wrappers.

#[cfg(not(test))]
pub mod calls;
#[cfg(test)]
#[path = "calls.rs"]
pub mod linux_calls;
#[cfg(test)]
pub use crate::simulation::calls;
mod clock;
pub mod cycles;
mod descriptor;
pub mod detach;
mod float;
pub mod fork;
pub mod heap;
pub mod last_words;
pub mod loader;
pub mod memory;
mod notifier;
pub mod ntp;
mod pi_mutex;
pub mod process;
pub mod signal;
mod slew;
pub mod stack;
pub mod thread;
mod wakeup;

pub use clock::{Clock, CpuClock, monotonic};
pub use descriptor::{Foreign, is_readable};
pub use float::FloatModes;
pub use notifier::{Notifier, SafeNotifier};
pub use pi_mutex::PiMutex;
pub use wakeup::Wakeup;
