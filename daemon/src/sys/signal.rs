//! What a signal does, and waiting for one.

use std::mem::MaybeUninit;
use std::ptr;

use nix::sys::signal::{SigSet, Signal};

/// Those that end the daemon.
pub fn stops() -> SigSet {
    SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP, Signal::SIGQUIT])
}

/// What one signal did at some time.
#[derive(Clone, Copy)]
pub struct Disposition {
    pub signal: Signal,
    action: libc::sigaction,
}

impl Disposition {
    pub fn of(signal: Signal) -> Self {
        let mut action = MaybeUninit::zeroed();
        // SAFETY: this only reads it, into a structure for which zeros are valid too.
        unsafe {
            libc::sigaction(signal as _, ptr::null(), action.as_mut_ptr());
            Self { signal, action: action.assume_init() }
        }
    }

    pub fn reset(signal: Signal) {
        // SAFETY: it installs no handler.
        unsafe { libc::signal(signal as _, libc::SIG_DFL) };
    }

    pub fn is_ignored(&self) -> bool {
        self.action.sa_sigaction == libc::SIG_IGN
    }

    pub fn has_changed(&self) -> bool {
        Self::of(self.signal).action.sa_sigaction != self.action.sa_sigaction
    }

    /// Has the signal do that again, and says whether it had changed.
    pub fn restore(&self) -> bool {
        let has_changed = self.has_changed();
        if has_changed {
            // SAFETY: it was in force before, and no code is ever unloaded.
            unsafe { libc::sigaction(self.signal as _, &raw const self.action, ptr::null_mut()) };
        }
        has_changed
    }
}

/// Waits for one of `signals`, which the calling thread must block. Returns it with the process that
/// sent it, unless the kernel did.
pub fn wait(signals: &SigSet) -> (Signal, Option<i32>) {
    loop {
        let mut info = MaybeUninit::zeroed();
        // SAFETY: zeros are valid for the result, and a sender's id is read only if there is one.
        unsafe {
            if let Ok(signal) =
                Signal::try_from(libc::sigwaitinfo(signals.as_ref(), info.as_mut_ptr()))
            {
                let info = info.assume_init();
                return (signal, (info.si_code != libc::SI_KERNEL).then(|| info.si_pid()));
            }
        }
    }
}
