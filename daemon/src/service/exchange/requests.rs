//! The answers to `signals`, `get`, `set`, `watch` and `record`.

use std::collections::{BTreeMap, BTreeSet};

use rtsched_core::Instant;
use rtsched_core::signal::{Change, Refusal};
use rtsched_protocol::{ErrorCode, Failure, SignalRequest, Signals};
use rtsched_recording::{Entry, Item, Kind, Manifest, Source};

use super::subscription::Subscription;
use super::{Exchange, Listener};
use crate::rt::linux::Cores;
use crate::service::json::line;
use crate::service::session::{Purpose, Session};

pub fn read_only() -> Failure {
    Failure::new(ErrorCode::ReadOnly, "this socket can only read; use the daemon's --socket")
}

impl Exchange {
    /// It was `now` just before the taps were last drained.
    pub fn answer(
        &mut self,
        session: &mut Session,
        request: SignalRequest,
        (cores, now): (Cores, Instant),
        listener: Listener,
    ) -> Result<(), Failure> {
        match request {
            SignalRequest::Signals {} => {
                session.say(&line(&Signals { signals: self.board.signals.clone() }))
            }
            SignalRequest::Get { name } => {
                session.say(&self.board.sample(self.board.find(&name, false)?, Some(now), 0));
            }
            SignalRequest::Set { .. } if session.connection.is_monitor => return Err(read_only()),
            SignalRequest::Set { .. } if cores.is_stopping() => {
                return Err(Failure::new(ErrorCode::Stopping, "the daemon is stopping"));
            }
            SignalRequest::Set { value, .. } if value.is_empty() => {
                return Err(Failure::new(ErrorCode::BadValue, "\"value\" is empty; name a field"));
            }
            SignalRequest::Set { name, value, until_ns } => {
                let changes =
                    Vec::from_iter(value.into_iter().map(|(path, value)| Change(path, value)));
                let (source, by) =
                    (self.find_setpoint(&name)?, (session.connection.uid, session.connection.pid));
                let clock = &cores.first().clock;
                let limit = clock.instant(session.connection.patience(until_ns));
                let receipt =
                    self.set(source, &changes, Some(by), (limit, || clock.soonest()), listener);
                session.say(&line(&receipt.map_err(refused)?));
            }
            SignalRequest::Watch { names } => self.begin_watch(session, &names, now)?,
            SignalRequest::Record { names } => self.begin_relay(session, &names, now)?,
        }
        Ok(())
    }

    pub fn find_setpoint(&self, name: &str) -> Result<usize, Failure> {
        Some(self.board.find(name, false)?)
            .filter(|&source| source < self.setpoints.len())
            .ok_or_else(|| {
                let cause = format!("{name:?} is a task, and only a setpoint can be written");
                Failure::new(ErrorCode::UnknownSignal, cause)
            })
    }

    /// It starts with what `get` would say.
    fn begin_watch(
        &self,
        session: &mut Session,
        names: &[String],
        now: Instant,
    ) -> Result<(), Failure> {
        if names.is_empty() {
            return Err(Failure::new(
                ErrorCode::BadRequest,
                "\"names\" is empty; name what to watch",
            ));
        }
        let sources = names.iter().map(|name| self.board.find(name, false));
        let mut watched = BTreeMap::new();
        for source in sources.collect::<Result<Vec<_>, _>>()? {
            if watched.insert(source, self.board.job(source)).is_none() {
                session.say(&self.board.sample(source, Some(now), 0));
            }
        }
        session.purpose = Purpose::Signals(Subscription::Watch(watched));
        Ok(())
    }

    /// It starts with the manifest and the setpoints' values. Alarms and events are always in it.
    fn begin_relay(
        &self,
        session: &mut Session,
        names: &[String],
        now: Instant,
    ) -> Result<(), Failure> {
        let board = &self.board;
        let mut chosen =
            names.iter().map(|name| board.find(name, true)).collect::<Result<BTreeSet<_>, _>>()?;
        let is_implied =
            |source: &Source| names.is_empty() || matches!(source.kind, Kind::Alarm | Kind::Events);
        chosen
            .extend((0..board.sources.len()).filter(|&source| is_implied(&board.sources[source])));
        let is_setpoint = |source| source < self.setpoints.len();
        let describe = |&source: &usize| Source {
            first: board.counts[source] - u64::from(is_setpoint(source)),
            ..board.sources[source].clone()
        };
        let (sources, task_file) =
            (chosen.iter().map(describe).collect(), Some(board.task_file.clone()));
        session.say(&line(&Manifest { sources, task_file }));
        session.say(&line(&Item::Start(self.start_ns)));
        for (place, &source) in
            chosen.iter().enumerate().filter(|&(_, &source)| is_setpoint(source))
        {
            session.say(&line(&Item::Entry(Entry {
                source: place,
                at: now,
                ..board.last_write(source)
            })));
        }
        let sources = chosen.into_iter().zip(0..).collect();
        session.purpose = Purpose::Signals(Subscription::Record {
            sources,
            has_lost: false,
            overflows: board.overflows,
        });
        Ok(())
    }
}

fn refused(refusal: Refusal) -> Failure {
    match refusal {
        Refusal::Invalid(cause) => Failure::new(ErrorCode::BadValue, cause),
        Refusal::OutOfLimits(cause) => Failure::new(ErrorCode::OutOfLimits, cause),
        Refusal::TooLate => Failure::new(ErrorCode::TooLate, refusal.to_string()),
    }
}
