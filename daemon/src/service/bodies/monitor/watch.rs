//! The ordinary thread that keeps one body's process running: it starts the process, hands it to its
//! real-time thread, and starts another when it dies.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use crossbeam_channel::{Receiver, Sender};
use nix::poll::PollFlags;
use nix::sys::signal::Signal;
use nix::sys::wait::WaitStatus;
use rtsched_core::model::Needs;
use rtsched_core::signal::Stamp;
use rtsched_core::{Diagnostic, Instant, Nanos};
use rtsched_executive::ids::Address;
use rtsched_protocol::EventKind;
use rtsched_sdk::{Failure, host, mailbox, wire};

use super::common::{Common, Turn};
use super::plug::Plug;
use crate::rt::body::{Link, Presence};
use crate::rt::guest;
use crate::service::bodies::output::Output;
use crate::service::bodies::process::{End, Process, TERM_AFTER, Wake, describe};
use crate::service::bodies::sharing::Shares;
use crate::service::bodies::spec::{Declared, never_ready, overtime};
use crate::service::bodies::stamps::{self, Expected};
use crate::service::bodies::trampoline::{self, Program};
use crate::service::bodies::warden::{News, Warden};
use crate::service::bodies::{library, unread};
use crate::service::json::Line;
use crate::sys::{self, CpuClock};

/// How often it looks whether the step is cut off.
const LOOK: Nanos = Nanos::millis(100);
/// With no clock to keep to, a restart waits only so long that a failing one does not spin.
const OFFLINE_PAUSE: Nanos = Nanos::millis(10);

/// The wait before a restart doubles from the first to the longest, and starts over after a life
/// of twice the longest.
#[derive(Default)]
pub struct BackOff(Nanos);

impl BackOff {
    const FIRST: Nanos = Nanos::millis(100);
    const LONGEST: Nanos = Nanos::secs(5);

    /// The next, after a `life` of this length.
    pub fn after(&mut self, life: Nanos) -> Nanos {
        let doubled = if life <= Self::LONGEST * 2 { self.0 * 2 } else { Nanos::ZERO };
        self.0 = doubled.clamp(Self::FIRST, Self::LONGEST);
        self.0
    }
}

pub struct Watch {
    pub common: Arc<Common>,
    pub warden: Arc<Warden>,
    pub turn: Arc<Turn>,
    pub id: Address,
    pub name: String,
    pub program: Program,
    pub needs: Needs,
    pub types: Expected,
    pub greeting: Line,
    pub links: triple_buffer::Input<Presence>,
    pub first: Sender<Result<Declared, Diagnostic>>,
    /// What the first process declared, and every later one must.
    pub declared: Option<Declared>,
    pub coming_shares: Receiver<Shares>,
    pub shares: Option<Shares>,
    pub plug: Option<Plug>,
}

/// How a process's life ended.
enum Fate {
    /// Also says whether it had to be killed, and so may have been in its stop hook.
    Died(Diagnostic, bool),
    /// With the daemon. The error says how its stop hook was cut short.
    Stopped(Result<(), String>),
}

impl Watch {
    /// Returns how the stop went.
    pub fn run(mut self) -> Result<(), String> {
        let (mut output, mut back_off) = (Output::new(&self.name), BackOff::default());
        let (common, warden) = (Arc::clone(&self.common), Arc::clone(&self.warden));
        loop {
            let born = sys::monotonic();
            let command = trampoline::command(&self.program, &common.environment);
            let started =
                News::Started { name: self.name.clone(), stop_timeout: self.needs.stop_timeout() };
            let mut process = Process::spawn(command, (&warden, started), &mut output);
            let (death, is_killed) = match process.as_mut().map(|process| self.supervise(process)) {
                Ok(Fate::Stopped(result)) => return result,
                Ok(Fate::Died(death, is_killed)) => (death, is_killed),
                Err(error) => (Diagnostic::new(format!("cannot get a process: {error}")), false),
            };
            if self.declared.is_none() {
                drop(process);
                let _ = self.first.send(Err(death));
                return Ok(());
            }
            if self.turn.is_near.load(SeqCst) {
                tracing::warn!("\"{}\" {} before its turn to stop", self.name, death.message);
                common.counters(self.id).crashes.add(1);
                return if is_killed {
                    Err("did not end before its process was killed".into())
                } else {
                    Ok(())
                };
            }
            let pause = common
                .cpu(self.id)
                .map_or(OFFLINE_PAUSE, |_| back_off.after(sys::monotonic() - born));
            self.report(death.message, pause);
            // The dead process keeps its id meanwhile, as a real-time thread may still hold it.
            if sys::is_readable(&self.turn.has_come, pause) || self.turn.is_near.load(SeqCst) {
                return Ok(());
            }
        }
    }

    /// Sees one process through its life.
    fn supervise(&mut self, process: &mut Process) -> Fate {
        let (turn, deadline) =
            (Arc::clone(&self.turn), sys::monotonic() + self.needs.start_timeout());
        process.greet(&self.greeting, self.needs.start_timeout());
        let (wake, flaw) = match process.await_answer(Some(turn.has_come.as_fd()), deadline) {
            Ok(answer) => match self.hand_over(process, &answer) {
                Ok(()) => self.attend(process),
                Err(flaw) => (Wake::Socket, Some(flaw)),
            },
            Err(Wake::Interrupted) => return Fate::Stopped(self.stop_early(process, deadline)),
            Err(Wake::TimedOut) => (Wake::TimedOut, Some(never_ready(self.needs.start_timeout()))),
            Err(wake) => (wake, None),
        };
        // A trigger is there only while its alarm can be accepted.
        self.plug.iter_mut().for_each(Plug::disconnect);
        let was_ready = self.common.counters(self.id).pid.swap(0, Relaxed) != 0;
        self.links.write(Presence::Gone);
        let post = self.shares.as_ref().and_then(|shares| shares.post.as_deref());
        post.inspect(|post| post.close());
        if wake == Wake::Interrupted {
            return Fate::Stopped(self.stop(process));
        }
        // One that was ready and has timed out has had its `stop-timeout`.
        let has_had_it = was_ready && wake == Wake::TimedOut;
        let limit = if has_had_it { Nanos::ZERO } else { self.needs.stop_timeout() };
        // One with a mailbox is always listening, and may be printing a backtrace or dumping its core. Its
        // own core may have little idle time for that.
        if post.is_some() && wake != Wake::Exited {
            let _ = sys::thread::bring_over(process.worker());
        }
        let End { unaided, is_killed, .. } = process.end(post.map_or(TERM_AFTER, |_| limit), limit);
        post.inspect(|post| post.close());
        let cause = match unaided.map(describe) {
            Some(exit) if was_ready => exit,
            Some(exit) => format!("{exit} before it was ready"),
            None if wake == Wake::Exited => "ended, and its wrapper did not".into(),
            None if post.is_some() => {
                format!("failed, and took over its stop-timeout of {limit} to exit")
            }
            None => "closed its socket or broke the protocol".into(),
        };
        Fate::Died(flaw.unwrap_or(Diagnostic::new(cause)), was_ready && is_killed)
    }

    /// Waits until a process that is ready ends, has its turn to stop, or has been cut off for its
    /// `stop-timeout` with no debugger to explain that.
    fn attend(&mut self, process: &mut Process) -> (Wake, Option<Diagnostic>) {
        let (limit, mut seen, mut since) = (self.needs.stop_timeout(), Instant::NEVER, Nanos::ZERO);
        loop {
            let stop = Some(self.turn.has_come.as_fd());
            let interest = self.plug.as_ref().map_or(PollFlags::empty(), |_| PollFlags::POLLIN);
            match (process.wait(Some(interest), stop, sys::monotonic() + LOOK), &mut self.plug) {
                (Wake::TimedOut, _) => {}
                (Wake::Socket, Some(plug)) => match host::receive(&process.socket, &mut [0]) {
                    Ok(trigger) => plug.connect(trigger),
                    Err(_) => return (Wake::Socket, None),
                },
                (wake, _) => return (wake, None),
            }
            let cut_off_at = self.common.counters(self.id).cut_off_at.get();
            if std::mem::replace(&mut seen, cut_off_at) != cut_off_at {
                since = sys::monotonic();
            } else if cut_off_at != Instant::NEVER
                && sys::monotonic() >= since + limit
                && !self.turn.is_near.load(SeqCst)
                && !sys::process::is_traced(process.worker())
            {
                let cause =
                    format!("was cut off for its stop-timeout of {limit}, and has been killed");
                return (Wake::TimedOut, Some(Diagnostic::new(cause)));
            }
        }
    }

    /// A start hook that is under way gets the time in which to earn its stop hook.
    fn stop_early(&self, process: &mut Process, deadline: Nanos) -> Result<(), String> {
        match process.await_answer(None, deadline.min(sys::monotonic() + self.needs.stop_timeout()))
        {
            Ok(_) => self.stop(process),
            Err(wake) => {
                process.end(Nanos::ZERO, Nanos::ZERO);
                let is_cut = wake == Wake::TimedOut;
                if is_cut {
                    Err("cannot run, since its start hook has not returned".into())
                } else {
                    Ok(())
                }
            }
        }
    }

    /// An early SIGTERM would interrupt a hook that is doing its work, so only a stuck step gets one.
    fn stop(&self, process: &mut Process) -> Result<(), String> {
        let (limit, is_stuck) = (self.needs.stop_timeout(), self.turn.is_stuck.load(SeqCst));
        if is_stuck {
            tracing::warn!("\"{}\" is stuck in its step", self.name);
        }
        let End { unaided, is_in_time, .. } =
            process.end(if is_stuck { TERM_AFTER } else { limit }, limit);
        match unaided {
            _ if !is_in_time => Err(overtime(limit)),
            Some(status) if has_crashed(status) => {
                Err(format!("did not end: its process {}", describe(status)))
            }
            Some(status @ WaitStatus::Exited(_, 1..)) => {
                tracing::warn!("\"{}\" {} as it stopped", self.name, describe(status));
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// Gives a process that has answered to its real-time thread.
    fn hand_over(&mut self, process: &mut Process, answer: &[u8]) -> Result<(), Diagnostic> {
        let (mut declared, stamps, unread) = read_answer(answer)?;
        if declared.mailbox.is_some_and(|wish| wish.has_trigger) {
            let plug = self.plug.take().map_or_else(Plug::new, Ok);
            let plug =
                plug.map_err(|error| Diagnostic::new(format!("cannot be triggered: {error}")))?;
            declared.device = Some(self.plug.insert(plug).number());
        }
        let program = || stamps::in_program(format!("/proc/{}/exe", process.worker()));
        self.types.check(|| stamps.unwrap_or_else(program))?;
        if self.declared.as_ref().is_some_and(|first| *first != declared) {
            return Err(Diagnostic::new("declared other sizes than at its first start"));
        }
        if declared.uses_shared_memory() && self.shares.is_none() {
            let _ = self.first.send(Ok(declared.clone()));
            // Start-up has been given up, and it will be told to stop.
            let Ok(shares) = self.coming_shares.recv() else { return Ok(()) };
            self.shares = Some(shares);
        }
        // No word that an earlier process has left in the mailbox is of this one's turns.
        let (turn, cpu) = (mailbox::Turn(sys::monotonic().0 as u32), self.common.cpu(self.id));
        let offer =
            |shares: &Shares| shares.offer(process, (turn, cpu), self.needs.start_timeout());
        let trigger = self.shares.as_ref().map_or(Ok(None), offer)?;
        let (socket, guest) = move_to(process, cpu)
            .map_err(|error| Diagnostic::new(format!("cannot be moved to its core: {error}")))?;
        self.links.write(Presence::Ready(Link {
            socket,
            process: guest,
            turn,
            keeps_priority: declared.mailbox.is_some_and(|wish| wish.is_on_main_thread),
            restarted_at: self.declared.is_some().then(sys::monotonic),
        }));
        let (counters, worker) = (self.common.counters(self.id), process.worker());
        counters.early_page_faults.set(sys::process::page_faults(worker).unwrap_or(0));
        counters.pid.store(worker.as_raw(), Relaxed);
        if let Some(plug) = &mut self.plug {
            plug.connect(trigger);
        }
        if self.declared.replace(declared.clone()).is_none() {
            unread::warn(&self.name, &unread);
            let _ = self.first.send(Ok(declared));
        } else {
            tracing::info!("\"{}\" is running again", self.name);
            self.common.announce(self.id, EventKind::Restart { name: self.name.clone() });
        }
        Ok(())
    }

    fn report(&self, cause: String, back_off: Nanos) {
        let name = self.name.clone();
        match self.common.cpu(self.id) {
            Some(_) => tracing::error!("\"{name}\" {cause}; restarting it in {back_off}"),
            None => tracing::info!("\"{name}\" {cause}; restarting it"),
        }
        self.common.counters(self.id).crashes.add(1);
        self.common.announce(self.id, EventKind::Crash { name, cause });
    }
}

/// A plain failure, or SIGPIPE, may be no more than a program's way to take the end of its socket.
/// The SDKs give a panic's status, and a shell gives a signal's number and 128.
fn has_crashed(status: WaitStatus) -> bool {
    match status {
        WaitStatus::Signaled(_, signal, _) => signal != Signal::SIGPIPE,
        WaitStatus::Exited(_, code @ 129..=192) => code - 128 != libc::SIGPIPE,
        WaitStatus::Exited(_, code) => code == Failure::PANIC.code(),
        _ => false,
    }
}

/// Also returns its stamps, unless those are in its program.
fn read_answer(answer: &[u8]) -> Result<(Declared, Option<Vec<Stamp>>, wire::Unread), Diagnostic> {
    let wire::Ready { output, inputs, error, help, mailbox, shared_above, resumes, stamps, unread } =
        serde_json::from_slice(answer).map_err(|error| {
            Diagnostic::new(format!("did not answer with one line of JSON: {error}"))
                .help("descriptor 3 is for the protocol; print to standard output")
        })?;
    match error {
        Some(why) => {
            Err(Diagnostic { help, ..Diagnostic::new(format!("{}{why}", library::FAILED)) })
        }
        None if mailbox.is_some_and(|wish| wish.version != mailbox::VERSION) => {
            Err(Diagnostic::new("was built for another release")
                .help("build it with this one's SDK"))
        }
        None => Ok((
            Declared { output, inputs, shared_above, resumes, mailbox, device: None },
            stamps.map(|all| all.into_iter().map(Stamp).collect()),
            unread,
        )),
    }
}

/// Only now does the process move to the real-time core: its start-up has run elsewhere.
fn move_to(process: &Process, cpu: Option<usize>) -> io::Result<(UnixStream, guest::Process)> {
    let pid = process.worker();
    cpu.map_or(Ok(()), |cpu| sys::thread::pin(pid, &[cpu]))?;
    Ok((process.socket.try_clone()?, guest::Process::new(pid, CpuClock::of_process(pid)?)))
}
