//! What a host needs of the operating system: its socket, its memory, and ways to sleep and to wake.

use std::io;
use std::os::fd::FromRawFd;
use std::os::unix::net::UnixStream;
use std::sync::atomic::AtomicU32;
use std::thread;
use std::time::Duration;

use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit, setrlimit};
use nix::sys::signal::SigSet;
use nix::time::ClockId;
use nix::unistd::{Pid, getpid, gettid};

use crate::{Error, wire};

/// The socket to the daemon, which programs that the task starts do not inherit.
pub(crate) fn socket() -> Result<UnixStream, Error> {
    // SAFETY: `fcntl` touches no memory, and fails if the descriptor is not open.
    let copy = unsafe {
        libc::fcntl(wire::FD, libc::F_SETFD, libc::FD_CLOEXEC);
        libc::fcntl(wire::FD, libc::F_DUPFD_CLOEXEC, 0)
    };
    // SAFETY: the copy is new, so nothing else owns it.
    let socket = (copy >= 0).then(|| unsafe { UnixStream::from_raw_fd(copy) });
    socket.filter(|socket| socket.peer_addr().is_ok()).ok_or_else(|| {
        "rtschedd starts this program: name it under `command` in a task file, and have any \
         wrapper pass descriptor 3 on"
            .into()
    })
}

/// Has the C library keep what the start hook frees, so that steps find it resident.
pub(crate) fn keep_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: `mallopt` takes two integers and has no precondition.
    unsafe {
        libc::mallopt(libc::M_MMAP_MAX, 0);
        libc::mallopt(libc::M_TRIM_THRESHOLD, -1);
    }
}

pub(crate) enum Which {
    Present,
    Future,
}

/// Locks that memory, unless a limit on it could fail a later allocation.
pub(crate) fn lock_memory(which: Which) {
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_MEMLOCK) else { return };
    // Under a limit of 0 the call succeeds only with CAP_IPC_LOCK, to which no limit applies.
    if soft == RLIM_INFINITY || setrlimit(Resource::RLIMIT_MEMLOCK, 0, hard).is_ok() {
        let _ = mlockall(match which {
            Which::Present => MlockAllFlags::MCL_CURRENT,
            Which::Future => MlockAllFlags::MCL_FUTURE,
        });
        let _ = setrlimit(Resource::RLIMIT_MEMLOCK, soft, hard);
    }
}

/// Starts the [anchor](super::ANCHOR) on this `cpu`.
///
/// The last thread of a process to die frees its memory and closes its files, which can take milliseconds.
/// An ordinary thread on the core cannot die before the real-time one that is there too.
pub(crate) fn anchor(cpu: usize) -> io::Result<()> {
    let mut core = CpuSet::new();
    core.set(cpu)?;
    let wait = move || {
        let _ = SigSet::all().thread_block();
        let _ = sched_setaffinity(Pid::from_raw(0), &core);
        loop {
            thread::park();
        }
    };
    thread::Builder::new().name(super::ANCHOR.into()).stack_size(64 << 10).spawn(wait).map(drop)
}

pub(crate) fn is_main_thread() -> bool {
    gettid() == getpid()
}

/// Only a thread with rights may drop `SCHED_RESET_ON_FORK`, which the daemon has set.
pub(crate) fn make_ordinary(thread: Pid) {
    let (policy, priority) = (libc::SCHED_OTHER | libc::SCHED_RESET_ON_FORK, 0);
    // SAFETY: the kernel's `sched_param` is one int, which outlives the call.
    unsafe {
        libc::syscall(libc::SYS_sched_setscheduler, thread.as_raw(), policy, &raw const priority)
    };
}

#[inline]
pub(crate) fn monotonic() -> u64 {
    ClockId::CLOCK_MONOTONIC.now().map_or(0, |time| Duration::from(time).as_nanos() as u64)
}

/// Sleeps while a `word` that is shared with the daemon has this `value`. It may end early.
#[inline]
pub(crate) fn wait(word: &AtomicU32, value: u32) {
    // SAFETY: the word outlives the call, and there is no time-out to read.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), libc::FUTEX_WAIT, value, 0_usize) };
}

/// Wakes all who sleep on it.
#[inline]
pub(crate) fn wake(word: &AtomicU32) {
    // SAFETY: the word outlives the call.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), libc::FUTEX_WAKE, i32::MAX) };
}
