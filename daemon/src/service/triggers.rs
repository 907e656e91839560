//! Noticing that a library has closed or replaced the descriptor that triggers it. A guard that
//! waits for the old file would never hear of that.

use std::sync::atomic::Ordering::Relaxed;

use rtsched_core::Nanos;

use crate::rt::linux::Cores;
use crate::sys;

const INTERVAL: Nanos = Nanos::millis(100);

pub struct TriggerWatch {
    cores: Cores,
    /// What was last seen of each reserved alarm: its file, and how often it had been accepted.
    seen: Vec<(Option<(u64, u64)>, u64)>,
    due: Nanos,
}

impl TriggerWatch {
    pub fn new(cores: Cores) -> Self {
        let files =
            cores.iter().flat_map(|core| &core.entrances).map(|each| each.device?.identity());
        Self {
            seen: files.map(|file| (file, 0)).collect(),
            cores,
            due: sys::monotonic() + INTERVAL,
        }
    }

    /// Has a guard look again if the file is another. All eventfds look alike, so it also does if
    /// there is something to read and no step has come of it. Most calls only read the clock.
    pub fn check(&mut self) {
        if sys::monotonic() < self.due {
            return;
        }
        self.due = sys::monotonic() + INTERVAL;
        let alarms =
            self.cores.iter().flat_map(|core| core.entrances.iter().zip(&core.counters.alarms));
        for ((entrance, counters), seen) in alarms.zip(&mut self.seen) {
            let Some((fd, guard)) = entrance.device.zip(entrance.notifier.as_ref()) else {
                continue;
            };
            let before = std::mem::replace(seen, (fd.identity(), counters.accepted.get()));
            let is_unserved = seen.1 == before.1 && !counters.is_device_down.load(Relaxed);
            if seen.0 != before.0 || is_unserved && fd.has_news() {
                guard.notify();
            }
        }
    }
}
