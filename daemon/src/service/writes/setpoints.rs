//! The writing ends of the setpoints.

use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender, unbounded};
use rtsched_core::file::composed;
use rtsched_core::model::Body as Code;
use rtsched_core::signal::{Change, Refusal, Setpoint};
use rtsched_core::{Instant, Nanos};
use rtsched_edges::setpoint::{Follower, Writer};
use rtsched_executive::counters::Counter;
use rtsched_protocol::Receipt;
use rtsched_recording::{Content, Entry};

use super::audit::Audit;
use crate::rt::body::Body;
use crate::service::config::Config;

pub struct Setpoints {
    all: Vec<Steered>,
    audit: Audit,
    entries: Sender<Entry>,
    refused: Arc<[Counter]>,
}

/// What the exchange learns of them.
pub struct Written {
    /// Each write is here before its client has the answer.
    pub entries: Receiver<Entry>,
    /// By setpoint.
    pub refused: Arc<[Counter]>,
}

struct Steered {
    setpoint: Setpoint,
    writer: Writer,
    /// The last write, and when that goes stale.
    value: Vec<u8>,
    expiry: Instant,
}

impl Setpoints {
    /// Gives a follower to each of the `bodies` that read one. Those are in the order of their places.
    pub fn connect(config: &Config, bodies: &mut [Body]) -> (Self, Written) {
        let mut readers = vec![Vec::new(); config.set.setpoints.len()];
        for (index, task) in
            config.partition.tasks.iter().enumerate().filter(|(_, it)| it.body != Code::Burn)
        {
            task.setpoints
                .iter()
                .for_each(|it| readers[it.index].push((task.period, index, it.place)));
        }
        let steer = |(setpoint, readers): (&Setpoint, Vec<(Nanos, usize, usize)>)| {
            let writer =
                Writer::new(setpoint, readers.iter().map(|&(period, ..)| period).collect());
            for (_, task, place) in readers {
                bodies[task].ports.follow(place, Follower::new(writer.writes()), &setpoint.initial);
            }
            let (value, expiry) =
                (setpoint.initial.clone(), setpoint.expiry.of((0, Instant::START)));
            Steered { setpoint: setpoint.clone(), writer, value, expiry }
        };
        let all = Vec::from_iter(config.set.setpoints.iter().zip(readers).map(steer));
        let ((sender, entries), refused) =
            (unbounded(), Arc::from_iter(all.iter().map(|_| Counter::default())));
        let written = Written { entries, refused: Arc::clone(&refused) };
        (Self { all, audit: Audit::default(), entries: sender, refused }, written)
    }

    pub fn find(&self, name: &str) -> Option<usize> {
        let name = composed(name);
        self.all.iter().position(|it| it.setpoint.name == name)
    }

    /// Writes the one with this `index`, for a user and a process, if that can take effect before `limit`.
    /// `soonest` gives an instant after every release so far.
    pub fn set(
        &mut self,
        index: usize,
        changes: &[Change],
        by: Option<(u32, i32)>,
        (limit, soonest): (Instant, impl Fn() -> Instant),
    ) -> Result<Receipt, Refusal> {
        let Steered { setpoint, writer, value: present, expiry } = &mut self.all[index];
        let mut write = |present: &[u8], limit| {
            let value = setpoint.changed(present, changes)?;
            Ok((writer.write(&value, limit, &soonest).ok_or(Refusal::TooLate)?, value))
        };
        // Fields that it does not name keep their values only while those are fresh.
        let written = match write(present, limit.min(*expiry)) {
            Err(Refusal::TooLate) => write(&setpoint.initial, limit),
            written => written,
        };
        let ((job, at), value) = written.inspect_err(|refusal| {
            self.refused[index].add(1);
            by.iter().for_each(|&by| self.audit.refusal(by, refusal));
        })?;
        (*present, *expiry) = (value.clone(), setpoint.expiry.of((job, at)));
        by.iter().for_each(|&by| self.audit.write(by, &setpoint.name, changes, at));
        let _ = self.entries.send(Entry {
            source: index,
            serial: job,
            at,
            content: Content::Write { by, value },
        });
        Ok(Receipt { at_ns: at, job })
    }

    /// Sees to what is due now and then.
    pub fn tend(&mut self) {
        self.audit.tend();
    }
}
