//! The responder's part in the streams: feeding them, and taking each to its end.

use rtsched_core::{Instant, Nanos};
use rtsched_protocol::{ErrorCode, Event, EventKind};
use rtsched_recording::Entry;

use super::Responder;
use crate::service::exchange::Board;
use crate::service::exchange::subscription::{Form, News};
use crate::service::session::{Purpose, Session};
use crate::service::{events, turn};
use crate::sys;

/// At a stop, readers have this long to take the rest of their streams.
const LAST_PATIENCE: Nanos = Nanos::secs(1);
/// A step of the time of day that is any smaller may be the error of a reading.
const LEAST_CLOCK_STEP: Nanos = Nanos::millis(500);

impl Responder {
    /// Returns how long that took.
    pub(super) fn stream_signals(&mut self, now: Instant, share: Option<Nanos>) -> Nanos {
        let start = sys::monotonic();
        let any_ends =
            self.sessions.iter().filter_map(Session::subscription).any(|it| it.is_due(now));
        self.exchange.drain(share.filter(|_| !any_ends), &mut show(&mut self.sessions));
        while let Some(source) = self.exchange.board.next_expired(now) {
            pass_on(&mut self.sessions, &News::new(&self.exchange.board, source, None));
        }
        for session in &mut self.sessions {
            // What goes first makes room for the count of what it has lost.
            session.flush();
            if let Some((subscription, unsent)) = session.stream() {
                subscription.catch_up(&self.exchange.board, now, unsent);
                session.flush();
            }
        }
        self.exchange.tend();
        sys::monotonic() - start
    }

    /// Call once no more steps will end.
    pub fn end_streams(&mut self) {
        self.work(None);
        let (now, give_up) = (self.cores.first().clock.now(), sys::monotonic() + LAST_PATIENCE);
        for (subscription, unsent) in self.sessions.iter_mut().filter_map(Session::stream) {
            subscription.end(&self.exchange.board, now, ErrorCode::Stopping, unsent);
        }
        loop {
            self.sessions.iter_mut().for_each(Session::flush);
            self.sessions.retain(|session| !session.is_over());
            if self.sessions.is_empty() || sys::monotonic() >= give_up {
                break;
            }
            self.wait(super::PAUSE);
        }
        self.sessions
            .drain(..)
            .for_each(|mut session| session.cut_short(&self.exchange.board, now));
    }

    pub(super) fn read_records(&mut self) {
        let wants_events =
            |session: &Session| session.subscription().is_some_and(|it| it.form != Form::Samples);
        let is_subscribed = self.exchange.is_recording() || self.sessions.iter().any(wants_events);
        let mut dropped = 0;
        let of_cores = self.recorders.iter_mut().map(|recorder| {
            let (shared, mut events) = (std::sync::Arc::clone(&recorder.shared), Vec::new());
            let excerpts =
                self.sessions.iter_mut().filter_map(|session| match &mut session.purpose {
                    Purpose::Trace(excerpts) => Some(&mut excerpts[shared.core.index()]),
                    _ => None,
                });
            let mut excerpts = Vec::from_iter(excerpts);
            let lost = recorder.drain(|record| {
                turn::offer();
                excerpts.iter_mut().for_each(|excerpt| excerpt.add(record));
                events.extend(is_subscribed.then(|| events::of(&shared, record)).flatten());
            });
            excerpts.iter_mut().for_each(|excerpt| excerpt.dropped += lost);
            dropped += lost;
            events
        });
        let events = events::merge(of_cores, |event| event.at_ns);
        let own =
            [(dropped > 0).then_some(EventKind::Dropped { count: dropped }), self.clock_set()];
        let notices =
            self.notices.try_iter().chain(own.into_iter().flatten().map(|kind| (kind, None)));
        let notices =
            notices.map(|(kind, cpu)| Event { at_ns: self.cores.first().clock.now(), kind, cpu });
        for event in events.into_iter().chain(notices) {
            self.exchange.tell(event, &mut show(&mut self.sessions));
        }
    }

    /// The event for a step of the time of day since the last call. A stall between the two clocks looks
    /// like one, but not twice.
    fn clock_set(&mut self) -> Option<EventKind> {
        let is_far = |one: Nanos, other: Nanos| one.0.abs_diff(other.0) >= LEAST_CLOCK_STEP.0;
        let read = || {
            Some(self.cores.first().clock.first_epoch_of_day())
                .filter(|&it| is_far(it, self.epoch_of_day))
        };
        let epoch = read().and_then(|_| read())?;
        let (before, now) =
            (std::mem::replace(&mut self.epoch_of_day, epoch), self.cores.first().clock.now());
        let (way, by) =
            if epoch > before { ("forward", epoch - before) } else { ("back", before - epoch) };
        tracing::info!("{now}: the time of day was set {way} by {by}, which moves no release");
        self.exchange.redate(epoch);
        Some(EventKind::ClockSet { time_of_day_ns: epoch.0 + now.0 })
    }
}

/// Passes each entry on to those who follow its source.
fn show(sessions: &mut [Session]) -> impl FnMut(&Board, &Entry) {
    |board, entry| {
        turn::offer();
        pass_on(sessions, &News::new(board, entry.source, Some(entry)));
    }
}

fn pass_on(sessions: &mut [Session], news: &News) {
    sessions
        .iter_mut()
        .filter_map(Session::stream)
        .for_each(|(it, unsent)| it.pass_on(news, unsent));
}
