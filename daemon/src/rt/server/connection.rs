//! One client's socket and buffers. They are made at start-up and used again and again.

use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use rtsched_core::{Instant, Nanos};
use rtsched_protocol::{ErrorCode, MAX_LINE, Request, Verdict};
use serde::Serialize;

use super::wire;

/// What a connection has brought so far.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    /// A line is ready.
    Line,
    /// Not yet a whole line.
    Partial,
    TooLong,
    Closed,
}

/// What a client waits for, before its next request is read.
#[derive(Clone, Copy, Debug)]
pub enum Wait {
    Nothing,
    /// A verdict, and if that is an acceptance perhaps the alarm's end.
    Verdict {
        then_end: bool,
        until: Nanos,
    },
    /// The end of the alarm that has this verdict.
    End(Verdict),
}

pub struct Connection {
    /// Its place among the connections.
    pub token: usize,
    /// `None` while the connection is not in use.
    pub socket: Option<UnixStream>,
    pub uid: u32,
    pub pid: i32,
    /// Whether it came through the socket that can only read.
    pub is_monitor: bool,
    /// Whether it has ever made a good request, and when it last did anything. The least of these
    /// makes way for a newcomer.
    pub standing: (bool, Instant),
    /// A request that has been read, on its way between the server and the responder.
    pub request: Option<Request>,
    pub wait: Wait,
    /// What the socket would not take of the last reply.
    pub unsent: Vec<u8>,
    /// The server's.
    epoll: Arc<Epoll>,
    /// What it is watched for, if it is. A hang-up always counts.
    watched: Option<EpollFlags>,
    input: Box<[u8]>,
    /// The bytes of `input` that have been read and not used.
    unread: std::ops::Range<usize>,
}

impl Connection {
    pub fn new(token: usize, epoll: &Arc<Epoll>) -> Self {
        Self {
            token,
            socket: None,
            uid: 0,
            pid: 0,
            is_monitor: false,
            standing: (false, Instant::START),
            request: None,
            wait: Wait::Nothing,
            unsent: Vec::with_capacity(wire::MAX_LINE),
            epoll: Arc::clone(epoll),
            watched: None,
            input: vec![0; MAX_LINE].into(),
            unread: 0..0,
        }
    }

    pub fn open(&mut self, socket: UnixStream, is_monitor: bool, now: Instant) {
        let peer = getsockopt(&socket, PeerCredentials);
        (self.uid, self.pid) = peer.map_or((u32::MAX, 0), |peer| (peer.uid(), peer.pid()));
        (self.socket, self.is_monitor, self.standing) = (Some(socket), is_monitor, (false, now));
    }

    pub fn is_free(&self) -> bool {
        self.socket.is_none()
    }

    pub fn is_idle(&self) -> bool {
        !self.is_free() && matches!(self.wait, Wait::Nothing)
    }

    /// Has the server woken when it has something to read.
    pub fn watch(&mut self) {
        self.watch_for(EpollFlags::EPOLLIN);
    }

    pub fn await_end(&mut self, verdict: Verdict) {
        self.wait = Wait::End(verdict);
        self.watch_for(EpollFlags::empty());
    }

    /// Closes it if that cannot be done.
    fn watch_for(&mut self, flags: EpollFlags) {
        let (Some(socket), mut interest) =
            (&self.socket, EpollEvent::new(flags, self.token as u64))
        else {
            return;
        };
        let result = match self.watched.replace(flags) {
            None => self.epoll.add(socket, interest),
            Some(old) if old != flags => self.epoll.modify(socket, &mut interest),
            Some(_) => Ok(()),
        };
        if result.is_err() {
            self.close();
        }
    }

    pub fn unwatch(&mut self) {
        if let Some((socket, _)) = self.socket.as_ref().zip(self.watched.take()) {
            // Fails only if it was not watched.
            let _ = self.epoll.delete(socket);
        }
    }

    /// Its turn may date from before it began to wait, so that alone proves no hang-up.
    pub fn close_if_gone(&mut self) {
        if self.is_gone() {
            self.close();
        }
    }

    fn is_gone(&self) -> bool {
        self.socket.as_ref().is_none_or(|socket| {
            poll(&mut [PollFd::new(socket.as_fd(), PollFlags::empty())], PollTimeout::ZERO) == Ok(1)
        })
    }

    /// When its client gives up on a request with this `until_ns`. One that gave a time and has hung up
    /// has done so already. One that gave none may only have had no use for the answer.
    pub fn patience(&self, until_ns: Option<Nanos>) -> Nanos {
        until_ns.map_or(Nanos::MAX, |until| if self.is_gone() { Nanos::ZERO } else { until })
    }

    pub fn close(&mut self) {
        // Closing alone would leave it watched for as long as any child has a copy of it.
        self.unwatch();
        (self.socket, self.request, self.wait, self.unread) = (None, None, Wait::Nothing, 0..0);
        self.unsent.clear();
    }

    /// The next whole line, without its newline.
    pub fn line(&self) -> Option<&[u8]> {
        let unread = &self.input[self.unread.clone()];
        memchr::memchr(b'\n', unread).map(|end| &unread[..end])
    }

    /// Whether a line that is [too long](Arrival::TooLong) for its buffer may be a `set`.
    pub fn may_be_writing(&self) -> bool {
        !self.is_monitor && memchr::memmem::find(&self.input, b"\"value\"").is_some()
    }

    /// Uses up all that has come of the next line, and returns that, with its newline if it is whole.
    pub fn take_piece(&mut self) -> &[u8] {
        let start = self.unread.start;
        self.unread.start += self.line().map_or(self.unread.len(), |line| line.len() + 1);
        &self.input[start..self.unread.start]
    }

    /// Uses up the next line, if it can be read without allocating.
    pub fn take_plain_request(&mut self) -> Option<Request> {
        let line = self.line()?;
        let (request, length) = (Request::parse_plain(line), line.len() + 1);
        self.unread.start += length * usize::from(request.is_some());
        request
    }

    /// Reads once, unless a line is ready.
    pub fn receive(&mut self) -> Arrival {
        if self.line().is_some() {
            return Arrival::Line;
        }
        self.input.copy_within(self.unread.clone(), 0);
        self.unread = 0..self.unread.len();
        let (Some(mut socket), room) = (self.socket.as_ref(), &mut self.input[self.unread.end..])
        else {
            return Arrival::Closed;
        };
        match socket.read(room) {
            Ok(0) if self.unread.is_empty() => return Arrival::Closed,
            // The last line of a stream needs no newline.
            Ok(0) => (room[0], self.unread.end) = (b'\n', self.unread.end + 1),
            Ok(count) => self.unread.end += count,
            Err(error) if is_transient(&error) => {}
            Err(_) => return Arrival::Closed,
        }
        match self.line() {
            Some(_) => Arrival::Line,
            None if self.unread.len() == MAX_LINE => Arrival::TooLong,
            None => Arrival::Partial,
        }
    }

    /// Whatever does not go stays in `unsent`.
    pub fn send(&mut self, reply: &impl Serialize) {
        wire::write(&mut self.unsent, reply);
        match self.socket.as_ref().map(|mut socket| socket.write(&self.unsent)) {
            Some(Ok(count)) => drop(self.unsent.drain(..count)),
            Some(Err(error)) if is_transient(&error) => {}
            _ => self.close(),
        }
    }

    /// Says why, if the socket will take it, and hangs up.
    pub fn refuse(&mut self, code: ErrorCode, message: &str) {
        if let Some(mut socket) = self.socket.as_ref().filter(|_| self.unsent.is_empty()) {
            wire::write(&mut self.unsent, &wire::refusal(code, message));
            let _ = socket.write(&self.unsent);
        }
        self.close();
    }
}

pub fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted)
}
