//! The small process that outlives the daemon, to stop the others should that die.
//!
//! Each gets what a stop would give it: no more real-time priority, the end of its socket, a way to the log, and
//! its `stop-timeout`. They stop side by side, since no data flows between them any longer.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitCode, Stdio};
use std::thread;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{Signal, kill, killpg};
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socketpair};
use nix::unistd::{Pid, getppid};
use rtsched_core::{Nanos, printable};
use rtsched_sdk::host;
use serde::{Deserialize, Serialize};

use super::output::LONGEST_LINE;
use super::process::TERM_AFTER;
use crate::sys::{self, is_readable, last_words};

const FLAG: &str = "--become-warden";
/// How long the last lines of processes that have ended may take to reach the log.
const LAST_LINES: Nanos = Nanos::millis(200);

/// What the daemon says of one of its processes.
#[derive(Serialize, Deserialize)]
pub(super) enum News {
    /// It has been started. This brings the daemon's end of its socket.
    Started {
        name: String,
        stop_timeout: Nanos,
    },
    /// This brings the other end of its standard output.
    Prints,
    /// Its start hook has returned, and its steps are done by this process.
    Worker(i32),
    Ended,
}

/// The daemon's end. Dropping it ends the process.
pub(super) struct Warden {
    child: Child,
    socket: UnixStream,
}

impl Warden {
    pub fn start() -> io::Result<Self> {
        let (ours, theirs) =
            socketpair(AddressFamily::Unix, SockType::SeqPacket, None, SockFlag::SOCK_CLOEXEC)?;
        let mut command = Command::new("/proc/self/exe");
        command.arg0("rtsched-warden").args([FLAG, &std::process::id().to_string()]);
        let child = command.process_group(0).stdin(theirs).stdout(Stdio::null()).spawn()?;
        last_words::hang_up_at_a_crash(ours.try_clone()?);
        Ok(Self { child, socket: ours.into() })
    }

    /// Tells it of the `process` that leads a group.
    pub fn tell(&self, process: Pid, news: News, file: Option<BorrowedFd>) {
        let message = serde_json::to_vec(&(process.as_raw(), news)).expect("it is plain data");
        if host::send(&self.socket, &message, file).is_err() {
            static ONCE: std::sync::Once = std::sync::Once::new();
            ONCE.call_once(|| {
                tracing::warn!(
                    "rtsched-warden has gone, so a process that is stuck could outlive the daemon"
                )
            });
        }
    }
}

impl Drop for Warden {
    fn drop(&mut self) {
        let _ = self.socket.shutdown(Shutdown::Both);
        let _ = self.child.wait();
    }
}

/// Runs as the warden, if that is what this process was started for. It keeps the daemon's signal mask, and
/// so is deaf to those that stop a program.
pub fn run_if_asked() -> Option<ExitCode> {
    let [flag, daemon] = &Vec::from_iter(std::env::args_os().skip(1))[..] else { return None };
    let daemon = Pid::from_raw(daemon.to_str().filter(|_| flag == FLAG)?.parse().ok()?);
    let _ = nix::sys::prctl::set_name(c"rtsched-warden");
    let _ = sys::process::reserve_descriptors();
    let Ok(wards) = listen(daemon) else { return Some(ExitCode::FAILURE) };
    let spawn = |ward: Ward| thread::spawn(move || ward.stop());
    let stops = Vec::from_iter(wards.into_values().map(spawn));
    let copies = Vec::from_iter(stops.into_iter().filter_map(|stop| stop.join().ok().flatten()));
    sys::thread::wait_for(LAST_LINES, || copies.iter().all(thread::JoinHandle::is_finished));
    Some(ExitCode::SUCCESS)
}

/// Returns the processes that are left when the `daemon` ends. A child that a library has forked may have its
/// end of the socket too.
fn listen(daemon: Pid) -> io::Result<HashMap<i32, Ward>> {
    let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let end = sys::process::watch_end(daemon).ok().filter(|_| getppid() == daemon);
    let mut wards = HashMap::new();
    loop {
        if let Some(end) = &end {
            let mut either =
                [socket.as_fd(), end.as_fd()].map(|it| PollFd::new(it, PollFlags::POLLIN));
            while poll(&mut either, PollTimeout::NONE).is_err() {}
        }
        let mut message = [b' '; 4 << 10];
        let has_more = is_readable(&socket, Nanos::ZERO);
        let Some(Ok(file)) = has_more.then(|| host::receive(&socket, &mut message)) else {
            return Ok(wards);
        };
        let (id, news) = serde_json::from_slice(&message)?;
        let ward = wards.entry(id).or_insert_with(|| Ward::new(Pid::from_raw(id)));
        match news {
            News::Started { name, stop_timeout } => {
                (ward.name, ward.stop_timeout, ward.socket) =
                    (name, stop_timeout, file.map(Into::into));
            }
            News::Prints => ward.prints = file.map(Into::into),
            News::Worker(id) => ward.follow(Pid::from_raw(id)),
            News::Ended => drop(wards.remove(&id)),
        }
    }
}

#[derive(Default)]
struct Ward {
    name: String,
    stop_timeout: Nanos,
    socket: Option<UnixStream>,
    prints: Option<File>,
    /// The process that was started, and then the one that does its steps. Each has what is readable once it
    /// has ended, after which its id may be another's.
    processes: Vec<(Pid, OwnedFd)>,
}

impl Ward {
    fn new(leader: Pid) -> Self {
        let mut ward = Self::default();
        ward.follow(leader);
        ward
    }

    fn follow(&mut self, process: Pid) {
        self.processes.extend(sys::process::watch_end(process).map(|end| (process, end)));
    }

    /// Returns the thread that copies what it prints.
    fn stop(self) -> Option<thread::JoinHandle<()>> {
        let Self { name, stop_timeout, socket, prints, processes } = self;
        let ((leader, _), (worker, end)) = (processes.first()?, processes.last()?);
        let _ = sys::calls::set_priority(*worker, None);
        socket.inspect(|socket| _ = socket.shutdown(Shutdown::Both));
        let own_name = name.clone();
        let copy = prints.map(|prints| thread::spawn(move || copy(&own_name, prints)));
        let deadline = sys::monotonic() + stop_timeout.max(TERM_AFTER * 3);
        // A start hook that is under way gets the time in which to earn its stop hook.
        if processes.len() > 1 && !is_readable(end, TERM_AFTER) {
            let _ = kill(*worker, Signal::SIGTERM);
        }
        let is_in_time =
            processes.iter().all(|(_, end)| is_readable(end, deadline - sys::monotonic()));
        let _ = killpg(*leader, Signal::SIGKILL);
        let left = processes.iter().filter(|(_, end)| !is_readable(end, Nanos::ZERO));
        left.for_each(|&(process, _)| _ = kill(process, Signal::SIGKILL));
        let how =
            if is_in_time { "has ended too" } else { "took over its stop-timeout, and was killed" };
        let _ = writeln!(io::stderr(), "the daemon has died; \"{name}\" {how}");
        copy
    }
}

fn copy(name: &str, prints: File) {
    let (mut prints, mut line) = (BufReader::new(prints), Vec::new());
    while prints
        .by_ref()
        .take(LONGEST_LINE as u64)
        .read_until(b'\n', &mut line)
        .is_ok_and(|it| it > 0)
    {
        let text = String::from_utf8_lossy(line.trim_ascii_end());
        let _ = io::stderr().write_all(format!("{name}: {}\n", printable(&text)).as_bytes());
        line.clear();
    }
}
