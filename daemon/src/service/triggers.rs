//! Noticing that a library has closed or replaced the descriptor that triggers it. A guard that
//! waits for the old file would never hear of that.

use std::sync::atomic::Ordering::Relaxed;

use rtsched_core::Nanos;

use crate::rt::shared::Shared;
use crate::sys::{Foreign, is_readable};

/// What was last seen of each reserved alarm: its file, and how often it had been accepted.
pub struct TriggerWatch(Vec<(Option<(u64, u64)>, u64)>);

impl TriggerWatch {
    pub fn new(shared: &Shared) -> Self {
        let files = shared.reservations.iter().map(|each| file(each.device?));
        Self(files.map(|file| (file, 0)).collect())
    }

    /// Has a guard look again if the file is another. All eventfds look alike, so it also does if
    /// there is something to read and no step has come of it.
    pub fn check(&mut self, shared: &Shared) {
        let alarms = shared.reservations.iter().zip(&shared.counters.reserved);
        for ((reservation, counters), seen) in alarms.zip(&mut self.0) {
            let Some((fd, guard)) = reservation.device.zip(reservation.notifier) else { continue };
            let before = std::mem::replace(seen, (file(fd), counters.accepted.get()));
            let is_unserved = seen.1 == before.1 && !counters.is_device_down.load(Relaxed);
            if seen.0 != before.0 || is_unserved && is_readable(fd, Nanos::ZERO) {
                guard.notify();
            }
        }
    }
}

fn file(fd: Foreign) -> Option<(u64, u64)> {
    fd.file().map(|file| (file.st_dev, file.st_ino))
}
