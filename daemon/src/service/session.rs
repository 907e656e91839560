//! A connection while the responder has it: what it waits for, and what is still to be sent.

use std::collections::VecDeque;
use std::io::Write;
use std::os::fd::AsFd;

use nix::poll::{PollFd, PollFlags};
use rtsched_core::{Instant, Nanos};
use rtsched_protocol::{ErrorCode, ErrorReply, Event, EventKind, Failure, MAX_WRITE};

use super::exchange::Board;
use super::exchange::subscription::{News, Subscription};
use super::json::line;
use super::trace::Excerpt;
use super::turn;
use crate::rt::server::TOO_LONG;
use crate::rt::server::connection::{Arrival, Connection, is_transient};
use crate::sys;

/// A client that takes nothing of its reply, or leaves a long request unfinished, for this long is disconnected.
const SEND_TIMEOUT: Nanos = Nanos::secs(5);
/// A subscriber that is this many bytes behind loses events, and is told how many.
const MAX_BEHIND: usize = 256 << 10;
/// A long reply is sent in pieces, with the CPU on offer in between.
const LONGEST_WRITE: usize = 16 << 10;

pub enum Purpose {
    /// The server could not read its request, of which this much has come.
    Request(Vec<u8>),
    /// It goes back to the server once all is sent.
    Reply,
    /// It stays, and has lost this many events since it was last told.
    Events {
        lost: u64,
    },
    /// One for each core.
    Trace(Vec<Excerpt>),
    Signals(Subscription),
}

pub struct Session {
    pub connection: Box<Connection>,
    pub purpose: Purpose,
    unsent: VecDeque<u8>,
    last_progress: Nanos,
}

impl Session {
    pub fn new(mut connection: Box<Connection>) -> Self {
        let unsent = VecDeque::from_iter(connection.unsent.drain(..));
        let is_unread = unsent.is_empty() && connection.request.is_none();
        let purpose = if is_unread { Purpose::Request(Vec::new()) } else { Purpose::Reply };
        Self { connection, purpose, unsent, last_progress: sys::monotonic() }
    }

    /// The request that the server could not read, once all of it has come.
    pub fn take_line(&mut self) -> Option<Vec<u8>> {
        let has_timed_out = self.has_timed_out();
        let Purpose::Request(line) = &mut self.purpose else { return None };
        loop {
            line.extend(self.connection.take_piece());
            let is_whole = line.pop_if(|last| *last == b'\n').is_some();
            if line.len() >= MAX_WRITE || has_timed_out && !is_whole {
                self.connection.refuse(ErrorCode::LineTooLong, TOO_LONG);
                return None;
            }
            match if is_whole { Arrival::Closed } else { self.connection.receive() } {
                // The last line of a stream needs no newline.
                Arrival::Closed => break,
                Arrival::Partial => return None,
                Arrival::Line | Arrival::TooLong => {}
            }
        }
        let line = std::mem::take(line);
        self.purpose = Purpose::Reply;
        Some(line)
    }

    pub fn say(&mut self, line: &[u8]) {
        self.last_progress = sys::monotonic();
        self.unsent.reserve(line.len());
        for piece in line.chunks(LONGEST_WRITE) {
            turn::offer();
            self.unsent.extend(piece);
        }
    }

    pub fn fail(&mut self, error: Failure) {
        self.say(&line(&ErrorReply { error }));
    }

    /// Passes `event` on, if this is a subscriber that is keeping up.
    pub fn tell(&mut self, event: &Event) {
        let Purpose::Events { lost } = &mut self.purpose else { return };
        if self.unsent.len() >= MAX_BEHIND {
            *lost += if let EventKind::Dropped { count } = event.kind { count } else { 1 };
            return;
        }
        if *lost > 0 {
            let kind = EventKind::Dropped { count: std::mem::take(lost) };
            self.unsent.extend(line(&Event { at_ns: event.at_ns, kind, cpu: None }));
        }
        self.unsent.extend(line(event));
    }

    /// Passes on the `news` of a signal, if this watches or records that.
    pub fn show(&mut self, news: &News) {
        if let Purpose::Signals(subscription) = &mut self.purpose {
            subscription.pass_on(news, &mut self.unsent);
        }
    }

    /// Sends what it has been shown.
    pub fn catch_up(&mut self, board: &Board, now: Instant) {
        if let Purpose::Signals(subscription) = &mut self.purpose {
            subscription.own_up(board, now, &mut self.unsent);
            self.flush();
        }
    }

    /// Sends what the socket will take.
    pub fn flush(&mut self) {
        while let Some(mut socket) = self.connection.socket.as_ref().filter(|_| self.has_unsent()) {
            let bytes = self.unsent.as_slices().0;
            turn::offer();
            match socket.write(&bytes[..bytes.len().min(LONGEST_WRITE)]) {
                Ok(count) => {
                    self.unsent.drain(..count);
                    self.last_progress = sys::monotonic();
                }
                Err(error) if is_transient(&error) && !self.has_timed_out() => break,
                Err(_) => self.connection.close(),
            }
        }
    }

    pub fn has_unsent(&self) -> bool {
        !self.unsent.is_empty()
    }

    pub fn is_watcher(&self) -> bool {
        !matches!(self.purpose, Purpose::Request(_) | Purpose::Reply)
    }

    pub fn is_over(&self) -> bool {
        self.connection.socket.is_none()
            || matches!(self.purpose, Purpose::Reply) && !self.has_unsent()
    }

    /// What to wait for. A hang-up is always reported.
    pub fn interest(&self) -> Option<PollFd<'_>> {
        let mut flags = PollFlags::empty();
        flags.set(PollFlags::POLLOUT, self.has_unsent());
        flags.set(PollFlags::POLLIN, matches!(self.purpose, Purpose::Request(_)));
        self.connection.socket.as_ref().map(|socket| PollFd::new(socket.as_fd(), flags))
    }

    fn has_timed_out(&self) -> bool {
        !self.is_watcher() && sys::monotonic() - self.last_progress > SEND_TIMEOUT
    }
}
