//! The answers to `signals`, `get`, `watch` and `record`, and to a `set` that cannot be tried.

use std::collections::BTreeSet;

use rtsched_core::{Instant, Nanos};
use rtsched_protocol::{ErrorCode, Failure, SignalRequest, Signals};
use rtsched_recording::{Entry, Item, Kind, Manifest, Source};

use super::Exchange;
use super::subscription::{Form, Subscription};
use crate::service::json::line;
use crate::service::session::{Purpose, Session};

pub fn read_only() -> Failure {
    Failure::new(ErrorCode::ReadOnly, "this socket can only read; use the daemon's --socket")
}

impl Exchange {
    /// It was `now` just before the taps were last drained.
    pub fn answer(
        &self,
        session: &mut Session,
        request: SignalRequest,
        now: Instant,
    ) -> Result<(), Failure> {
        match request {
            SignalRequest::Signals {} => {
                session.say(line(&Signals { signals: self.board.signals.clone() }))
            }
            SignalRequest::Get { name } => {
                session.say(self.board.sample(self.board.find(&name, false)?, Some(now), (0, 0)));
            }
            SignalRequest::Set { .. } if session.connection.is_monitor => return Err(read_only()),
            SignalRequest::Set { value, .. } if value.is_empty() => {
                return Err(Failure::new(ErrorCode::BadValue, "\"value\" is empty; name a field"));
            }
            SignalRequest::Set { name, .. }
                if !self.is_setpoint(self.board.find(&name, false)?) =>
            {
                let cause = format!("{name:?} is a task, and only a setpoint can be written");
                return Err(Failure::new(ErrorCode::UnknownSignal, cause));
            }
            SignalRequest::Set { .. } => {
                return Err(Failure::new(ErrorCode::Stopping, "the daemon is stopping"));
            }
            SignalRequest::Watch { names, duration_ns } => {
                self.begin_watch(session, &names, (now, duration_ns))?
            }
            SignalRequest::Record { names, duration_ns } => {
                self.begin_relay(session, &names, (now, duration_ns))?
            }
        }
        Ok(())
    }

    pub fn begin_events(&self, session: &mut Session) {
        let (events, always) = ([self.board.events()], (Instant::START, None));
        session.purpose =
            Purpose::Stream(Subscription::new(Form::Events, &self.board, events, always));
    }

    /// It starts with what `get` would say.
    fn begin_watch(
        &self,
        session: &mut Session,
        names: &[String],
        span @ (now, _): (Instant, Option<Nanos>),
    ) -> Result<(), Failure> {
        if names.is_empty() {
            return Err(Failure::new(
                ErrorCode::BadRequest,
                "\"names\" is empty; name what to watch",
            ));
        }
        let sources = names.iter().map(|name| self.board.find(name, false));
        let mut watched = BTreeSet::new();
        for source in sources.collect::<Result<Vec<_>, _>>()? {
            if watched.insert(source) {
                session.say(self.board.sample(source, Some(now), (0, 0)));
            }
        }
        session.purpose =
            Purpose::Stream(Subscription::new(Form::Samples, &self.board, watched, span));
        Ok(())
    }

    /// It starts with the manifest and the setpoints' values. Alarms and events are always in it.
    fn begin_relay(
        &self,
        session: &mut Session,
        names: &[String],
        span @ (now, _): (Instant, Option<Nanos>),
    ) -> Result<(), Failure> {
        let board = &self.board;
        let mut chosen =
            names.iter().map(|name| board.find(name, true)).collect::<Result<BTreeSet<_>, _>>()?;
        let is_implied =
            |source: &Source| names.is_empty() || matches!(source.kind, Kind::Alarm | Kind::Events);
        chosen
            .extend((0..board.sources.len()).filter(|&source| is_implied(&board.sources[source])));
        let describe = |&source: &usize| Source {
            first: board.counts[source] - u64::from(self.is_setpoint(source)),
            ..board.sources[source].clone()
        };
        let (sources, task_file) =
            (chosen.iter().map(describe).collect(), Some(board.task_file.clone()));
        session.say(line(&Manifest { sources, task_file }));
        session.say(line(&Item::Start(self.start_ns)));
        for (place, &source) in
            chosen.iter().enumerate().filter(|&(_, &source)| self.is_setpoint(source))
        {
            session.say(line(&Item::Entry(Entry {
                source: place,
                at: now,
                ..board.last_write(source)
            })));
        }
        session.purpose = Purpose::Stream(Subscription::new(Form::Entries, board, chosen, span));
        Ok(())
    }
}
