//! The trait that users implement, and the guard that keeps its panics in.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::{Error, Pod, Start, Step};

/// The body of a periodic task or of an alarm.
///
/// No two hooks of one value run at once. If [`start`](Self::start) succeeds, exactly one of
/// [`stop`](Self::stop) and [`abandoned`](Self::abandoned) follows.
pub trait Task: Sized + Send + 'static {
    /// What consumers read; `()` for nothing. At most 16 MiB, aligned to at most 64 bytes.
    type Output: Pod;

    /// Runs on an ordinary thread before the first release: the place to allocate and open files.
    fn start(start: &mut Start) -> Result<Self, Error>;

    /// Runs one job on a real-time thread, so it should not allocate, print or block.
    ///
    /// `output` holds what the previous step left there, zeros at first, unless the task has
    /// `keep-output: false`. After a restart it holds what was last delivered. `Ok` delivers it.
    ///
    /// A panic fails the job with [`Failure::PANIC`]. A command then stops and exits, so that the daemon
    /// restarts it. A library fails every later job of a task, but goes on with an alarm, which may be a stop.
    fn step(&mut self, step: &Step, output: &mut Self::Output) -> Result<(), Failure>;

    /// Runs on an ordinary thread after the last step.
    fn stop(self) {}

    /// Runs in place of [`stop`](Self::stop) when a step never returned.
    ///
    /// That step's thread is frozen. It still borrows the value, and holds whatever locks it held.
    fn abandoned() {}
}

/// Ends a step without delivering its output. For an alarm, `submit --wait` reports the code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Failure(i32);

impl Failure {
    /// The step panicked. Its code is 101, as a Rust program's exit status would be.
    pub const PANIC: Self = Self(101);

    /// A failure with this code. 0 would mean success, and so becomes 1.
    pub const fn new(code: i32) -> Self {
        Self(if code == 0 { 1 } else { code })
    }

    /// Its code, which is never 0.
    pub const fn code(self) -> i32 {
        self.0
    }
}

/// A started task, whose hooks do not unwind.
pub(crate) struct Guarded<T> {
    task: T,
    panicked: bool,
    is_alarm: bool,
}

impl<T: Task> Guarded<T> {
    pub(crate) fn start(start: &mut Start) -> Result<Self, String> {
        let started = contain(|| T::start(start).map_err(|error| error.to_string()));
        let task = started.map_err(|panic| format!("panicked: {}", message(panic)))??;
        Ok(Self { task, panicked: false, is_alarm: start.period().is_zero() })
    }

    /// Returns the step's code.
    pub(crate) fn step(&mut self, step: &Step, output: &mut T::Output) -> i32 {
        if !self.panicked || self.is_alarm {
            match contain(|| self.task.step(step, output)) {
                Ok(result) => return result.err().map_or(0, Failure::code),
                Err(_) => self.panicked = true,
            }
        }
        Failure::PANIC.code()
    }

    pub(crate) fn has_panicked(&self) -> bool {
        self.panicked
    }

    /// Says whether the hook ran to its end.
    pub(crate) fn stop(self) -> bool {
        contain(|| self.task.stop()).is_ok()
    }

    pub(crate) fn abandon() {
        let _ = contain(T::abandoned);
    }
}

/// Catches a panic, which the panic hook has already printed. Its payload is leaked, since
/// dropping that could panic again.
fn contain<R>(hook: impl FnOnce() -> R) -> Result<R, &'static (dyn Any + Send)> {
    catch_unwind(AssertUnwindSafe(hook)).map_err(|payload| &*Box::leak(payload))
}

fn message(panic: &(dyn Any + Send)) -> &str {
    let formatted = panic.downcast_ref::<String>().map(String::as_str);
    formatted.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message")
}
