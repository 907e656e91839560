//! The code that runs on real-time threads.
//!
//! Once the threads run, nothing in this folder allocates, logs, touches a file or takes any lock
//! but the [`Executive`]'s, which has priority inheritance. Constructors run before that.
//!
//! From the top, the threads are the [supervisor], the [intake], one [handler] an alarm and the
//! [worker]s. They share one core, so the lock is only ever held by a thread that was preempted.

pub mod allocator;
pub mod body;
pub mod connection;
pub mod counters;
pub mod edges;
pub mod executive;
pub mod handler;
pub mod intake;
mod ration;
pub mod record;
pub mod seat;
pub mod supervisor;
pub mod witness;
pub mod worker;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use counters::Counters;
use executive::Executive;
use nix::sys::eventfd::{EfdFlags, EventFd};
use rtsched_core::Plan;
use rtsched_core::model::Alarm;

use crate::sys::{Bell, Clock, PiMutex};

/// What the real-time threads share.
#[derive(Clone, Copy)]
pub struct Core {
    pub board: &'static Board,
    pub executive: &'static PiMutex<Executive>,
}

/// What any thread may read or ring without the lock.
pub struct Board {
    pub plan: Arc<Plan>,
    pub alarms: Vec<Alarm>,
    /// Whether the threads are ordinary ones, so that priorities decide nothing.
    pub best_effort: bool,
    pub clock: Clock,
    pub counters: Arc<Counters>,
    /// One for each seat. These and the next two are rung with the lock held: a ringer that is
    /// preempted inside the kernel swallows every later wake-up of that thread until it runs again,
    /// and only the lock makes sure that it does. The intake alone, which no alarm can preempt,
    /// rings afterwards while it has its priority.
    pub bells: Vec<Bell>,
    pub supervisor_bell: Bell,
    pub witness_bell: Bell,
    pub intake_bell: Doorbell,
    pub desk_bell: Doorbell,
    /// The seat that should be running.
    pub entitled: AtomicUsize,
    /// Set for good when no more jobs or alarms will begin.
    pub stopping: AtomicBool,
    /// The latest instant at which the supervisor ran and saw jobs ending.
    pub pulse: AtomicU64,
}

/// A wake-up for a thread that waits on sockets too.
pub struct Doorbell(pub EventFd);

impl Doorbell {
    pub fn new() -> nix::Result<Self> {
        EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK).map(Self)
    }

    /// Fails only if the counter is full, and then the bell is ringing anyway.
    pub fn ring(&self) {
        let _ = self.0.write(1);
    }

    /// Fails only if it was not ringing.
    pub fn silence(&self) {
        let _ = self.0.read();
    }
}

impl Board {
    /// The name of a task by rank, or of a named alarm counted on from the tasks.
    pub fn body_name(&self, body: usize) -> &str {
        match self.plan.tasks().get(body) {
            Some(planned) => &planned.task.name,
            None => &self.alarms[body - self.plan.tasks().len()].name,
        }
    }
}
