//! A host's last words: the signal or the call of `exit`, the job, and the backtrace. No stop hook
//! runs after those.

use std::backtrace::Backtrace;
use std::ffi::c_int;
use std::io::{self, Write};
use std::num::NonZero;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use nix::sys::mman::{MapFlags, ProtFlags, mmap_anonymous, munlockall};
use nix::sys::signal::Signal::{self, SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP};
use nix::sys::signal::{SaFlags, SigAction, SigEvent, SigHandler, SigSet, SigevNotify, sigaction};
use nix::sys::timer::{Expiration, Timer, TimerSetTimeFlags};
use nix::time::ClockId;
use nix::unistd::{Pid, getpid};

use super::ending;

const CRASHES: [Signal; 7] = [SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGABRT, SIGTRAP, SIGSYS];
/// The handler's own, since the step's may be full. Reading debug information takes much of it.
const STACK: NonZero<usize> = NonZero::new(512 << 10).unwrap();
/// A backtrace may need a lock that the crash has left taken. After this long the process dies without it.
const PATIENCE: Duration = Duration::from_secs(2);
/// Of a backtrace. So many fit among the last lines of a process, which the daemon always logs.
const MOST_LINES: usize = 40;
const NO_JOB: u64 = u64::MAX;

/// This process, which a forked child is not, and the address of that stack.
static CAUGHT: OnceLock<(Pid, usize)> = OnceLock::new();
static HAS_CRASHED: AtomicBool = AtomicBool::new(false);
static JOB: AtomicU64 = AtomicU64::new(NO_JOB);

/// A start hook may replace these handlers, as a virtual machine must.
pub(super) fn catch() -> nix::Result<()> {
    let flags = SaFlags::SA_ONSTACK | SaFlags::SA_RESETHAND | SaFlags::SA_NODEFER;
    let action = SigAction::new(SigHandler::Handler(on_signal), flags, SigSet::empty());
    let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
    // SAFETY: the stack is new, and is used for nothing else. The handler ends the process.
    unsafe {
        let bottom = mmap_anonymous(None, STACK, access, MapFlags::MAP_PRIVATE)?.as_ptr();
        let stack = libc::stack_t { ss_sp: bottom, ss_flags: 0, ss_size: STACK.get() };
        libc::sigaltstack(&raw const stack, std::ptr::null_mut());
        CAUGHT.get_or_init(|| (getpid(), bottom as usize));
        CRASHES.into_iter().try_for_each(|signal| sigaction(signal, &action).map(drop))
    }
}

/// Call after the start hook, so that this comes before any destructor of the body's.
pub(super) fn catch_exit() {
    extern "C" fn on_exit() {
        if is_ours() && ending::claim() {
            ending::leave();
            say("a call of exit");
        } else if is_ours() && HAS_CRASHED.load(SeqCst) {
            // Another thread has its last words to say, and the status is to be its signal.
            ending::freeze(0);
        }
    }
    // SAFETY: it has no precondition.
    unsafe { libc::atexit(on_exit) };
}

/// Gives back the pages of the handler's stack, which locking all memory has brought in.
pub(super) fn spare_memory() {
    let Some(&(_, bottom)) = CAUGHT.get() else { return };
    // SAFETY: no handler is on it.
    unsafe {
        libc::munlock(bottom as _, STACK.get());
        libc::madvise(bottom as _, STACK.get(), libc::MADV_DONTNEED);
    }
}

/// Runs the `step` of this `job`. A backtrace ends here.
#[inline(never)]
pub(super) fn within<T>(job: u64, step: impl FnOnce() -> T) -> T {
    JOB.store(job, Relaxed);
    let result = step();
    JOB.store(NO_JOB, Relaxed);
    result
}

extern "C" fn on_signal(number: c_int) {
    let signal = Signal::try_from(number).unwrap_or(SIGABRT);
    if is_ours() {
        HAS_CRASHED.store(true, SeqCst);
        ending::claim();
        ending::leave();
        let again = SigEvent::new(SigevNotify::SigevSignal { signal, si_value: 0 });
        let (mut timer, later) =
            (Timer::new(ClockId::CLOCK_MONOTONIC, again), Expiration::OneShot(PATIENCE.into()));
        let _ = timer.as_mut().map(|timer| timer.set(later, TimerSetTimeFlags::empty()));
        say(signal.as_str());
    }
    let _ = nix::sys::signal::raise(signal);
}

fn is_ours() -> bool {
    CAUGHT.get().is_some_and(|&(process, _)| process == getpid())
}

/// The first line takes neither memory nor a lock.
#[inline(never)]
fn say(what: &str) {
    let print = |bytes: &[u8]| _ = nix::unistd::write(io::stderr(), bytes);
    let mut line = io::Cursor::new([0; 80]);
    let _ = match JOB.load(Relaxed) {
        NO_JOB => writeln!(line, "error: {what} outside a step"),
        job => writeln!(line, "error: {what} in job {job}"),
    };
    print(&line.get_ref()[..line.position() as usize]);
    let _ = munlockall();
    let frames = Backtrace::force_capture().to_string();
    let lines = frames.lines().take_while(|line| !line.contains("host::crash::within"));
    let lines = Vec::from_iter(lines);
    let ours = lines.iter().rposition(|line| line.contains("host::crash::")).map_or(0, |it| it + 1);
    let theirs = lines[ours..].iter().skip_while(|line| line.trim_start().starts_with("at "));
    theirs.take(MOST_LINES).for_each(|line| print(format!("{line}\n").as_bytes()));
}
