//! The ordinary thread that takes each connection from the server. It carries out a write, and passes all
//! else to the responder. So no monitor, and no long reply, holds up a write.

mod audit;
mod setpoints;

use std::io;
use std::os::fd::AsFd;
use std::thread::JoinHandle;

use crossbeam_channel::{Receiver, Sender, TryRecvError, bounded, unbounded};
use nix::poll::{PollFd, PollFlags, poll};
use rtsched_core::signal::{Change, Refusal};
use rtsched_protocol::{ErrorCode, Failure, Receipt, SignalRequest};
pub use setpoints::{Setpoints, Written};

use super::json::line;
use super::session::{Purpose, Session, WayBack};
use crate::rt::linux::Cores;
use crate::rt::server::connection::Connection;
use crate::sys;

/// How often it looks for time-outs, in milliseconds.
const PAUSE: u8 = 250;

type Ends = (Cores, rtrb::Consumer<Box<Connection>>, WayBack);

/// Its thread ends when it is dropped.
pub struct Writes {
    ends: Sender<Ends>,
    thread: JoinHandle<()>,
}

impl Writes {
    /// Starts the thread, which waits to be [connected](Self::connect). Also returns what that passes on.
    pub fn start(setpoints: Setpoints) -> io::Result<(Self, Receiver<Session>)> {
        let ((ends, orders), (to_responder, passed)) = (bounded::<Ends>(1), unbounded());
        let thread = sys::thread::spawn("writes", move || {
            let Ok((cores, from_server, way_back)) = orders.recv() else { return };
            Desk { cores, setpoints, from_server, way_back, to_responder, reading: Vec::new() }
                .run(&orders);
        })?;
        Ok((Self { ends, thread }, passed))
    }

    pub fn connect(&self, ends: Ends) {
        let _ = self.ends.send(ends);
    }

    /// Returns once the responder has been passed every connection. The server must have ended.
    pub fn end(self, cores: &Cores) {
        drop(self.ends);
        cores.first().common.writes_notifier.notify();
        let _ = self.thread.join();
    }
}

struct Desk {
    cores: Cores,
    setpoints: Setpoints,
    from_server: rtrb::Consumer<Box<Connection>>,
    way_back: WayBack,
    to_responder: Sender<Session>,
    /// Those whose requests have not all come.
    reading: Vec<Session>,
}

impl Desk {
    fn run(mut self, orders: &Receiver<Ends>) {
        loop {
            let is_last = matches!(orders.try_recv(), Err(TryRecvError::Disconnected));
            let mut sessions = std::mem::take(&mut self.reading);
            sessions.extend(std::iter::from_fn(|| self.from_server.pop().ok()).map(Session::new));
            for mut session in sessions {
                match session.awaits_request() && !is_last {
                    true => self.reading.push(session),
                    false => self.serve(session),
                }
            }
            if is_last {
                return;
            }
            self.setpoints.tend();
            self.wait();
        }
    }

    fn wait(&self) {
        let notifier = &self.cores.first().common.writes_notifier;
        let mut interests = Vec::from_iter(self.reading.iter().filter_map(Session::interest));
        interests.push(PollFd::new(notifier.as_fd(), PollFlags::POLLIN));
        // A signal ends the wait early, which is all that an error here can mean.
        let _ = poll(&mut interests, PAUSE);
        notifier.clear();
    }

    fn serve(&mut self, mut session: Session) {
        if let Some(outcome) = self.write(&session) {
            (session.purpose, session.connection.standing) =
                (Purpose::Reply, (true, self.cores.first().clock.now()));
            match outcome {
                Ok(receipt) => session.say(line(&receipt)),
                Err(failure) => session.fail(failure),
            }
            session.flush();
        }
        if session.is_over() && session.connection.request.is_none() {
            self.way_back.give(session);
        } else {
            let _ = self.to_responder.send(session);
            self.cores.first().common.responder_notifier.notify();
        }
    }

    /// `None` unless it asks to write a setpoint, and may. The responder says what is wrong otherwise.
    fn write(
        &mut self,
        Session { connection, purpose, .. }: &Session,
    ) -> Option<Result<Receipt, Failure>> {
        let (Purpose::Asked(line), false) =
            (purpose, connection.is_monitor || self.cores.is_stopping())
        else {
            return None;
        };
        let Ok(SignalRequest::Set { name, value, until_ns }) = SignalRequest::parse(line)? else {
            return None;
        };
        let index = self.setpoints.find(&name).filter(|_| !value.is_empty())?;
        let changes = Vec::from_iter(value.into_iter().map(|(path, value)| Change(path, value)));
        let (clock, by) = (&self.cores.first().clock, (connection.uid, connection.pid));
        let limit = clock.instant(connection.patience(until_ns));
        Some(
            self.setpoints
                .set(index, &changes, Some(by), (limit, || clock.soonest()))
                .map_err(refused),
        )
    }
}

fn refused(refusal: Refusal) -> Failure {
    let code = match refusal {
        Refusal::Invalid(_) => ErrorCode::BadValue,
        Refusal::OutOfLimits(_) => ErrorCode::OutOfLimits,
        Refusal::TooLate => ErrorCode::TooLate,
    };
    Failure::new(code, refusal.to_string())
}
