//! The subcommands, one a file. Each has an `Args` whose `run` takes the [`Context`].

pub(crate) mod check;
pub(crate) mod doctor;
pub(crate) mod events;
pub(crate) mod metrics;
mod missing;
mod origin;
pub(crate) mod schema;
pub(crate) mod simulate;
mod source;
pub(crate) mod status;
pub(crate) mod submit;
pub(crate) mod top;
pub(crate) mod trace;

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
