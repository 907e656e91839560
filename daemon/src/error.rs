//! Why the daemon could not start, or did not stop cleanly.

use std::fmt::Display;

use rtsched_core::printable;
use rtsched_host::Refusal;

/// Each holds the text to print, and has its own exit status.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The answer is no: the tasks do not fit, or one overran and asked for a stop.
    #[error("{0}")]
    No(String),
    /// Bad usage, a bad task file or a bad body.
    #[error("{0}")]
    Input(String),
    /// The host refuses what is needed.
    #[error("{0}")]
    Host(String),
}

impl Error {
    pub fn input(cause: impl Display, help: impl Display) -> Self {
        Self::Input(render(cause, help))
    }

    pub fn host(cause: impl Display, help: impl Display) -> Self {
        Self::Host(render(cause, help))
    }

    /// For a system call that fails only when the host has run out of something.
    pub fn cannot<E: Display>(what: &str) -> impl FnOnce(E) -> Self {
        move |error| {
            let help = "check the limits on descriptors, threads and memory (`ulimit -a`)";
            Self::host(format_args!("cannot {what}: {error}"), help)
        }
    }

    pub fn exit_status(&self) -> u8 {
        match self {
            Self::No(_) => 1,
            Self::Input(_) => 2,
            Self::Host(_) => 3,
        }
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::Host(format!("error: {refusal}"))
    }
}

fn render(cause: impl Display, help: impl Display) -> String {
    format!("error: {}\n  help: {}", printable(&cause.to_string()), printable(&help.to_string()))
}
