//! The responder's answer to each request, and how many clients may do one thing at a time.

use rtsched_core::Instant;
use rtsched_core::file::composed;
use rtsched_protocol::{ErrorCode, Failure, Request, SignalRequest, Submit, Text};

use super::Responder;
use crate::service::exchange::requests::read_only;
use crate::service::exchange::subscription::Form;
use crate::service::json::{Line, line};
use crate::service::recorder::Recorder;
use crate::service::session::{Purpose, Session};
use crate::service::trace;

/// These hold for each socket, so that monitors take nobody else's place.
const MAX_WATCHERS: usize = 32;
const MAX_TRACES: usize = 4;
const MAX_RECORDERS: usize = 2;

impl Responder {
    /// Does what the server passed a connection on for.
    pub(super) fn receive(
        &mut self,
        mut session: Session,
        now: Instant,
        status: &mut Option<Line>,
    ) -> Session {
        let purpose = std::mem::replace(&mut session.purpose, Purpose::Reply);
        let outcome = match (purpose, session.connection.request.take()) {
            (Purpose::Asked(line), _) => self.read(&mut session, &line, now),
            (_, Some(request)) => self.answer(&mut session, &request, status),
            (Purpose::Request(_), None) => {
                Err(Failure::new(ErrorCode::Stopping, "the daemon is stopping"))
            }
            (_, None) => Ok(()),
        };
        outcome.unwrap_or_else(|failure| session.fail(failure));
        session
    }

    /// The server could not read this `line`. If we can, and it is no matter for us, it gets the request
    /// back.
    fn read(&mut self, session: &mut Session, line: &[u8], now: Instant) -> Result<(), Failure> {
        match SignalRequest::parse(line) {
            Some(request) => self.answer_on_signals(session, request?, now),
            None => Request::parse(line).map(|request| session.connection.request = Some(request)),
        }
    }

    fn answer_on_signals(
        &mut self,
        session: &mut Session,
        request: SignalRequest,
        now: Instant,
    ) -> Result<(), Failure> {
        session.connection.standing = (true, now);
        if let SignalRequest::Watch { .. } | SignalRequest::Record { .. } = request {
            self.make_room(session, Session::is_watcher, MAX_WATCHERS)?;
        }
        if let SignalRequest::Record { .. } = request {
            let records =
                |it: &Session| it.subscription().is_some_and(|it| it.form == Form::Entries);
            self.make_room(session, records, MAX_RECORDERS)?;
        }
        self.exchange.answer(session, request, now)
    }

    fn answer(
        &mut self,
        session: &mut Session,
        request: &Request,
        status: &mut Option<Line>,
    ) -> Result<(), Failure> {
        let now = self.cores.first().clock.now();
        match *request {
            Request::Submit { .. } if session.connection.is_monitor => return Err(read_only()),
            Request::Submit { alarm, until_ns } => {
                session.connection.request =
                    Some(Request::Submit { alarm: self.respelled(alarm)?, until_ns })
            }
            Request::Status => {
                session.say(status.get_or_insert_with(|| line(&self.status())).clone())
            }
            Request::Events => {
                self.make_room(session, Session::is_watcher, MAX_WATCHERS)?;
                self.exchange.begin_events(session);
            }
            Request::Trace { duration_ns } => {
                self.make_room(
                    session,
                    |other| matches!(other.purpose, Purpose::Trace(_)),
                    MAX_TRACES,
                )?;
                let begin = |core: &Recorder| core.history.begin_trace(now, now + duration_ns);
                session.purpose = Purpose::Trace(self.recorders.iter().map(begin).collect());
            }
            Request::LastMiss => {
                let none = || Failure::new(ErrorCode::NoMiss, "no deadline has been missed");
                let misses = self.recorders.iter().filter_map(|core| core.history.last_miss());
                let mut excerpt = misses.max_by_key(|(seen, _)| seen).ok_or_else(none)?.1.clone();
                excerpt.end = excerpt.end.min(now);
                session.say(line(&trace::join(&[excerpt])));
            }
        }
        Ok(())
    }

    fn make_room(
        &self,
        newcomer: &Session,
        is_alike: impl Fn(&Session) -> bool,
        most: usize,
    ) -> Result<(), Failure> {
        let peers = self
            .sessions
            .iter()
            .filter(|it| it.connection.is_monitor == newcomer.connection.is_monitor);
        if peers.filter(|session| is_alike(session)).count() < most {
            return Ok(());
        }
        let message = format!("{most} clients are doing that already; try again when one has left");
        Err(Failure::new(ErrorCode::TooManyConnections, message))
    }

    /// For an alarm whose name the server does not know. Its accents may only be written apart.
    fn respelled(&self, submit: Submit) -> Result<Submit, Failure> {
        let names: Vec<_> = self
            .cores
            .first()
            .common
            .partition
            .alarms
            .iter()
            .map(|alarm| alarm.name.as_str())
            .collect();
        let name = submit.name.as_ref().map_or("", |name| name.as_str());
        if let Some(name) = Text::new(&composed(name)).filter(|name| names.contains(&name.as_str()))
        {
            return Ok(Submit { name: Some(name), ..submit });
        }
        let known = if names.is_empty() { "none".into() } else { names.join(", ") };
        let message = format!("no alarm is named {name:?}; the task file has {known}");
        Err(Failure::new(ErrorCode::UnknownAlarm, message))
    }
}
