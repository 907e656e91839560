//! One life of a `command`'s process: its start, its greeting and its end.
//!
//! The process that we start may be a wrapper, such as a shell script. The *worker* is the one that
//! answers the greeting.

use std::fs::File;
use std::io::{self, IoSliceMut, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::{Child, Command};

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{Signal, kill, killpg};
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, UnixCredentials, recvmsg, setsockopt, sockopt::PassCred,
};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::Pid;
use rtsched_core::Nanos;

use super::output::{self, Output};
use super::warden::{News, Warden};
use crate::sys::{self, is_readable};

/// From the closing of its socket to SIGTERM, for a process that is not listening.
pub const TERM_AFTER: Nanos = Nanos::millis(300);
/// The least time from SIGTERM to SIGKILL.
const KILL_AFTER: Nanos = Nanos::millis(700);
/// A process that ends within so many milliseconds of its answer has only printed it for a script.
const SHORTEST_WORKER: Nanos = Nanos::millis(50);
const LONGEST_ANSWER: usize = 1 << 20;

/// What ended a wait.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wake {
    /// The socket has something, or has been hung up.
    Socket,
    /// The descriptor that was given has something.
    Interrupted,
    Exited,
    TimedOut,
}

/// How a process ended once it was asked to.
pub struct End {
    /// Its status, if it needed no signal.
    pub unaided: Option<WaitStatus>,
    pub is_in_time: bool,
    /// Whether it needed SIGKILL.
    pub is_killed: bool,
}

/// Dropping it kills its whole group. Until then its id is not reused, even if it has exited.
pub struct Process<'a> {
    child: Child,
    /// The worker, if that is another, and what is readable once it has ended.
    descendant: Option<(Pid, OwnedFd)>,
    pub socket: UnixStream,
    answer: Vec<u8>,
    printed: Option<File>,
    output: &'a mut Output,
    warden: &'a Warden,
}

impl<'a> Process<'a> {
    /// The `warden` is told that it has `started`.
    pub fn spawn(
        mut command: Command,
        (warden, started): (&'a Warden, News),
        output: &'a mut Output,
    ) -> io::Result<Self> {
        let ((socket, theirs), (printed, prints)) = (UnixStream::pair()?, output::channel()?);
        setsockopt(&socket, PassCred, &true)?;
        let child = command
            .stdin(OwnedFd::from(theirs))
            .stdout(prints.try_clone()?)
            .stderr(prints)
            .spawn()?;
        let pid = Pid::from_raw(child.id() as i32);
        warden.tell(pid, started, Some(socket.as_fd()));
        warden.tell(pid, News::Prints, Some(printed.as_fd()));
        let (descendant, answer) = Default::default();
        Ok(Self { child, descendant, socket, answer, printed: Some(printed), output, warden })
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }

    pub fn worker(&self) -> Pid {
        self.descendant.as_ref().map_or(self.pid(), |&(pid, _)| pid)
    }

    /// One that has gone already may have left an answer, and one that never reads times out.
    pub fn greet(&mut self, greeting: &[u8], limit: Nanos) {
        let _ = self.socket.set_write_timeout(Some(limit.into()));
        let _ = self.socket.write_all(greeting);
        let _ = self.socket.set_write_timeout(None);
    }

    /// Returns the answering line, or else what ended the wait for it.
    pub fn await_answer(
        &mut self,
        stop: Option<BorrowedFd>,
        deadline: Nanos,
    ) -> Result<Vec<u8>, Wake> {
        let mut sender = None;
        while !self.answer.contains(&b'\n') && self.answer.len() < LONGEST_ANSWER {
            match self.wait(Some(PollFlags::POLLIN), stop, deadline) {
                Wake::Socket => sender = Some(self.read_answer().ok_or(Wake::Socket)?),
                other => return Err(other),
            }
        }
        let _ = setsockopt(&self.socket, PassCred, &false);
        self.descendant = sender.filter(|&sender| sender != self.pid()).and_then(|worker| {
            let end = sys::process::watch_end(worker).ok()?;
            (!is_readable(&end, SHORTEST_WORKER)).then_some((worker, end))
        });
        self.warden.tell(self.pid(), News::Worker(self.worker().as_raw()), None);
        Ok(std::mem::take(&mut self.answer))
    }

    /// Returns who wrote it, or `None` at the end of the stream.
    fn read_answer(&mut self) -> Option<Pid> {
        let (mut chunk, mut control) = ([0; 4096], nix::cmsg_space!(UnixCredentials));
        let mut parts = [IoSliceMut::new(&mut chunk)];
        let message = recvmsg::<()>(
            self.socket.as_raw_fd(),
            &mut parts,
            Some(&mut control),
            MsgFlags::empty(),
        )
        .ok()?;
        let sender = message.cmsgs().into_iter().flatten().find_map(|control| match control {
            ControlMessageOwned::ScmCredentials(sender) => Some(Pid::from_raw(sender.pid())),
            _ => None,
        });
        let count = message.bytes;
        self.answer.extend_from_slice(&chunk[..count]);
        (count > 0).then(|| sender.unwrap_or(self.pid()))
    }

    /// Forwards what it prints until the worker exits, `deadline` passes, its socket hangs up or has
    /// `interest`, or `stop` is readable.
    pub fn wait(
        &mut self,
        interest: Option<PollFlags>,
        stop: Option<BorrowedFd>,
        deadline: Nanos,
    ) -> Wake {
        loop {
            let exited = self.descendant.is_none() && self.exit().is_some();
            let pause = if interest.is_some() { 100 } else { 5 };
            let readable = |fd| PollFd::new(fd, PollFlags::POLLIN);
            let watched = [
                self.printed.as_ref().map(|pipe| readable(pipe.as_fd())),
                interest.map(|flags| PollFd::new(self.socket.as_fd(), flags)),
                stop.map(readable),
                self.descendant.as_ref().map(|(_, end)| readable(end.as_fd())),
            ];
            let [printed, socket, stop, gone] = poll_some(watched, if exited { 0 } else { pause });
            if printed {
                self.forward();
            }
            if gone {
                self.descendant = None;
            }
            match () {
                () if socket => return Wake::Socket,
                () if stop => return Wake::Interrupted,
                () if exited || gone => return Wake::Exited,
                () if sys::monotonic() >= deadline => return Wake::TimedOut,
                () => {}
            }
        }
    }

    /// Closes its socket, sends SIGTERM after `patience`, and kills it after `limit`.
    pub fn end(&mut self, patience: Nanos, limit: Nanos) -> End {
        let start = sys::monotonic();
        let _ = self.socket.shutdown(Shutdown::Both);
        let unaided = self.await_exit(start + patience.min(limit));
        let is_killed = unaided.is_none() && {
            let _ = kill(self.worker(), Signal::SIGTERM);
            self.await_exit((start + limit).max(sys::monotonic() + KILL_AFTER)).is_none()
        };
        let is_in_time = unaided.is_some() || sys::monotonic() < start + limit;
        self.kill();
        // What is left in a full channel. Whoever has left the group may go on writing.
        for _ in 0..256 {
            if self.printed.as_ref().is_some_and(|pipe| is_readable(pipe, Nanos::ZERO)) {
                self.forward();
            }
        }
        self.output.end();
        End { unaided, is_in_time, is_killed }
    }

    /// Waits for the worker, and then for a wrapper.
    fn await_exit(&mut self, deadline: Nanos) -> Option<WaitStatus> {
        while self.wait(None, None, deadline) == Wake::Exited {
            if let Some(status) = self.exit() {
                return Some(status);
            }
        }
        None
    }

    /// How it exited, if it has. This does not reap it, though a library may have.
    fn exit(&self) -> Option<WaitStatus> {
        let flags = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        match waitid(Id::Pid(self.pid()), flags) {
            Ok(WaitStatus::StillAlive) => None,
            status => Some(status.unwrap_or(WaitStatus::StillAlive)),
        }
    }

    fn kill(&mut self) {
        let _ = killpg(self.pid(), Signal::SIGKILL);
        // Either may have left its group.
        [self.pid(), self.worker()].into_iter().for_each(|it| _ = kill(it, Signal::SIGKILL));
    }

    fn forward(&mut self) {
        let mut chunk = vec![0; 64 << 10];
        match self.printed.as_mut().map(|pipe| pipe.read(&mut chunk)) {
            Some(Ok(count @ 1..)) => self.output.add(&chunk[..count]),
            _ => self.printed = None,
        }
    }
}

impl Drop for Process<'_> {
    fn drop(&mut self) {
        self.kill();
        self.warden.tell(self.pid(), News::Ended, None);
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

/// For the log: what a process with this `status` did.
pub fn describe(status: WaitStatus) -> String {
    match status {
        WaitStatus::Exited(_, code) => format!("exited with status {code}"),
        WaitStatus::Signaled(_, signal, _) => format!("was killed by {signal}"),
        _ => "ended".into(),
    }
}

/// Polls those of `watched` that exist, and says of each whether it has something.
fn poll_some<const N: usize>(watched: [Option<PollFd>; N], milliseconds: u8) -> [bool; N] {
    let exists = watched.each_ref().map(Option::is_some);
    let mut watched: Vec<_> = watched.into_iter().flatten().collect();
    // A signal only ends the wait early.
    let _ = poll(&mut watched, milliseconds);
    let mut results = watched.iter().map(|fd| fd.any() == Some(true));
    exists.map(|exists| exists && results.next() == Some(true))
}
