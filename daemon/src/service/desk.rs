//! The ordinary thread that does what the intake may not: status, errors, events and traces.
//! It reads rings and snapshots and never takes the executive's lock while the tasks run.

use std::os::fd::AsFd;

use crossbeam_channel::Receiver;
use nix::poll::{PollFd, PollFlags, poll};
use rtsched_core::scheduler::Snapshot;
use rtsched_protocol::{ErrorCode, Event, EventKind, Failure, Request, Status, Submit};

use super::history;
use super::launch::Wiring;
use super::recorder::Recorder;
use super::status::Fixtures;
use super::visit::{Purpose, Visit, line};
use crate::rt::Core;
use crate::rt::connection::Connection;

/// How often the ring of records is read when no client wants anything, in milliseconds.
const PAUSE: u8 = 20;
const MAX_WATCHERS: usize = 32;
const MAX_TRACES: usize = 4;
/// The most clients that may leave a reply unread. One more displaces the oldest.
const MAX_SLOW_READERS: usize = 64;

pub struct Desk {
    core: Core,
    fixtures: Fixtures,
    recorder: Recorder,
    from_intake: rtrb::Consumer<Box<Connection>>,
    to_intake: rtrb::Producer<Box<Connection>>,
    snapshots: triple_buffer::Output<Snapshot>,
    /// Crashes and restarts, from the keepers.
    notices: Receiver<EventKind>,
    /// Oldest first.
    visits: Vec<Visit>,
}

impl Desk {
    pub fn new(core: Core, wiring: Wiring, notices: Receiver<EventKind>) -> Self {
        let Wiring { from_intake, to_intake, snapshots, records, tids, cpu, threads } = wiring;
        let fixtures = Fixtures { board: core.board, tids, cpu, threads };
        let recorder = Recorder::new(core.board, records);
        Self {
            core,
            fixtures,
            recorder,
            from_intake,
            to_intake,
            snapshots,
            notices,
            visits: Vec::new(),
        }
    }

    pub fn has_seen_a_job(&self) -> bool {
        self.recorder.has_seen_a_job
    }

    /// Waits a moment for something to do, and does it.
    pub fn turn(&mut self) {
        self.wait();
        self.work();
    }

    /// Answers what it still can, and hangs up on everyone.
    pub fn close(&mut self) {
        self.work();
        let finished = std::iter::from_fn(|| self.from_intake.pop().ok()).map(Visit::new);
        for mut visit in self.visits.drain(..).chain(finished) {
            if !visit.has_unsent() && !matches!(visit.purpose, Purpose::Events { .. }) {
                visit.connection.refuse(ErrorCode::Stopping, "the daemon is stopping");
            }
        }
    }

    /// The status at the moment that the executive stopped.
    pub fn last_status(&mut self) -> Status {
        let snapshot = self.snapshots.output_buffer_mut();
        self.core.executive.with(|executive| executive.snapshot(snapshot));
        self.fixtures.status(snapshot, &self.recorder)
    }

    fn wait(&mut self) {
        let bell = &self.core.board.desk_bell;
        let mut interests: Vec<_> = self.visits.iter().filter_map(Visit::interest).collect();
        interests.push(PollFd::new(bell.0.as_fd(), PollFlags::POLLIN));
        // A signal ends the wait early, which is all that an error here can mean.
        let _ = poll(&mut interests, PAUSE);
        let gone = |fd: &PollFd| fd.revents().is_some_and(|seen| seen.contains(PollFlags::POLLHUP));
        let gone: Vec<_> = interests.iter().map(gone).collect();
        for (visit, _) in self.visits.iter_mut().zip(gone).filter(|(_, gone)| *gone) {
            visit.connection.close();
        }
        bell.silence();
    }

    fn work(&mut self) {
        let arrivals: Vec<_> = std::iter::from_fn(|| self.from_intake.pop().ok()).collect();
        let now = self.core.board.clock.now();
        self.read_records();
        // However many ask for the status at once, it is worked out once.
        let mut status = None;
        for connection in arrivals {
            let visit = self.receive(Visit::new(connection), &mut status);
            self.visits.push(visit);
        }
        for visit in &mut self.visits {
            if let Purpose::Trace(excerpt) = &visit.purpose
                && excerpt.end < now
            {
                visit.say(&line(&excerpt.timeline(self.core.board)));
                visit.purpose = Purpose::Reply;
            }
            visit.flush();
        }
        self.dismiss();
    }

    fn read_records(&mut self) {
        let (board, visits) = (self.core.board, &mut self.visits);
        let subscribed = visits.iter().any(|visit| matches!(visit.purpose, Purpose::Events { .. }));
        let dropped = self.recorder.drain(|record| {
            let event = subscribed.then(|| history::event(board, record)).flatten();
            for visit in visits.iter_mut() {
                match (&mut visit.purpose, &event) {
                    (Purpose::Trace(excerpt), _) => excerpt.add(record),
                    (_, Some(event)) => visit.tell(event),
                    (_, None) => {}
                }
            }
        });
        let loss = (dropped > 0).then_some(EventKind::Dropped { count: dropped });
        for kind in self.notices.try_iter().chain(loss) {
            let event = Event { at_ns: board.clock.now(), kind };
            visits.iter_mut().for_each(|visit| visit.tell(&event));
        }
        for visit in visits {
            if let Purpose::Trace(excerpt) = &mut visit.purpose {
                excerpt.dropped += dropped;
            }
        }
    }

    /// Does what the intake passed a connection on for.
    fn receive(&mut self, mut visit: Visit, status: &mut Option<Vec<u8>>) -> Visit {
        let outcome = match visit.connection.request.take() {
            _ if visit.has_unsent() => Ok(()),
            Some(request) => self.answer(&mut visit, &request, status),
            // The intake could not read the line. If we can, it gets the request back.
            None => {
                let request = Request::parse(visit.connection.line().unwrap_or_default());
                visit.connection.drop_line();
                request.map(|request| visit.connection.request = Some(request))
            }
        };
        outcome.unwrap_or_else(|failure| visit.fail(failure));
        visit
    }

    fn answer(
        &mut self,
        visit: &mut Visit,
        request: &Request,
        status: &mut Option<Vec<u8>>,
    ) -> Result<(), Failure> {
        let (board, now) = (self.core.board, self.core.board.clock.now());
        match *request {
            Request::Submit(submit) => return Err(self.unknown_alarm(&submit)),
            Request::Status => visit.say(status.get_or_insert_with(|| {
                line(&self.fixtures.status(self.snapshots.read(), &self.recorder))
            })),
            Request::Events => {
                self.make_room(Visit::is_watcher, MAX_WATCHERS)?;
                visit.purpose = Purpose::Events { lost: 0 };
            }
            Request::Trace { duration_ns } => {
                self.make_room(|visit| matches!(visit.purpose, Purpose::Trace(_)), MAX_TRACES)?;
                visit.purpose =
                    Purpose::Trace(self.recorder.history.begin_trace(now, now + duration_ns));
            }
            Request::LastMiss => {
                let none = || Failure::new(ErrorCode::NoMiss, "no deadline has been missed");
                let excerpt = self.recorder.history.last_miss(now).ok_or_else(none)?;
                visit.say(&line(&excerpt.timeline(board)));
            }
            _ => return Err(Failure::new(ErrorCode::UnknownOp, "this daemon cannot do that")),
        }
        Ok(())
    }

    fn make_room(&self, is_alike: impl Fn(&Visit) -> bool, most: usize) -> Result<(), Failure> {
        if self.visits.iter().filter(|visit| is_alike(visit)).count() < most {
            return Ok(());
        }
        let message = format!("{most} clients are doing that already; try again when one has left");
        Err(Failure::new(ErrorCode::TooManyConnections, message))
    }

    fn unknown_alarm(&self, submit: &Submit) -> Failure {
        let names: Vec<_> =
            self.core.board.alarms.iter().map(|alarm| alarm.name.as_str()).collect();
        let known = if names.is_empty() { "none".into() } else { names.join(", ") };
        let name = submit.name.as_ref().map_or("", |name| name.as_str());
        Failure::new(
            ErrorCode::UnknownAlarm,
            format!("no alarm is named {name:?}; the task file has {known}"),
        )
    }

    /// Gives back the connections that the desk is done with.
    fn dismiss(&mut self) {
        let slow =
            self.visits.iter_mut().rev().filter(|visit| !visit.is_watcher() && !visit.is_over());
        slow.skip(MAX_SLOW_READERS).for_each(|visit| visit.connection.close());
        let mut any = false;
        for visit in self.visits.extract_if(.., |visit| visit.is_over()) {
            assert!(
                self.to_intake.push(visit.connection).is_ok(),
                "the ring holds every connection"
            );
            any = true;
        }
        if any {
            self.core.board.intake_bell.ring();
        }
    }
}
