//! The log's last line when the process ends against our will: who crashed, and how.
//!
//! All of it can run in a signal handler, so it neither allocates nor takes a lock.

use std::cell::Cell;
use std::ffi::{CStr, c_int, c_void};
use std::fmt::{self, Display, Write};
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicIsize, Ordering::SeqCst};
use std::time::Duration;

use arrayvec::ArrayString;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::Signal::{self, *};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, raise, sigaction};
use nix::sys::socket::{Shutdown, shutdown};
use nix::unistd::{Pid, getpid};

use super::signal::Disposition;

const CRASHES: [Signal; 7] = [SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGABRT, SIGTRAP, SIGSYS];
const OTHERS: [Signal; 9] =
    [SIGQUIT, SIGALRM, SIGUSR1, SIGUSR2, SIGXCPU, SIGXFSZ, SIGVTALRM, SIGPROF, SIGIO];
/// It is not one of those for which the service stays down.
const STATUS_AFTER_EXIT: c_int = 4;

/// The daemon's id, which a forked child does not have, and what its errors begin with.
static DAEMON: OnceLock<(Pid, &'static str)> = OnceLock::new();
static FAREWELL: OnceLock<OwnedFd> = OnceLock::new();
static IS_LEAVING: AtomicBool = AtomicBool::new(false);
/// The log keeps count of the lines that it has still to write, and writes none once it is closed.
pub static UNWRITTEN: AtomicIsize = AtomicIsize::new(0);
pub static IS_CLOSED: AtomicBool = AtomicBool::new(false);

thread_local! {
    static HOOK: Cell<Option<&'static str>> = const { Cell::new(None) };
    /// The ends of its guard, and its size.
    static STACK: Cell<(usize, usize, usize)> = const { Cell::new((0, 0, 0)) };
}

/// A library may replace these handlers, as a virtual machine must.
pub fn prepare(prefix: &'static str) {
    let _ = DAEMON.set((getpid(), prefix));
    let flags = SaFlags::SA_SIGINFO | SaFlags::SA_ONSTACK;
    let action = SigAction::new(SigHandler::SigAction(on_signal), flags, SigSet::empty());
    let others = OTHERS.into_iter().filter(|&signal| !Disposition::of(signal).is_ignored());
    // SAFETY: both handlers do only what one may.
    unsafe {
        CRASHES.into_iter().chain(others).for_each(|signal| _ = sigaction(signal, &action));
        libc::atexit(on_exit);
    }
}

/// Has the other end of this `socket` hear of a crash at once, and not after the core has been dumped.
pub fn hang_up_at_a_crash(socket: OwnedFd) {
    let _ = FAREWELL.set(socket);
}

pub(super) fn note_stack(guard: Range<usize>, size: usize) {
    STACK.set((guard.start, guard.end, size));
}

/// Runs a body's code. `hook` says which, as in `the step of "imu"`.
#[inline]
pub fn within<T>(hook: &'static str, code: impl FnOnce() -> T) -> T {
    HOOK.set(Some(hook));
    let result = code();
    HOOK.set(None);
    result
}

/// Prints as the hook that the calling thread is in, or else as that thread.
pub struct Caller;

impl Display for Caller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(hook) = HOOK.get() {
            return f.write_str(hook);
        }
        let mut name = [0; 17];
        // SAFETY: the kernel writes at most 16 bytes.
        unsafe { libc::prctl(libc::PR_GET_NAME, name.as_mut_ptr()) };
        let name = CStr::from_bytes_until_nul(&name).unwrap_or_default().to_bytes();
        write!(f, "a thread named {:?}", name.utf8_chunks().next().map_or("", |part| part.valid()))
    }
}

/// The one way out that needs no last words.
pub fn exit(status: u8) -> ! {
    IS_LEAVING.store(true, SeqCst);
    HOOK.set(Some("a library's destructor"));
    std::process::exit(status.into())
}

/// Ends the process as `signal` does by default.
pub fn die(signal: Signal, words: fmt::Arguments) -> ! {
    if say(words) {
        FAREWELL.get().inspect(|socket| _ = shutdown(socket.as_raw_fd(), Shutdown::Both));
    }
    Disposition::reset(signal);
    let _ = SigSet::from(signal).thread_unblock().and_then(|()| raise(signal));
    // The first process of a PID namespace gets no such signal.
    signal_hook::low_level::exit(128 + signal as c_int)
}

extern "C" fn on_signal(number: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    let signal = Signal::try_from(number).unwrap_or(SIGABRT);
    // SAFETY: it is null, from a handler that chains to this one, or the kernel's. The code says
    // which of its fields mean anything.
    let (address, sender) = unsafe {
        info.as_ref().map_or((0, None), |info| match info.si_code {
            libc::SI_USER => (0, Some(info.si_pid()).filter(|&pid| pid != getpid().as_raw())),
            _ => (info.si_addr() as usize, None),
        })
    };
    let (from, to, size) = STACK.get();
    match sender {
        Some(sender) => die(signal, format_args!("ended by {signal} from process {sender}")),
        None if OTHERS.contains(&signal) => {
            die(signal, format_args!("ended by {signal}, for which no library has a handler"))
        }
        None if (from..to).contains(&address) => {
            let size = size >> 10;
            die(
                signal,
                format_args!(
                    "{Caller} crashed with {signal}: its stack of {size} KiB is full; give it a larger `stack`"
                ),
            )
        }
        None => die(signal, format_args!("{Caller} crashed with {signal}")),
    }
}

extern "C" fn on_exit() {
    if !IS_LEAVING.load(SeqCst) && say(format_args!("{Caller} called exit, which ends every task"))
    {
        signal_hook::low_level::exit(STATUS_AFTER_EXIT);
    }
}

/// Waits a moment at most, so that what is then written straight to standard error is in its place.
pub fn let_log_catch_up() {
    for _ in (0..100).take_while(|_| UNWRITTEN.load(SeqCst) > 0) {
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// Closes the log with this line. Says nothing in a forked child.
fn say(words: fmt::Arguments) -> bool {
    static IS_SAID: AtomicBool = AtomicBool::new(false);
    let Some((_, prefix)) = DAEMON.get().filter(|(daemon, _)| *daemon == getpid()) else {
        return false;
    };
    if IS_SAID.swap(true, SeqCst) {
        // The thread that came first ends the process.
        std::thread::sleep(Duration::from_secs(1));
        return true;
    }
    let_log_catch_up();
    IS_CLOSED.store(true, SeqCst);
    let (mut line, log) = (ArrayString::<512>::new(), io::stderr());
    let _ = writeln!(line, "{prefix}{words}");
    if poll(&mut [PollFd::new(log.as_fd(), PollFlags::POLLOUT)], 100_u8) == Ok(1) {
        let _ = nix::unistd::write(log, line.as_bytes());
    }
    true
}
