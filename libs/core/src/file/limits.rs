//! How much a task file may hold.

/// The size of the largest task file.
pub const MAX_BYTES: usize = 16 << 20;
pub(super) const MAX_CPUS: usize = 32;
pub(super) const MAX_TASKS: usize = 20_000;
pub(super) const MAX_ALARMS: usize = 64;
pub(super) const MAX_SETPOINTS: usize = 256;
pub(super) const MAX_RESERVED: usize = 16;
pub(super) const MAX_SPARE_THREADS: usize = 64;
pub(super) const MAX_NAME_BYTES: usize = 64;
