//! What the monitors share with the thread that starts and stops them.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use crossbeam_channel::Sender;
use index_vec::IndexVec;
use rtsched_executive::counters::{Counters, ProcessCounters};
use rtsched_executive::ids::{Address, CoreId};
use rtsched_protocol::EventKind;

use crate::sys::Notifier;

/// Where commands live.
pub struct Home {
    /// Each core's. There is none in a replay or in virtual time.
    pub cpus: IndexVec<CoreId, usize>,
    pub counters: IndexVec<CoreId, Arc<Counters>>,
}

/// What became of a process, and its core if there are several.
pub type Notice = (EventKind, Option<usize>);

/// What every monitor needs.
pub struct Common {
    pub directory: PathBuf,
    /// As it was before any library could change it.
    pub environment: Vec<(OsString, OsString)>,
    pub home: Home,
    pub notices: Sender<Notice>,
}

impl Common {
    pub fn cpu(&self, id: Address) -> Option<usize> {
        self.home.cpus.get(id.core).copied()
    }

    pub fn counters(&self, id: Address) -> &ProcessCounters {
        self.home.counters[id.core].process(id.body)
    }

    pub fn announce(&self, id: Address, kind: EventKind) {
        let cpu = self.cpu(id).filter(|_| self.home.cpus.len() > 1);
        let _ = self.notices.try_send((kind, cpu));
    }
}

/// Tells a monitor that it is its process's turn to stop.
pub struct Turn {
    /// Set once it is so near that no process is to be started.
    pub is_near: AtomicBool,
    /// Notified once and never cleared.
    pub has_come: Notifier,
    pub is_stuck: AtomicBool,
}
