//! Why a command could not give an answer, and the exit status that says so.

use std::io::{self, ErrorKind};

use rtsched_core::Diagnostic;
use rtsched_protocol::{ErrorCode, Failure, SOCKET_VARIABLE};
use serde_json::{Value, json};

use crate::ClientError;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// The exit status of an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Status {
    /// Whoever read our output has had enough, which is nobody's fault.
    PipeClosed = 0,
    No = 1,
    BadInput = 2,
    Unavailable = 3,
}

#[derive(Debug)]
pub(crate) struct Error {
    pub status: Status,
    /// What `--json` calls it.
    code: Value,
    pub file: Option<String>,
    pub diagnostic: Box<Diagnostic>,
}

impl Error {
    fn new(status: Status, diagnostic: Diagnostic) -> Self {
        let code = json!(if status == Status::Unavailable { "unavailable" } else { "bad-input" });
        Self { status, code, file: None, diagnostic: diagnostic.into() }
    }

    /// Bad usage or input.
    pub fn usage(diagnostic: Diagnostic) -> Self {
        Self::new(Status::BadInput, diagnostic)
    }

    /// Bad input in `file`.
    pub fn in_file(file: String, diagnostic: Diagnostic) -> Self {
        Self { file: Some(file), ..Self::usage(diagnostic) }
    }

    /// The daemon cannot be reached, or the host refuses what is needed.
    pub fn unavailable(diagnostic: Diagnostic) -> Self {
        Self::new(Status::Unavailable, diagnostic)
    }

    /// The same, with the status for an answer that is no.
    pub fn into_no(self) -> Self {
        Self { status: Status::No, ..self }
    }

    /// Standard output could not be written.
    pub fn output(error: &io::Error) -> Self {
        let closed = error.kind() == ErrorKind::BrokenPipe;
        let status = if closed { Status::PipeClosed } else { Status::Unavailable };
        Self::new(status, Diagnostic::new(format!("cannot write the result: {error}")))
    }

    /// What `--json` prints.
    pub fn to_json(&self) -> Value {
        let Diagnostic { line, message, help, .. } = &*self.diagnostic;
        json!({"error": {
            "code": self.code, "message": message, "file": self.file, "line": line, "help": help,
        }})
    }
}

impl From<ClientError> for Error {
    fn from(error: ClientError) -> Self {
        let help = match &error {
            ClientError::Refused(failure) => return failure.into(),
            ClientError::Connect { source, .. } if source.kind() == ErrorKind::PermissionDenied => {
                "join the socket's group (rtsched, for the service), then log in again".into()
            }
            ClientError::Connect { .. } => {
                format!("start rtschedd, or name its socket with --socket or ${SOCKET_VARIABLE}")
            }
            ClientError::Silent => {
                "it may be stopped or starved, and an alarm that it has accepted still runs; see its log".into()
            }
            ClientError::Closed | ClientError::Io(_) => "it may have stopped; see its log".into(),
            ClientError::Garbled(_) => "check that the socket is rtschedd's".into(),
        };
        Self::unavailable(Diagnostic::new(error.to_string()).help(help))
    }
}

impl From<&Failure> for Error {
    fn from(failure: &Failure) -> Self {
        let status = match failure.code {
            ErrorCode::NoMiss | ErrorCode::OutOfLimits => Status::No,
            ErrorCode::BadRequest
            | ErrorCode::UnknownAlarm
            | ErrorCode::LineTooLong
            | ErrorCode::UnknownSignal
            | ErrorCode::BadValue => Status::BadInput,
            _ => Status::Unavailable,
        };
        Self { code: json!(failure.code), ..Self::new(status, Diagnostic::new(&failure.message)) }
    }
}
