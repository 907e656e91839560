//! The connections: taking new ones, making room for them, and giving each its turn.

use std::collections::VecDeque;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;

use nix::errno::Errno;
use nix::poll::PollTimeout;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::socket::{SockFlag, accept4};
use rtsched_core::Nanos;
use rtsched_protocol::{ErrorCode, MAX_CONNECTIONS};

use super::connection::Connection;
use super::cores::Cores;
use crate::sys::{Clock, Notifier};

/// The tokens that are not a connection's.
pub const LISTENER: usize = MAX_CONNECTIONS;
pub const MONITORS_LISTENER: usize = MAX_CONNECTIONS + 1;
pub const NOTIFIER: usize = MAX_CONNECTIONS + 2;

/// The most connections that can only read. The rest are always there for those that may steer.
const MAX_MONITORS: usize = 64;

const EVICTED: &str = "too many connections: this one was idle, and made way for another";
const SHED: &str = "too many connections: this one asked too often, and made way for another";
const NO_ROOM: &str = "too many connections, and all are busy; try again";

pub struct Listeners {
    pub main: UnixListener,
    pub for_monitors: Option<UnixListener>,
}

pub struct Pool {
    listeners: Listeners,
    /// By token: whether it was last given to a monitor.
    monitors: [bool; MAX_CONNECTIONS],
    epoll: Arc<Epoll>,
    /// By token; `None` while the responder has it.
    connections: Vec<Option<Box<Connection>>>,
    /// Takes a newcomer for just long enough to refuse it.
    overflow: Connection,
    /// The tokens that need attention, each at most once, so that all get a turn.
    ready: VecDeque<usize>,
    is_ready: [bool; NOTIFIER + 1],
}

impl Pool {
    pub fn new(listeners: Listeners, notifier: &Notifier) -> nix::Result<Self> {
        let readable = |token| EpollEvent::new(EpollFlags::EPOLLIN, token as u64);
        let epoll = Arc::new(Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?);
        epoll.add(&listeners.main, readable(LISTENER))?;
        listeners
            .for_monitors
            .iter()
            .try_for_each(|it| epoll.add(it, readable(MONITORS_LISTENER)))?;
        epoll.add(notifier, readable(NOTIFIER))?;
        let connection = |token| Some(Box::new(Connection::new(token, &epoll)));
        Ok(Self {
            listeners,
            monitors: [false; _],
            connections: (0..LISTENER).map(connection).collect(),
            overflow: Connection::new(LISTENER, &epoll),
            epoll,
            ready: VecDeque::with_capacity(NOTIFIER + 1),
            is_ready: [false; _],
        })
    }

    /// Finds the tokens that need attention.
    pub fn poll(&mut self, timeout: PollTimeout) {
        let mut events = [EpollEvent::empty(); 16];
        let count = self.epoll.wait(&mut events, timeout).unwrap_or(0);
        events[..count].iter().for_each(|event| self.attend(event.data() as usize));
    }

    pub fn attend(&mut self, token: usize) {
        if !std::mem::replace(&mut self.is_ready[token], true) {
            self.ready.push_back(token);
        }
    }

    /// How many tokens need attention.
    pub fn turns(&self) -> usize {
        self.ready.len()
    }

    pub fn next_turn(&mut self) -> Option<usize> {
        self.ready.pop_front().inspect(|&token| self.is_ready[token] = false)
    }

    pub fn get(&mut self, token: usize) -> Option<&mut Connection> {
        self.connections[token].as_deref_mut()
    }

    pub fn iter(&mut self) -> impl Iterator<Item = &mut Connection> {
        self.connections.iter_mut().filter_map(Option::as_deref_mut)
    }

    /// Starts listening to a connection that is new or back from the responder.
    pub fn adopt(&mut self, mut connection: Box<Connection>) {
        let token = connection.token;
        connection.watch();
        self.connections[token] = Some(connection);
        self.attend(token);
    }

    pub fn release(&mut self, token: usize) -> Option<Box<Connection>> {
        let mut connection = self.connections[token].take()?;
        connection.unwatch();
        Some(connection)
    }

    /// Returns the token of the new connection.
    pub fn accept(&mut self, is_monitor: bool, clock: &Clock, cores: &mut Cores) -> Option<usize> {
        let listener =
            if is_monitor { self.listeners.for_monitors.as_ref()? } else { &self.listeners.main };
        let (now, flags) = (clock.now(), SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK);
        let socket = match accept4(listener, flags) {
            Ok(socket) => UnixStream::from(socket),
            Err(Errno::EAGAIN | Errno::EINTR | Errno::ECONNABORTED) => return None,
            // Out of descriptors or memory. The listener stays readable, so do not spin on it.
            Err(_) => {
                if self.make_room(is_monitor, cores).is_none() {
                    clock.sleep_until(now + Nanos::millis(1));
                }
                return None;
            }
        };
        let free = self.iter().find(|place| place.is_free()).map(|place| place.token);
        let free = free.filter(|_| !is_monitor || self.count_monitors() < MAX_MONITORS);
        let token = free.or_else(|| self.make_room(is_monitor, cores));
        match token.and_then(|token| self.connections[token].take()) {
            Some(mut connection) => {
                self.monitors[connection.token] = is_monitor;
                connection.open(socket, is_monitor, now);
                self.adopt(connection);
            }
            None => {
                self.overflow.open(socket, is_monitor, now);
                self.overflow.refuse(ErrorCode::TooManyConnections, NO_ROOM);
            }
        }
        token
    }

    fn count_monitors(&self) -> usize {
        let is_in_use =
            |place: &Option<Box<Connection>>| !place.as_ref().is_some_and(|it| it.is_free());
        self.connections
            .iter()
            .zip(self.monitors)
            .filter(|&(place, is)| is && is_in_use(place))
            .count()
    }

    /// Closes a connection, and returns its token. One that floods goes before one that is idle, and
    /// only a monitor goes `for_monitor`.
    fn make_room(&mut self, for_monitor: bool, cores: &mut Cores) -> Option<usize> {
        let (token, why) = match (!for_monitor).then(|| cores.shed()).flatten() {
            Some(token) => (token, SHED),
            None => {
                let all = self.connections.iter().flatten();
                let idle = all.filter(|each| each.is_idle() && (each.is_monitor || !for_monitor));
                let worth =
                    |it: &Connection| (self.is_ready[it.token], !it.is_monitor, it.standing);
                (idle.min_by_key(|each| worth(each))?.token, EVICTED)
            }
        };
        self.get(token)?.refuse(ErrorCode::TooManyConnections, why);
        Some(token)
    }
}

/// It is readable when [`poll`](Pool::poll) would find something.
impl AsFd for Pool {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.0.as_fd()
    }
}
