//! The subcommands, one a file. Each has an `Args` whose `run` takes the [`Context`].

pub(crate) mod check;
pub(crate) mod doctor;
pub(crate) mod events;
pub(crate) mod get;
pub(crate) mod metrics;
mod missing;
mod origin;
pub(crate) mod record;
pub(crate) mod schema;
pub(crate) mod set;
pub(crate) mod simulate;
mod source;
pub(crate) mod status;
mod stream;
pub(crate) mod submit;
mod terminal;
pub(crate) mod top;
pub(crate) mod trace;
pub(crate) mod types;
pub(crate) mod watch;

use std::path::PathBuf;

use crate::Client;
use crate::error::Result;
use crate::output::Output;

/// What the options that every command takes come to.
pub(crate) struct Context {
    pub socket: PathBuf,
    pub output: Output,
}

impl Context {
    pub fn connect(&self) -> Result<Client> {
        Ok(Client::connect(&self.socket)?)
    }
}

/// How a command that worked ends: with exit status 0 or 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Answer {
    Yes,
    No,
}

impl From<bool> for Answer {
    fn from(yes: bool) -> Self {
        if yes { Self::Yes } else { Self::No }
    }
}
