//! The thread that listens to clients. It decides on alarms itself, above every task, and passes
//! each connection that wants anything slower to the desk, an ordinary thread, until that is done.
//!
//! It stays above the tasks only within its [`Ration`]. Past that it is an ordinary thread too, so
//! a flood of requests gets idle time and no more.

use std::collections::VecDeque;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use nix::errno::Errno;
use nix::poll::PollTimeout;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::socket::{SockFlag, accept4, getsockopt, sockopt::PeerCredentials};
use rtsched_core::scheduler::{Ask, Snapshot};
use rtsched_core::{Instant, Nanos};
use rtsched_protocol::{ErrorCode, MAX_CONNECTIONS, Request, Submit, Verdict};

use super::connection::{Arrival, Connection};
use super::executive::{Ended, Submission};
use super::ration::Ration;
use super::record::Source;
use super::{Board, Core};
use crate::sys::CpuClock;

const LISTENER: usize = MAX_CONNECTIONS;
const BELL: usize = MAX_CONNECTIONS + 1;

const EVICTED: &str = "too many connections: this one was idle, and made way for another";
const NO_ROOM: &str = "too many connections, and all are busy; try again";
const TOO_LONG: &str = "the line is too long: a request is at most 8192 bytes";
const STOPPING: &str = "the daemon is stopping";

/// The intake's side of its dealings with the desk. Each ring holds every connection at once.
pub struct DeskLine {
    pub to_desk: rtrb::Producer<Box<Connection>>,
    pub from_desk: rtrb::Consumer<Box<Connection>>,
    pub snapshots: triple_buffer::Input<Snapshot>,
}

pub struct Intake {
    listener: UnixListener,
    epoll: Arc<Epoll>,
    desk: DeskLine,
    /// By token; `None` while the desk has it.
    connections: Vec<Option<Box<Connection>>>,
    /// Takes a newcomer for just long enough to refuse it.
    doormat: Connection,
    /// The tokens that need attention, each at most once, so that all get a turn.
    ready: VecDeque<usize>,
    is_ready: [bool; BELL + 1],
    ration: Ration,
    /// When its priority comes back, after it has used up its ration.
    demoted_until: Instant,
}

impl Intake {
    pub fn new(listener: UnixListener, desk: DeskLine, board: &Board) -> nix::Result<Self> {
        let epoll = Arc::new(Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?);
        epoll.add(&listener, readable(LISTENER))?;
        epoll.add(&board.intake_bell.0, readable(BELL))?;
        Ok(Self {
            listener,
            desk,
            connections: (0..LISTENER)
                .map(|token| Some(Box::new(Connection::new(token, &epoll))))
                .collect(),
            doormat: Connection::new(LISTENER, &epoll),
            epoll,
            ready: VecDeque::with_capacity(BELL + 1),
            is_ready: [false; _],
            ration: Ration::new(board.plan.machine()),
            demoted_until: Instant::START,
        })
    }

    /// Serves clients until the executive stops, and then takes leave of them.
    pub fn run(&mut self, core: Core) {
        // A client that comes early must wait for the first release.
        self.poll();
        core.board.clock.sleep_until(Instant::START);
        let mut cpu = CpuClock::of_this_thread();
        while !core.board.stopping.load(Relaxed) {
            self.poll();
            for _ in 0..self.ready.len() {
                let Some(token) = self.ready.pop_front() else { break };
                self.is_ready[token] = false;
                match token {
                    LISTENER => self.accept(core),
                    BELL => self.answer_bell(core),
                    _ => self.serve(core, token),
                }
                self.pay(core, cpu.lap());
            }
        }
        self.answer_bell(core);
        for connection in self.connections.iter_mut().flatten() {
            connection.refuse(ErrorCode::Stopping, STOPPING);
        }
    }

    fn poll(&mut self) {
        let mut events = [EpollEvent::empty(); 16];
        let timeout = if self.ready.is_empty() { PollTimeout::NONE } else { PollTimeout::ZERO };
        let count = self.epoll.wait(&mut events, timeout).unwrap_or(0);
        events[..count].iter().for_each(|event| self.attend(event.data() as usize));
    }

    fn attend(&mut self, token: usize) {
        if !std::mem::replace(&mut self.is_ready[token], true) {
            self.ready.push_back(token);
        }
    }

    fn pay(&mut self, core: Core, used: Nanos) {
        let now = core.board.clock.now();
        if now < self.demoted_until {
            return;
        }
        if let Some(until) = self.ration.spend(now, used) {
            self.demoted_until = until;
            core.executive.with(|executive| executive.demote_intake(until));
        }
    }

    fn accept(&mut self, core: Core) {
        let now = core.board.clock.now();
        let socket = match accept4(&self.listener, SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK)
        {
            Ok(socket) => UnixStream::from(socket),
            Err(Errno::EAGAIN | Errno::EINTR | Errno::ECONNABORTED) => return,
            // Out of descriptors or memory. The listener stays readable, so do not spin on it.
            Err(_) if self.evict().is_some() => return,
            Err(_) => return core.board.clock.sleep_until(now + Nanos::millis(1)),
        };
        let uid = getsockopt(&socket, PeerCredentials).map_or(u32::MAX, |peer| peer.uid());
        let free = self.connections.iter().flatten().find(|place| place.socket.is_none());
        let token = free.map(|place| place.token).or_else(|| self.evict());
        match token.and_then(|token| self.connections[token].take()) {
            Some(mut connection) => {
                connection.open(socket, uid, now);
                self.adopt(connection);
            }
            None => {
                self.doormat.open(socket, uid, now);
                self.doormat.refuse(ErrorCode::TooManyConnections, NO_ROOM);
            }
        }
    }

    /// Closes the idle connection with the least standing, and returns its token.
    fn evict(&mut self) -> Option<usize> {
        let open = self.connections.iter_mut().flatten().filter(|place| place.socket.is_some());
        let idle = open.filter(|connection| connection.awaiting.is_none());
        let victim = idle.min_by_key(|c| (self.is_ready[c.token], c.standing))?;
        victim.refuse(ErrorCode::TooManyConnections, EVICTED);
        Some(victim.token)
    }

    /// Starts listening to a connection that is new or back from the desk.
    fn adopt(&mut self, mut connection: Box<Connection>) {
        let token = connection.token;
        connection.watch();
        self.connections[token] = Some(connection);
        self.attend(token);
    }

    fn pass_to_desk(&mut self, core: Core, token: usize) {
        let Some(connection) = self.connections[token].take() else { return };
        connection.unwatch();
        assert!(self.desk.to_desk.push(connection).is_ok(), "the ring holds every connection");
        core.board.desk_bell.ring();
    }

    fn answer_bell(&mut self, core: Core) {
        core.board.intake_bell.silence();
        if let Ok(connection) = self.desk.from_desk.pop() {
            self.adopt(connection);
            self.attend(BELL);
        }
        while let Some(ended) = core.executive.with(|executive| executive.take_ended()) {
            self.report_end(core, ended);
        }
    }

    fn report_end(&mut self, core: Core, ended: Ended) {
        let awaits = |c: &&mut Box<Connection>| c.awaiting.is_some_and(|v| v.id == Some(ended.id));
        let Some(connection) = self.connections.iter_mut().flatten().find(awaits) else { return };
        let (token, verdict) = (connection.token, connection.awaiting.take().unwrap_or_default());
        let (outcome, response_ns) = (Some(ended.outcome), Some(ended.response));
        connection.watch_for(EpollFlags::EPOLLIN);
        self.reply(core, token, &Verdict { outcome, code: ended.code, response_ns, ..verdict });
    }

    /// Takes one request from a connection.
    fn serve(&mut self, core: Core, token: usize) {
        let Some(connection) = &mut self.connections[token] else { return };
        if connection.awaiting.is_some() {
            // Only a hang-up gets through while it waits. Its alarm runs all the same.
            return connection.close();
        }
        if connection.request.is_none() {
            match connection.receive() {
                Arrival::Line => {}
                Arrival::Partial => return,
                Arrival::TooLong => return connection.refuse(ErrorCode::LineTooLong, TOO_LONG),
                Arrival::Closed => return connection.close(),
            }
            connection.request = connection.line().and_then(Request::parse_plain);
            if connection.request.is_none() {
                return self.pass_to_desk(core, token);
            }
            connection.drop_line();
        }
        connection.standing = (true, core.board.clock.now());
        match connection.request {
            Some(Request::Submit(submit)) => self.submit(core, token, &submit),
            _ => {
                let snapshot = self.desk.snapshots.input_buffer_mut();
                core.executive.with(|executive| executive.snapshot(snapshot));
                self.desk.snapshots.publish();
                self.pass_to_desk(core, token);
            }
        }
    }

    fn submit(&mut self, core: Core, token: usize, submit: &Submit) {
        let Some((handler, ask)) = resolve(core.board, submit) else {
            return self.pass_to_desk(core, token);
        };
        let Some(connection) = &mut self.connections[token] else { return };
        connection.request = None;
        let submission = Submission {
            handler,
            ask,
            payload: submit.data.as_ref().map_or(&[], |data| data.as_str().as_bytes()),
            source: Source::User(connection.uid),
            awaited: submit.wait,
        };
        let (verdict, must_call) = core
            .executive
            .with(|executive| (executive.submit(&submission), executive.take_intakes_call()));
        match verdict {
            None => connection.refuse(ErrorCode::Stopping, STOPPING),
            Some(verdict) if verdict.accepted && submit.wait => {
                connection.awaiting = Some(verdict);
                connection.watch_for(EpollFlags::empty());
            }
            Some(verdict) => self.reply(core, token, &verdict),
        }
        if must_call {
            core.board.supervisor_bell.ring();
        }
    }

    fn reply(&mut self, core: Core, token: usize, verdict: &Verdict) {
        let Some(connection) = &mut self.connections[token] else { return };
        connection.send(verdict);
        if !connection.unsent.is_empty() {
            self.pass_to_desk(core, token);
        } else if connection.line().is_some() {
            self.attend(token);
        }
    }
}

/// The handler of `submit` and what it asks for; `None` if there is no alarm of its name.
fn resolve(board: &Board, submit: &Submit) -> Option<(usize, Ask)> {
    let (handler, ask) = match &submit.name {
        Some(name) => {
            let handler = board.alarms.iter().position(|alarm| alarm.name == name.as_str())?;
            (handler, board.ask(handler))
        }
        None => (board.alarms.len(), Ask { wcet: submit.wcet_ns?, deadline: None }),
    };
    Some((handler, Ask { deadline: submit.deadline_ns.or(ask.deadline), ..ask }))
}

fn readable(token: usize) -> EpollEvent {
    EpollEvent::new(EpollFlags::EPOLLIN, token as u64)
}
