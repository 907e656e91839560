//! The threads of libraries' start and stop hooks. Each hook has its own, so that one which never
//! returns can be left behind.

use std::io;

use crossbeam_channel::{Receiver, bounded};

use crate::sys::last_words;
use crate::sys::stack::{Stack, Thread};

/// Loading a library takes some, however little its steps need.
pub(super) const LEAST_STACK: usize = 2 << 20;

pub(super) struct Hooks {
    size: usize,
    /// The last hook's thread, or else the stack that it has left for the next.
    thread: Option<Thread>,
    stack: Option<Stack>,
}

impl Hooks {
    pub fn new(stack: usize) -> Self {
        Self { size: stack.max(LEAST_STACK), thread: None, stack: None }
    }

    /// Begins the `which` hook of the body `name`. Its result comes on the channel.
    pub fn run<T: Send + 'static>(
        &mut self,
        which: &str,
        name: &str,
        hook: impl FnOnce() -> T + Send + 'static,
    ) -> io::Result<Receiver<T>> {
        let ((done, result), label) = (bounded(1), label(which, name));
        last_words::let_log_catch_up();
        let stack = self.stack.take().map_or_else(|| Stack::new(self.size), Ok)?;
        self.thread =
            Some(stack.spawn(name, move || drop(done.send(last_words::within(label, hook))))?);
        Ok(result)
    }

    /// Call once the last hook has returned.
    pub fn reclaim(&mut self) {
        self.stack = self.stack.take().or_else(|| self.thread.take()?.join());
    }
}

/// What the log calls a hook.
pub(super) fn label(which: &str, name: &str) -> &'static str {
    format!("the {which} of \"{name}\"").leak()
}
