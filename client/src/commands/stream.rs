//! Following a stream from the daemon to its end, and the exit status for that.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crossbeam_channel::{Receiver, bounded};
use rtsched_core::Diagnostic;
use rtsched_protocol::ErrorCode;

use super::Answer;
use crate::ClientError;
use crate::error::{Error, Result};
use crate::output::complain;
use crate::words::count;

/// Set by any of some signals, which then no longer end the process.
pub(super) struct Interrupt(Arc<AtomicBool>);

impl Interrupt {
    pub fn by(signals: &[i32]) -> io::Result<Self> {
        let flag = Arc::new(AtomicBool::new(false));
        signals
            .iter()
            .try_for_each(|&it| signal_hook::flag::register(it, Arc::clone(&flag)).map(drop))?;
        Ok(Self(flag))
    }

    pub fn has_come(&self) -> bool {
        self.0.load(Relaxed)
    }
}

/// Reads the `items` on a thread of their own, so that a silent daemon holds nothing up.
pub(super) fn in_background<T: Send + 'static>(
    mut items: impl Iterator<Item = T> + Send + 'static,
) -> Receiver<T> {
    let (sender, receiver) = bounded(4 << 10);
    std::thread::spawn(move || items.try_for_each(|item| sender.send(item).ok()));
    receiver
}

/// How a stream has ended.
pub(super) enum Ending {
    /// Where its client wanted.
    AsAsked,
    /// With the daemon, which has counted all that it did not send.
    Stopped(Error),
    /// With no count.
    Broken(Error),
}

impl From<ClientError> for Ending {
    fn from(error: ClientError) -> Self {
        match error {
            ClientError::Refused(failure) if failure.code == ErrorCode::Ended => Self::AsAsked,
            ClientError::Refused(ref failure) if failure.code == ErrorCode::Stopping => {
                Self::Stopped(error.into())
            }
            ClientError::Closed => {
                let cause = "rtschedd closed the connection before the stream's end, so the last of it is missing";
                Self::Broken(
                    Error::unavailable(
                        Diagnostic::new(cause).help("it may have died; see its log"),
                    )
                    .into_no(),
                )
            }
            other => Self::Broken(other.into()),
        }
    }
}

impl Ending {
    /// For a stream that has `lost` so many of what `noun` names.
    pub fn answer(self, lost: u64, noun: &str) -> Result<Answer> {
        if lost > 0 {
            let cause = Diagnostic::new(format!(
                "the stream lacks {}, for a reader that fell behind",
                count(lost, noun)
            ));
            complain(None, &cause.help("read it faster, or ask for less"));
        }
        match self {
            Self::AsAsked => Ok((lost == 0).into()),
            Self::Stopped(error) | Self::Broken(error) => {
                Err(if lost > 0 { error.into_no() } else { error })
            }
        }
    }
}
