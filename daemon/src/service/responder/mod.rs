//! The ordinary thread that does what the server may not: status, errors, events, traces and signals.
//! It reads rings and checkpoints, and neither takes an executive's lock nor wakes a core.

mod requests;
mod streams;

use std::cmp::Reverse;
use std::collections::HashSet;
use std::os::fd::AsFd;

use crossbeam_channel::Receiver;
use nix::poll::{PollFd, PollFlags, poll};
use rtsched_core::Nanos;
use rtsched_protocol::{ErrorCode, RecordingStatus, Status};

use super::bodies::Notice;
use super::drift::Drift;
use super::exchange::Exchange;
use super::exchange::subscription::Form;
use super::json::line;
use super::recorder::Recorder;
use super::session::{Purpose, Session, WayBack};
use super::{status, trace, turn};
use crate::rt::linux::Cores;
use crate::sys;

/// How often the ring of records is read when no client wants anything, in milliseconds.
const PAUSE: u8 = 20;
/// The same while a client watches a signal.
const WATCHED_PAUSE: u8 = 4;
/// It rests this many times as long as it has worked, up to the pause, so that a flood of slow
/// requests leaves the CPU to the server and its clients.
const REST: u64 = 3;
/// How long one body's steps may take of a round. Clients hear nothing meanwhile, and would take us for
/// frozen.
const LONGEST_SHARE: Nanos = Nanos::millis(200);
/// The most clients that may leave a reply unread, and the most bytes in those replies.
const MAX_SLOW_READERS: usize = 64;
const MAX_UNREAD: usize = 64 << 20;

pub struct Responder {
    cores: Cores,
    /// One for each core.
    recorders: Vec<Recorder>,
    exchange: Exchange,
    drift: Drift,
    /// The first release, by the time of day as that was last set.
    epoch_of_day: Nanos,
    newcomers: Receiver<Session>,
    way_back: WayBack,
    /// Crashes and restarts, from the monitors.
    notices: Receiver<Notice>,
    sessions: Vec<Session>,
    rests_until: Nanos,
}

impl Responder {
    pub fn new(
        (cores, recorders): (Cores, Vec<Recorder>),
        (newcomers, way_back): (Receiver<Session>, WayBack),
        mut exchange: Exchange,
        notices: Receiver<Notice>,
    ) -> Self {
        let (clock, (drift, sessions, rests_until)) = (&cores.first().clock, Default::default());
        let epoch_of_day = clock.first_epoch_of_day();
        exchange.start(epoch_of_day);
        Self {
            cores,
            recorders,
            exchange,
            drift,
            epoch_of_day,
            newcomers,
            way_back,
            notices,
            sessions,
            rests_until,
        }
    }

    /// Waits a moment for something to do, and does it.
    pub fn turn(&mut self) {
        let is_watched = self
            .sessions
            .iter()
            .filter_map(Session::subscription)
            .any(|it| it.form == Form::Samples);
        self.wait(if is_watched { WATCHED_PAUSE } else { PAUSE });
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
        self.drift.sample(&self.cores.first().clock);
        let streaming = self.work(Some(LONGEST_SHARE));
        let end = sys::monotonic();
        self.rests_until =
            end + ((end - start - streaming) * REST).min(Nanos::millis(PAUSE.into()));
    }

    /// Answers what it still can, and hangs up on all who have neither a stream nor a reply to take.
    pub fn close(&mut self) {
        self.work(Some(LONGEST_SHARE));
        for mut session in
            self.sessions.extract_if(.., |it| it.subscription().is_none() && it.unsent.is_empty())
        {
            session.connection.refuse(ErrorCode::Stopping, "the daemon is stopping");
        }
    }

    /// The status now, or at the moment that the cores stopped.
    pub fn status(&mut self) -> Status {
        let now = self.cores.first().clock.now();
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
        self.work(None);
        self.exchange.finish(self.cores.first().clock.now())
    }

    fn wait(&mut self, milliseconds: u8) {
        let notifier = &self.cores.first().common.responder_notifier;
        let mut interests: Vec<_> = self.sessions.iter().filter_map(Session::interest).collect();
        interests.push(PollFd::new(notifier.as_fd(), PollFlags::POLLIN));
        // A signal ends the wait early, which is all that an error here can mean.
        let _ = poll(&mut interests, milliseconds);
        let seen =
            Vec::from_iter(interests.iter().map(|fd| fd.revents().unwrap_or(PollFlags::empty())));
        for (session, seen) in self.sessions.iter_mut().zip(seen) {
            if seen.contains(PollFlags::POLLHUP) {
                session.connection.close();
            } else if let Some((subscription, _)) =
                session.stream().filter(|_| seen.contains(PollFlags::POLLIN))
            {
                subscription.end_by(self.cores.first().clock.now());
            }
        }
        notifier.clear();
    }

    /// Returns how long the signals' streams took. They earn no rest, since that would not make them
    /// less work.
    fn work(&mut self, share: Option<Nanos>) -> Nanos {
        let (asking, now) =
            (Vec::from_iter(self.newcomers.try_iter()), self.cores.first().clock.now());
        self.read_records();
        let streaming = self.stream_signals(now, share);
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
                session.say(timeline);
                session.purpose = Purpose::Reply;
            }
            session.flush();
        }
        self.displace_slow_readers();
        self.sessions
            .extract_if(.., |session| session.is_over())
            .for_each(|it| self.way_back.give(it));
        streaming
    }

    /// Monitors go first, and then those that have read nothing for the longest.
    fn displace_slow_readers(&mut self) {
        let mut slow =
            Vec::from_iter(self.sessions.iter_mut().filter(|it| !it.is_watcher() && !it.is_over()));
        slow.sort_by_key(|it| (it.connection.is_monitor, Reverse(it.last_progress)));
        let (mut replies, mut bytes) = (HashSet::new(), 0);
        for (ahead, session) in slow.into_iter().enumerate() {
            bytes += session
                .unsent
                .first()
                .filter(|&(reply, _)| replies.insert(reply))
                .map_or(0, |it| it.1);
            if ahead >= MAX_SLOW_READERS || bytes > MAX_UNREAD && replies.len() > 1 {
                session.connection.close();
            }
        }
    }
}
