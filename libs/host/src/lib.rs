//! What this machine grants to a real-time process, and the files that a user names.
//!
//! The daemon makes these checks before it starts, so that a wrong limit is a refusal then and
//! not a kill later. `rtsched-ctl doctor` reports on the same ones.

mod budget;
pub mod claim;
mod cpu;
pub mod doctor;
mod idle;
mod inputs;
mod output;
mod rights;
mod switches;
mod task_file;
mod tree;
mod tty;

pub use budget::check_kernel_budget;
pub use cpu::{choose_cpu, choose_one_of, usable_cpus};
pub use idle::limit_idle_latency;
pub use inputs::{Inputs, identity};
pub use output::{OutputFile, Purpose, divert_stdout, duplicate};
pub use rights::{check_memlock, check_rttime, fifo_ceiling};
pub use switches::Switches;
pub use task_file::{
    read_machine_file, read_task_file, read_task_file_alone, read_task_text, with_machine_file,
};
pub use tty::check_tty_input;

/// Something that the host does not grant, and how to get it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}\n  help: {fix}")]
pub struct Refusal {
    /// What is missing.
    pub cause: String,
    /// What to grant or change.
    pub fix: String,
}

impl Refusal {
    fn new(cause: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { cause: cause.into(), fix: fix.into() }
    }
}

/// Runs `probe` on a thread of its own, so that the caller keeps its policy and affinity.
fn on_scratch_thread<T: Send>(probe: impl FnOnce() -> T + Send) -> Result<T, Refusal> {
    // The C library keeps the stack for reuse, and `mlockall` would lock all of it.
    const STACK: usize = 64 * 1024;
    std::thread::scope(|scope| {
        let builder = std::thread::Builder::new().name("probe".into()).stack_size(STACK);
        let thread = builder.spawn_scoped(scope, probe).map_err(|error| {
            Refusal::new(
                format!("cannot start a thread: {error}"),
                "raise the limit on threads (`ulimit -u`, or TasksMax= in the unit)",
            )
        })?;
        Ok(thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })
}
