//! The ordinary thread that does what the server may not: status, errors, events, traces and signals.
//! It reads rings and checkpoints, and neither takes an executive's lock nor wakes a core.

mod requests;

use std::os::fd::AsFd;

use crossbeam_channel::Receiver;
use nix::poll::{PollFd, PollFlags, poll};
use rtsched_core::{Instant, Nanos};
use rtsched_protocol::{ErrorCode, Event, EventKind, RecordingStatus, Status};
use rtsched_recording::Entry;

use super::bodies::Notice;
use super::drift::Drift;
use super::exchange::subscription::{News, Subscription};
use super::exchange::{Board, Exchange};
use super::json::line;
use super::launch::Ends;
use super::recorder::Recorder;
use super::session::{Purpose, Session};
use super::{events, status, trace, turn};
use crate::rt::linux::Cores;
use crate::rt::server::connection::Connection;
use crate::sys::{self, Clock};

/// How often the ring of records is read when no client wants anything, in milliseconds.
const PAUSE: u8 = 20;
/// The same while a client watches a signal.
const WATCHED_PAUSE: u8 = 4;
/// It rests this many times as long as it has worked, up to the pause, so that a flood of slow
/// requests leaves the CPU to the server and its clients.
const REST: u64 = 3;
/// The most clients that may leave a reply unread. One more displaces the oldest.
const MAX_SLOW_READERS: usize = 64;

pub struct Responder {
    cores: Cores,
    clock: &'static Clock,
    /// One for each core.
    recorders: Vec<Recorder>,
    exchange: Exchange,
    drift: Drift,
    from_server: rtrb::Consumer<Box<Connection>>,
    to_server: rtrb::Producer<Box<Connection>>,
    /// Crashes and restarts, from the monitors.
    notices: Receiver<Notice>,
    /// Oldest first.
    sessions: Vec<Session>,
    rests_until: Nanos,
}

impl Responder {
    pub fn new(cores: Cores, ends: Ends, exchange: Exchange, notices: Receiver<Notice>) -> Self {
        let Ends { from_server, to_server, recorders } = ends;
        Self {
            cores,
            clock: &cores.first().clock,
            recorders,
            exchange,
            drift: Drift::default(),
            from_server,
            to_server,
            notices,
            sessions: Vec::new(),
            rests_until: Nanos::ZERO,
        }
    }

    /// Waits a moment for something to do, and does it.
    pub fn turn(&mut self) {
        let is_watched =
            |it: &Session| matches!(it.purpose, Purpose::Signals(Subscription::Watch(_)));
        self.wait(if self.sessions.iter().any(is_watched) { WATCHED_PAUSE } else { PAUSE });
        std::thread::sleep((self.rests_until - sys::monotonic()).into());
        self.work_and_earn_a_rest();
    }

    /// The same without any wait, for a thread that has other things to wait for.
    pub fn glance(&mut self) {
        if sys::monotonic() >= self.rests_until {
            self.wait(0);
            self.work_and_earn_a_rest();
        }
    }

    fn work_and_earn_a_rest(&mut self) {
        let start = sys::monotonic();
        turn::begin();
        self.drift.sample(self.clock);
        let streaming = self.work();
        let end = sys::monotonic();
        self.rests_until =
            end + ((end - start - streaming) * REST).min(Nanos::millis(PAUSE.into()));
    }

    /// Answers what it still can, and hangs up on everyone.
    pub fn close(&mut self) {
        self.work();
        let finished = std::iter::from_fn(|| self.from_server.pop().ok()).map(Session::new);
        for mut session in self.sessions.drain(..).chain(finished) {
            if !session.has_unsent() && !matches!(session.purpose, Purpose::Events { .. }) {
                session.connection.refuse(ErrorCode::Stopping, "the daemon is stopping");
            }
        }
    }

    /// The status now, or at the moment that the cores stopped.
    pub fn status(&mut self) -> Status {
        let now = self.clock.now();
        self.recorders.iter_mut().for_each(|recorder| recorder.look(now));
        // An alarm that is in a checkpoint has its name in the records by now.
        self.read_records();
        let mut status = status::gather(&self.recorders, &self.drift);
        (status.setpoints, status.recording) =
            (self.exchange.setpoints(status.now_ns), self.exchange.recording());
        status
    }

    /// Call once no more steps will end.
    pub fn end_recording(&mut self) -> Option<RecordingStatus> {
        self.exchange.finish(self.clock.now())
    }

    fn wait(&mut self, milliseconds: u8) {
        let notifier = &self.cores.first().common.responder_notifier;
        let mut interests: Vec<_> = self.sessions.iter().filter_map(Session::interest).collect();
        interests.push(PollFd::new(notifier.as_fd(), PollFlags::POLLIN));
        // A signal ends the wait early, which is all that an error here can mean.
        let _ = poll(&mut interests, milliseconds);
        let gone = |fd: &PollFd| fd.revents().is_some_and(|seen| seen.contains(PollFlags::POLLHUP));
        let gone: Vec<_> = interests.iter().map(gone).collect();
        for (session, _) in self.sessions.iter_mut().zip(gone).filter(|(_, gone)| *gone) {
            // What it has sent is still to be read.
            if !matches!(session.purpose, Purpose::Request(_)) {
                session.connection.close();
            }
        }
        notifier.clear();
    }

    /// Returns how long the signals' streams took. They earn no rest: that would not make them less work,
    /// and writes would wait for it.
    fn work(&mut self) -> Nanos {
        let is_asking = |it: &mut Session| matches!(it.purpose, Purpose::Request(_));
        let mut asking = Vec::from_iter(self.sessions.extract_if(.., is_asking));
        asking.extend(std::iter::from_fn(|| self.from_server.pop().ok()).map(Session::new));
        let now = self.clock.now();
        self.read_records();
        let streaming = self.stream_signals(now);
        // However many ask for the status at once, it is worked out once.
        let mut status = None;
        for session in asking {
            let session = self.receive(session, now, &mut status);
            self.sessions.push(session);
        }
        for session in &mut self.sessions {
            if let Purpose::Trace(excerpts) = &mut session.purpose
                && trace::end(excerpts) < now
            {
                excerpts.iter_mut().for_each(trace::Excerpt::add_unbooked);
                let timeline = line(&trace::join(excerpts));
                session.say(&timeline);
                session.purpose = Purpose::Reply;
            }
            session.flush();
        }
        self.hand_back();
        streaming
    }

    fn stream_signals(&mut self, now: Instant) -> Nanos {
        let start = sys::monotonic();
        self.exchange.drain(&mut show(&mut self.sessions));
        while let Some(source) = self.exchange.board.next_expired(now) {
            let news = News::new(&self.exchange.board, source, None);
            self.sessions.iter_mut().for_each(|session| session.show(&news));
        }
        self.sessions.iter_mut().for_each(|session| session.catch_up(&self.exchange.board, now));
        self.exchange.tend();
        sys::monotonic() - start
    }

    fn read_records(&mut self) {
        let wants_events = |session: &Session| {
            matches!(
                session.purpose,
                Purpose::Events { .. } | Purpose::Signals(Subscription::Record { .. })
            )
        };
        let is_subscribed = self.exchange.is_recording() || self.sessions.iter().any(wants_events);
        let mut dropped = 0;
        let of_cores = self.recorders.iter_mut().map(|recorder| {
            let (shared, mut events) = (recorder.shared, Vec::new());
            let excerpts =
                self.sessions.iter_mut().filter_map(|session| match &mut session.purpose {
                    Purpose::Trace(excerpts) => Some(&mut excerpts[shared.core.index()]),
                    _ => None,
                });
            let mut excerpts = Vec::from_iter(excerpts);
            let lost = recorder.drain(|record| {
                turn::offer();
                excerpts.iter_mut().for_each(|excerpt| excerpt.add(record));
                events.extend(is_subscribed.then(|| events::of(shared, record)).flatten());
            });
            excerpts.iter_mut().for_each(|excerpt| excerpt.dropped += lost);
            dropped += lost;
            events
        });
        let events = events::merge(of_cores, |event| event.at_ns);
        let loss = (dropped > 0).then_some((EventKind::Dropped { count: dropped }, None));
        let notices = self.notices.try_iter().chain(loss).map(|(kind, cpu)| Event {
            at_ns: self.clock.now(),
            kind,
            cpu,
        });
        for event in events.into_iter().chain(notices) {
            turn::offer();
            self.sessions.iter_mut().for_each(|session| session.tell(&event));
            self.exchange.tell(event, &mut show(&mut self.sessions));
        }
    }

    /// Gives back the connections that the responder is done with.
    fn hand_back(&mut self) {
        let slow = self
            .sessions
            .iter_mut()
            .rev()
            .filter(|session| !session.is_watcher() && !session.is_over());
        slow.skip(MAX_SLOW_READERS).for_each(|session| session.connection.close());
        let mut any = false;
        for session in self.sessions.extract_if(.., |session| session.is_over()) {
            assert!(
                self.to_server.push(session.connection).is_ok(),
                "the ring holds every connection"
            );
            any = true;
        }
        if any {
            self.cores.first().common.server_notifier.notify();
        }
    }
}

/// Passes each entry on to those who watch or record its source.
fn show(sessions: &mut [Session]) -> impl FnMut(&Board, &Entry) {
    |board, entry| {
        turn::offer();
        let news = News::new(board, entry.source, Some(entry));
        sessions.iter_mut().for_each(|session| session.show(&news));
    }
}
