//! Every call that a real-time thread makes of the kernel.
//!
//! The tests' simulated cores stand in for this file and for nothing else, so they run the daemon's own
//! loops.

use std::io::{self, Read};
use std::os::fd::BorrowedFd;
use std::os::unix::net::UnixStream;
use std::ptr;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use libc::{
    FUTEX_BITSET_MATCH_ANY, FUTEX_LOCK_PI, FUTEX_PRIVATE_FLAG, FUTEX_UNLOCK_PI, FUTEX_WAIT_BITSET,
    FUTEX_WAKE,
};
use nix::errno::Errno;
pub use nix::poll::poll;
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeSpec;
use nix::time::{ClockId, ClockNanosleepFlags, clock_nanosleep};
use nix::unistd::Pid;
use rtsched_core::Nanos;
pub use rtsched_host::Switches;

thread_local! {
    static THREAD_ID: u32 = nix::unistd::gettid().as_raw() as u32;
}

/// Zero if the clock's owner is gone.
#[inline]
pub fn read_clock(clock: ClockId) -> Nanos {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: it writes the time there, or nothing.
    unsafe { libc::clock_gettime(clock.as_raw(), &raw mut time) };
    Nanos(time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64)
}

/// The calling thread's CPU clock, which its siblings can read too.
pub fn own_clock() -> ClockId {
    let mut id = 0;
    // SAFETY: the calling thread is alive, and `id` is a valid place for the result.
    let error = unsafe { libc::pthread_getcpuclockid(libc::pthread_self(), &raw mut id) };
    assert_eq!(error, 0, "a live thread has a CPU clock");
    ClockId::from_raw(id)
}

/// Whether the CPU's own counter keeps the same time as the monotonic clock.
pub fn has_steady_counter() -> bool {
    let source = "/sys/devices/system/clocksource/clocksource0/current_clocksource";
    std::fs::read_to_string(source)
        .is_ok_and(|name| ["tsc\n", "arch_sys_counter\n"].contains(&name.as_str()))
}

/// Sleeps until the monotonic clock reads `time`.
#[inline]
pub fn sleep_until(time: Nanos) {
    let time = TimeSpec::from_duration(time.into());
    while let Err(error) =
        clock_nanosleep(ClockId::CLOCK_MONOTONIC, ClockNanosleepFlags::TIMER_ABSTIME, &time)
    {
        assert_eq!(error, Errno::EINTR, "clock_nanosleep failed");
    }
}

/// One turn of a loop that reads the clock until so much time has passed. It does nothing: a hypervisor
/// takes a run of pause instructions as its cue to deschedule the core.
#[inline(always)]
pub fn spin(_left: Nanos) {}

/// Sleeps while `word` has this `value`, until it is woken or the monotonic clock reaches a `limit`.
/// Says whether it timed out.
#[inline]
pub fn wait(word: &AtomicU32, value: u32, limit: Option<Nanos>) -> bool {
    let limit = limit.map(|time| TimeSpec::from_duration(time.into()));
    let limit = limit.as_ref().map_or(ptr::null(), |time| time.as_ref());
    futex(word, FUTEX_WAIT_BITSET | FUTEX_PRIVATE_FLAG, value, limit) == Err(Errno::ETIMEDOUT)
}

#[inline]
pub fn wake(word: &AtomicU32) {
    let _ = futex(word, FUTEX_WAKE | FUTEX_PRIVATE_FLAG, 1, ptr::null());
}

/// The same two for a `word` that another process has too.
#[inline]
pub fn wait_shared(word: &AtomicU32, value: u32) {
    let _ = futex(word, FUTEX_WAIT_BITSET, value, ptr::null());
}

#[inline]
pub fn wake_shared(word: &AtomicU32) {
    let _ = futex(word, FUTEX_WAKE, i32::MAX as u32, ptr::null());
}

/// Lets the others of the calling thread's priority go first.
#[inline]
pub fn yield_now() {
    let _ = nix::sched::sched_yield();
}

/// Takes a lock with priority inheritance, and says whether it had to wait. The `word` is 0, or the
/// holder's thread id, to which the kernel adds a flag while anyone waits.
#[inline]
pub fn lock(word: &AtomicU32) -> bool {
    let is_taken = word.compare_exchange(0, THREAD_ID.with(|id| *id), Acquire, Relaxed).is_err();
    if is_taken {
        hand_over(word, FUTEX_LOCK_PI);
    }
    is_taken
}

#[inline]
pub fn unlock(word: &AtomicU32) {
    if word.compare_exchange(THREAD_ID.with(|id| *id), 0, Release, Relaxed).is_err() {
        hand_over(word, FUTEX_UNLOCK_PI);
    }
}

/// The kernel changes the `word` itself, so the accesses around the call order what the lock guards.
#[cold]
fn hand_over(word: &AtomicU32, op: i32) {
    word.fetch_add(0, AcqRel);
    while let Err(error) = futex(word, op | FUTEX_PRIVATE_FLAG, 0, ptr::null()) {
        assert!(matches!(error, Errno::EINTR | Errno::EAGAIN), "the PI futex failed");
    }
    word.fetch_add(0, AcqRel);
}

#[inline]
fn futex(word: &AtomicU32, op: i32, value: u32, limit: *const libc::timespec) -> nix::Result<()> {
    let word = word.as_ptr();
    // SAFETY: `word` is alive, and `limit` is null or outlives the call.
    Errno::result(unsafe {
        libc::syscall(libc::SYS_futex, word, op, value, limit, 0, FUTEX_BITSET_MATCH_ANY)
    })
    .map(drop)
}

/// Gives `thread` a SCHED_FIFO priority, or with none the ordinary policy. Threads and processes that it
/// starts do not inherit that.
///
/// This is the bare system call. `thread-priority` cannot reach another process, would clear
/// SCHED_RESET_ON_FORK, and goes through `pthread_setschedparam`, whose lock has no priority inheritance.
pub fn set_priority(thread: Pid, priority: Option<u8>) -> nix::Result<()> {
    let policy = libc::SCHED_RESET_ON_FORK
        | if priority.is_some() { libc::SCHED_FIFO } else { libc::SCHED_OTHER };
    let parameter = libc::c_int::from(priority.unwrap_or(0));
    // SAFETY: the kernel's `sched_param` is one int, which outlives the call.
    let result = unsafe {
        libc::syscall(libc::SYS_sched_setscheduler, thread.as_raw(), policy, &raw const parameter)
    };
    Errno::result(result).map(drop)
}

/// How many the calling thread has taken.
pub fn page_faults() -> u64 {
    let usage = getrusage(UsageWho::RUSAGE_THREAD);
    usage.map_or(0, |usage| (usage.minor_page_faults() + usage.major_page_faults()) as u64)
}

/// Adds one to an eventfd. That fails only if its counter is full, and then it is readable anyway.
pub fn post(eventfd: BorrowedFd) {
    let _ = nix::unistd::write(eventfd, &1_u64.to_ne_bytes());
}

pub fn send(mut socket: &UnixStream, bytes: &[u8]) -> io::Result<()> {
    io::Write::write_all(&mut socket, bytes)
}

pub fn receive(mut socket: &UnixStream, buffer: &mut [u8]) -> io::Result<usize> {
    socket.read(buffer)
}
