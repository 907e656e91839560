//! Following a stream from the daemon until it is time to stop.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, bounded};
use rtsched_core::Nanos;

const TICK: Duration = Duration::from_millis(50);

/// Set by any of some signals, which then no longer end the process.
pub(super) struct Interrupt(Arc<AtomicBool>);

impl Interrupt {
    pub fn by(signals: &[i32]) -> io::Result<Self> {
        let flag = Arc::new(AtomicBool::new(false));
        signals
            .iter()
            .try_for_each(|&it| signal_hook::flag::register(it, Arc::clone(&flag)).map(drop))?;
        Ok(Self(flag))
    }

    pub fn has_come(&self) -> bool {
        self.0.load(Relaxed)
    }
}

/// Reads the `items` on a thread of their own, so that a silent daemon holds nothing up.
pub(super) fn in_background<T: Send + 'static>(
    mut items: impl Iterator<Item = T> + Send + 'static,
) -> Receiver<T> {
    let (sender, receiver) = bounded(4 << 10);
    std::thread::spawn(move || items.try_for_each(|item| sender.send(item).ok()));
    receiver
}

/// What comes for this `duration`, with `None` whenever nothing has for a moment.
pub(super) fn lasting<T>(
    items: Receiver<T>,
    duration: Option<Nanos>,
) -> impl Iterator<Item = Option<T>> {
    let end = duration.map(|duration| Instant::now() + duration.into());
    std::iter::from_fn(move || {
        let left = end.map_or(Some(TICK), |end| end.checked_duration_since(Instant::now()))?;
        match items.recv_timeout(left.min(TICK)) {
            Err(RecvTimeoutError::Disconnected) => None,
            item => Some(item.ok()),
        }
    })
}
