//! The signals that stop the daemon, whatever its libraries do with them.
//!
//! The kernel offers a signal to the main thread first, and that does nothing but wait for these. So
//! no handler is called. Our other threads block them, or one could take a signal before the main
//! thread has woken. Those that run libraries do not, since a library's children would inherit that.
//! Our own handlers are for a signal that reaches one of those.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use nix::sys::signal::SigSet;
use nix::sys::signal::Signal::{self, SIGCHLD, SIGHUP, SIGINT, SIGPIPE, SIGQUIT, SIGTERM};
use nix::unistd::getpid;
use rtsched_core::Nanos;

use super::last_resort;
use super::log::Limiter;
use crate::sys::signal::{self, Disposition};
use crate::sys::{fork, last_words, process, thread};

/// On a busy machine, the main thread may be so far behind the one that it has started.
const LONGEST_LAG: Nanos = Nanos::secs(2);

pub struct Signals {
    /// Those that were ignored from the start, as SIGHUP is under `nohup`.
    unheeded: SigSet,
    ours: [Disposition; 4],
    had_terminal: bool,
    /// Whether the main thread has nothing left to sleep for but them.
    is_listening: AtomicBool,
    received: OnceLock<String>,
    handled: Arc<AtomicUsize>,
}

impl Signals {
    pub fn catch() -> io::Result<Self> {
        let handled = Arc::new(AtomicUsize::new(0));
        let is_ignored = |&signal: &Signal| Disposition::of(signal).is_ignored();
        let unheeded: SigSet = [SIGHUP, SIGQUIT].into_iter().filter(is_ignored).collect();
        for signal in [SIGTERM, SIGINT, SIGHUP].into_iter().filter(|&it| !unheeded.contains(it)) {
            signal_hook::flag::register_usize(
                signal as i32,
                Arc::clone(&handled),
                signal as usize,
            )?;
        }
        Disposition::reset(SIGCHLD);
        fork::watch();
        let ours = [SIGTERM, SIGINT, SIGHUP, SIGPIPE].map(Disposition::of);
        let had_terminal = std::fs::File::open("/dev/tty").is_ok();
        let (is_listening, received) = Default::default();
        Ok(Self { unheeded, ours, had_terminal, is_listening, received, handled })
    }

    /// For the main thread, once it has started its last thread.
    pub fn listen(&self) -> ! {
        let mut limiter = Limiter::new("signals from a terminal");
        self.is_listening.store(true, Relaxed);
        loop {
            let (signal, sender) = signal::wait(&signal::stops());
            if self.unheeded.contains(signal) {
                continue;
            }
            let from = sender.map_or("the terminal".into(), |pid| format!("process {pid}"));
            if sender.is_none() && !self.had_terminal {
                if limiter.allows() {
                    tracing::warn!(
                        "ignoring {signal} from a serial port or terminal that a library opened without O_NOCTTY"
                    );
                }
            } else if signal == SIGQUIT {
                last_words::die(signal, format_args!("ended by {signal} from {from}"));
            } else {
                last_resort::arm();
                let _ = self.received.set(format!("{signal} from {from}"));
            }
        }
    }

    /// Returns once the main thread waits for them. Until then a library's own handler would get them.
    pub fn await_listener(&self) {
        thread::wait_for(LONGEST_LAG, || {
            self.is_listening.load(Relaxed) && process::is_asleep(getpid())
        });
    }

    /// The first that asked for a stop, in words.
    pub fn stop(&self) -> Option<&str> {
        let handled =
            || Signal::try_from(self.handled.load(Relaxed) as i32).ok().map(Signal::as_str);
        self.received.get().map(String::as_str).or_else(handled)
    }

    /// Undoes what a library has done to them, and returns those that it changed.
    pub fn take_back(&self) -> Vec<&'static str> {
        // With that ignored, nobody could learn how a child of theirs had ended.
        let children = Disposition::of(SIGCHLD).is_ignored().then_some(SIGCHLD);
        children.into_iter().for_each(Disposition::reset);
        let changed = self.ours.iter().filter(|ours| ours.restore()).map(|ours| ours.signal);
        changed.chain(children).map(Signal::as_str).collect()
    }
}
