//! How a host's life ends: it leaves its mailbox, and then one thread runs one hook.

use std::ffi::c_int;
use std::io;
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{OnceLock, mpsc};
use std::thread;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::{Pid, gettid};

use super::process;
use super::shares::Trigger;
use crate::mailbox::{CLOSED, Mailbox};

/// How long a step may go on after the hang-up before it is abandoned. The daemon's `SIGKILL` comes
/// at least 700 ms after that, and the hook gets the rest.
const GRACE: Duration = Duration::from_millis(200);
/// How often it is seen whether the trigger has become another file, in milliseconds.
const LOOK: u8 = 100;
/// The hook for a step that is stuck runs on this.
const WATCHER_STACK: usize = 2 << 20;

/// The last comes if the daemon dies while this process is stopped.
const HANG_UPS: [Signal; 3] = [Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP];

/// The mailbox's word, and the thread that steps.
static LIVE: OnceLock<(&AtomicU32, Pid)> = OnceLock::new();
static HAS_LEFT: AtomicBool = AtomicBool::new(false);
static IS_CLAIMED: AtomicBool = AtomicBool::new(false);

/// The calling thread is about to step. If it `is_main`, the kernel closes the `mailbox` should it die.
pub(super) fn note(mailbox: &'static Mailbox, is_main: bool) {
    let (word, _) = *LIVE.get_or_init(|| (&mailbox.head().word, gettid()));
    if is_main {
        // SAFETY: the word stays mapped. It takes the place of one that only a join of this thread needs.
        unsafe { libc::syscall(libc::SYS_set_tid_address, word.as_ptr()) };
    }
}

/// Closes the mailbox, and makes the stepping thread an ordinary one. Says whether this was the first call.
/// A signal handler may make it.
pub(super) fn leave() -> bool {
    let is_first = !HAS_LEFT.swap(true, SeqCst);
    if let Some(&(word, stepper)) = LIVE.get() {
        word.store(CLOSED, SeqCst);
        process::wake(word);
        process::make_ordinary(stepper);
    }
    is_first
}

/// The right to run a hook and end the process, which only the first caller gets.
pub(super) fn claim() -> bool {
    !IS_CLAIMED.swap(true, SeqCst)
}

/// A later one waits for that one to end the process. No signal to stop cuts a wait in the hook short.
pub(super) fn claim_or_wait() {
    if !claim() {
        freeze(0);
    }
    let _ = SigSet::from_iter(HANG_UPS).thread_block();
}

/// Has the signals that stop a program look as if the daemon had hung up.
pub(super) fn hang_up_on_signals(socket: &UnixStream) -> io::Result<()> {
    for signal in HANG_UPS.map(|signal| signal as c_int) {
        let (socket, process) = (socket.try_clone()?, Pid::this());
        let hang_up = move || match Pid::this() == process {
            true => drop(socket.shutdown(Shutdown::Read)),
            // A child that the body has forked shares the socket.
            false => drop(signal_hook::low_level::emulate_default_handler(signal)),
        };
        // SAFETY: it makes only system calls.
        unsafe { signal_hook::low_level::register(signal, hang_up) }?;
    }
    Ok(())
}

/// The ordinary thread that waits for the hang-up.
pub(super) struct Watcher(mpsc::SyncSender<()>);

impl Watcher {
    /// If the calling thread is then stuck in a step, it freezes that, calls `abandon` and exits.
    pub fn start(
        socket: &UnixStream,
        trigger: Trigger,
        abandon: impl FnOnce() + Send + 'static,
    ) -> io::Result<Self> {
        let (socket, (sender, coming)) = (socket.try_clone()?, mpsc::sync_channel(1));
        // As an integer, since `pthread_t` is a pointer in some C libraries.
        let stepper = nix::sys::pthread::pthread_self() as usize;
        let watch = move || {
            let Ok(()) = coming.recv() else { return };
            await_hang_up(&socket, trigger);
            leave();
            thread::sleep(GRACE);
            claim_or_wait();
            // SAFETY: `freeze` is async-signal-safe. The stepper lives: it cannot get past the claim.
            unsafe {
                libc::signal(
                    libc::SIGRTMAX(),
                    freeze as extern "C" fn(c_int) as libc::sighandler_t,
                );
                libc::pthread_kill(stepper as libc::pthread_t, libc::SIGRTMAX());
            }
            abandon();
            // Exit handlers could wait for a lock that the frozen thread holds.
            signal_hook::low_level::exit(0);
        };
        thread::Builder::new().name("watcher".into()).stack_size(WATCHER_STACK).spawn(watch)?;
        Ok(Self(sender))
    }

    /// Has it send the byte that ends start-up, with the trigger, and later whatever file that becomes. All
    /// that either thread does after that byte can fall in the first step, and count against it.
    pub fn begin(self) {
        let _ = self.0.send(());
    }
}

fn await_hang_up(socket: &UnixStream, mut trigger: Trigger) {
    let limit = if trigger.exists() { LOOK.into() } else { PollTimeout::NONE };
    let _ = trigger.send(socket);
    while poll(&mut [PollFd::new(socket.as_fd(), PollFlags::POLLIN)], limit) != Ok(1) {
        if trigger.has_changed() {
            let _ = trigger.send(socket);
        }
    }
}

pub(super) extern "C" fn freeze(_signal: c_int) {
    loop {
        nix::unistd::pause();
    }
}
