//! A connection while an ordinary thread has it: what it waits for, and what is still to be sent.

use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, PoisonError};

use nix::poll::{PollFd, PollFlags};
use nix::sys::socket::{setsockopt, sockopt::SndBuf};
use rtsched_core::{Instant, Nanos};
use rtsched_protocol::{ErrorCode, ErrorReply, Failure, MAX_WRITE};
use rtsched_recording::Class;

use super::exchange::Board;
use super::exchange::subscription::{Subscription, Unsent};
use super::json::{Line, line};
use super::trace::Excerpt;
use super::turn;
use crate::rt::server::TOO_LONG;
use crate::rt::server::connection::{Arrival, Connection, is_transient};
use crate::rt::shared::Common;
use crate::sys;

/// A client that takes nothing of its reply, or leaves a long request unfinished, for this long is
/// disconnected.
const SEND_TIMEOUT: Nanos = Nanos::secs(5);

pub enum Purpose {
    /// The server could not read its request, of which this much has come.
    Request(Vec<u8>),
    /// All of that has come, and is still to be answered.
    Asked(Vec<u8>),
    /// It goes back to the server once all is sent.
    Reply,
    /// One for each core.
    Trace(Vec<Excerpt>),
    Stream(Subscription),
}

pub struct Session {
    pub connection: Box<Connection>,
    pub purpose: Purpose,
    pub unsent: Unsent,
    pub last_progress: Nanos,
}

impl Session {
    pub fn new(mut connection: Box<Connection>) -> Self {
        // The connection keeps its buffer, since the server cannot allocate another.
        let rest = Vec::from_iter(connection.unsent.drain(..));
        let is_unread = rest.is_empty() && connection.request.is_none();
        let purpose = if is_unread { Purpose::Request(Vec::new()) } else { Purpose::Reply };
        let mut session =
            Self { connection, purpose, unsent: Unsent::new(), last_progress: sys::monotonic() };
        if !rest.is_empty() {
            session.say(rest.into());
        }
        session
    }

    /// Reads what has come of the request that the server could not read. Says whether more must.
    pub fn awaits_request(&mut self) -> bool {
        let has_timed_out = self.has_timed_out();
        let Purpose::Request(line) = &mut self.purpose else { return false };
        loop {
            line.extend(self.connection.take_piece());
            let is_whole = line.pop_if(|last| *last == b'\n').is_some();
            if line.len() >= MAX_WRITE || has_timed_out && !is_whole {
                self.connection.refuse(ErrorCode::LineTooLong, TOO_LONG);
                return false;
            }
            match if is_whole { Arrival::Closed } else { self.connection.receive() } {
                // The last line of a stream needs no newline.
                Arrival::Closed => break,
                Arrival::Partial => return true,
                Arrival::Line | Arrival::TooLong => {}
            }
        }
        self.purpose = Purpose::Asked(std::mem::take(line));
        false
    }

    pub fn say(&mut self, line: Line) {
        self.last_progress = sys::monotonic();
        self.unsent.push(line, Class::Notices, None);
    }

    pub fn fail(&mut self, error: Failure) {
        self.say(line(&ErrorReply { error }));
    }

    pub fn subscription(&self) -> Option<&Subscription> {
        if let Purpose::Stream(subscription) = &self.purpose { Some(subscription) } else { None }
    }

    pub fn stream(&mut self) -> Option<(&mut Subscription, &mut Unsent)> {
        let Purpose::Stream(subscription) = &mut self.purpose else { return None };
        Some((subscription, &mut self.unsent))
    }

    /// For a stream that its reader has not taken to its end: counts what is unsent as lost, and sends
    /// that count in its place. A socket that is full can still be given more room.
    pub fn cut_short(&mut self, board: &Board, now: Instant) {
        let Some((subscription, unsent)) = self.stream().filter(|(_, unsent)| !unsent.is_empty())
        else {
            return;
        };
        subscription.cut_short(board, now, unsent);
        self.connection
            .socket
            .iter()
            .for_each(|socket| _ = setsockopt(socket, SndBuf, &(i32::MAX as usize)));
        self.flush();
    }

    /// Sends what the socket will take, and hangs up after the end of a stream.
    pub fn flush(&mut self) {
        while let Some(socket) = self.connection.socket.as_ref().filter(|_| !self.unsent.is_empty())
        {
            turn::offer();
            match self.unsent.send(socket) {
                Ok(()) => self.last_progress = sys::monotonic(),
                Err(error) if is_transient(&error) && !self.has_timed_out() => return,
                Err(_) => self.connection.close(),
            }
        }
        if self.subscription().is_some_and(Subscription::has_ended) {
            self.connection.close();
        }
    }

    pub fn is_watcher(&self) -> bool {
        matches!(self.purpose, Purpose::Trace(_) | Purpose::Stream(_))
    }

    pub fn is_over(&self) -> bool {
        self.connection.socket.is_none()
            || matches!(self.purpose, Purpose::Reply) && self.unsent.is_empty()
    }

    /// What to wait for. A hang-up is always reported.
    pub fn interest(&self) -> Option<PollFd<'_>> {
        let mut flags = PollFlags::empty();
        flags.set(PollFlags::POLLOUT, !self.unsent.is_empty());
        let is_read = matches!(self.purpose, Purpose::Request(_));
        flags.set(
            PollFlags::POLLIN,
            is_read || self.subscription().is_some_and(Subscription::ends_on_request),
        );
        self.connection.socket.as_ref().map(|socket| PollFd::new(socket.as_fd(), flags))
    }

    fn has_timed_out(&self) -> bool {
        !self.is_watcher() && sys::monotonic() - self.last_progress > SEND_TIMEOUT
    }
}

/// The ordinary threads' way to give connections back to the server.
#[derive(Clone)]
pub struct WayBack(Arc<Mutex<rtrb::Producer<Box<Connection>>>>, Arc<Common>);

impl WayBack {
    pub fn new(ring: rtrb::Producer<Box<Connection>>, common: Arc<Common>) -> Self {
        Self(Arc::new(ring.into()), common)
    }

    pub fn give(&self, session: Session) {
        let pushed = self.0.lock().unwrap_or_else(PoisonError::into_inner).push(session.connection);
        assert!(pushed.is_ok(), "the ring holds every connection");
        self.1.server_notifier.notify();
    }
}
