//! Threads: starting one, where it runs, at what priority, and stopping it for good.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use nix::errno::Errno;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::{Pid, getpid};
use rtsched_core::Nanos;
use thread_priority::{
    RealtimeThreadSchedulePolicy, ThreadPriority, ThreadSchedulePolicy,
    set_thread_priority_and_policy,
};

use super::monotonic;

/// Starts an ordinary thread of our own. Its stack is small, because all of it will be locked.
pub fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<std::thread::JoinHandle<T>> {
    std::thread::Builder::new().name(name.into()).stack_size(128 << 10).spawn(work)
}

/// Sleeps until `done` says so, or for `limit` at most.
pub fn wait_for(limit: Nanos, mut done: impl FnMut() -> bool) {
    let deadline = monotonic() + limit;
    while !done() && monotonic() < deadline {
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// Keeps `thread` on `cpus`.
pub fn pin(thread: Pid, cpus: &[usize]) -> nix::Result<()> {
    let mut set = CpuSet::new();
    cpus.iter().try_for_each(|&cpu| set.set(cpu))?;
    sched_setaffinity(thread, &set)
}

/// Keeps `thread` on the CPUs of the calling thread.
pub fn bring_over(thread: Pid) -> nix::Result<()> {
    sched_setaffinity(thread, &sched_getaffinity(Pid::from_raw(0))?)
}

/// Whether `thread` may run anywhere but on `cpu`, or not there.
pub fn has_left(thread: Pid, cpu: usize) -> bool {
    let mut alone = CpuSet::new();
    alone.set(cpu).and_then(|()| sched_getaffinity(thread)).is_ok_and(|set| set != alone)
}

/// Whether `thread` may run on any of `cpus`.
pub fn may_use(thread: Pid, cpus: &[usize]) -> bool {
    sched_getaffinity(thread).is_ok_and(|set| cpus.iter().any(|&cpu| set.is_set(cpu) == Ok(true)))
}

/// The threads that `process` has now.
pub fn of_process(process: impl std::fmt::Display) -> io::Result<Vec<Pid>> {
    let entries = std::fs::read_dir(format!("/proc/{process}/task"))?.flatten();
    let ids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    Ok(ids.map(Pid::from_raw).collect())
}

/// Keeps every thread that this process has now on `cpus`.
pub fn pin_all(cpus: &[usize]) -> io::Result<()> {
    for thread in of_process("self")? {
        match pin(thread, cpus) {
            Ok(()) | Err(Errno::ESRCH) => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}

/// Puts one of our threads on SCHED_FIFO at start-up. It has both of these ids.
pub fn promote(id: libc::pthread_t, thread: Pid, level: u8) -> io::Result<()> {
    let fifo = ThreadSchedulePolicy::Realtime(RealtimeThreadSchedulePolicy::Fifo);
    let level = ThreadPriority::try_from(level).map_err(io::Error::other)?;
    set_thread_priority_and_policy(id, level, fifo).map_err(io::Error::other)?;
    // `thread-priority` has no SCHED_RESET_ON_FORK, so that is added to whatever it has set.
    Ok(super::calls::set_priority(thread, priority(thread))?)
}

/// The policy of `thread`, unless [`set_priority`] was the last to set it.
pub fn foreign_policy(thread: Pid) -> Option<i32> {
    // SAFETY: the call takes only an integer.
    let policy = unsafe { libc::syscall(libc::SYS_sched_getscheduler, thread.as_raw()) } as i32;
    (policy >= 0 && policy & libc::SCHED_RESET_ON_FORK == 0).then_some(policy)
}

/// The real-time priority of `thread`, without what it has inherited.
pub fn priority(thread: Pid) -> Option<u8> {
    let mut parameter: libc::c_int = 0;
    // SAFETY: the kernel's `sched_param` is one int, which outlives the call.
    unsafe { libc::syscall(libc::SYS_sched_getparam, thread.as_raw(), &raw mut parameter) };
    u8::try_from(parameter).ok().filter(|&level| level > 0)
}

/// Stops one of our threads where it is, for good. Returns whether it has stopped.
pub fn freeze(thread: Pid) -> bool {
    static FROZEN: AtomicBool = AtomicBool::new(false);
    extern "C" fn park(_: libc::c_int) {
        FROZEN.store(true, SeqCst);
        loop {
            nix::unistd::pause();
        }
    }
    FROZEN.store(false, SeqCst);
    let signal = libc::SIGRTMAX() - 1;
    // SAFETY: the handler only stores to an atomic and pauses, which a signal handler may do.
    unsafe {
        libc::signal(signal, park as *const () as libc::sighandler_t);
        libc::syscall(libc::SYS_tgkill, getpid().as_raw(), thread.as_raw(), signal);
    }
    wait_for(Nanos::millis(200), || FROZEN.load(SeqCst));
    FROZEN.load(SeqCst)
}
