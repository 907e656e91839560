//! The one way in which either program makes a file that the user has named.
//!
//! Such a file replaces no input and no recording, and is closed to other users as the socket is.

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use rtsched_core::Diagnostic;

use crate::inputs::{Inputs, identity, kind_by_content};

/// The socket's. The umask may take more away.
const MODE: u32 = 0o660;
/// How long a pipe may be without its reader.
const PATIENCE: Duration = Duration::from_secs(2);
const ELSEWHERE: &str = "name a new file in a directory that this user can write to";
const MCAP: [u8; 5] = *b"\x89MCAP";

/// What a file is for, which decides what it may replace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// A report or a drawing, which can be made again. It is emptied at once, so that a run that fails
    /// leaves nothing of an earlier one in its place.
    Result,
    /// It cannot be made again, and so an earlier one stays until the new one [begins](OutputFile::clear).
    Recording {
        /// Whether the user has asked that it replace a file, even another recording.
        may_overwrite: bool,
    },
}

/// A file or a pipe that is open for one run's output. A new file that stays empty is removed.
pub struct OutputFile {
    path: PathBuf,
    file: File,
    is_stream: bool,
    is_new: bool,
}

impl OutputFile {
    /// If it is this process's standard output, all else that is printed goes to standard error from now on.
    pub fn create(path: &Path, purpose: Purpose, inputs: &Inputs) -> Result<Self, Diagnostic> {
        let found = path.metadata().ok();
        let is_own = |stream: &dyn AsFd| found.as_ref().is_some_and(|it| is_same(it, stream));
        let (is_stdout, is_stderr) = (is_own(&io::stdout()), is_own(&io::stderr()));
        let is_device = found.as_ref().is_some_and(|it| it.file_type().is_char_device());
        if is_stderr && !is_device && purpose != Purpose::Result {
            let help = "name another file, or send standard error elsewhere";
            return Err(Diagnostic::new("it is standard error too, which has the log").help(help));
        }
        let output = match &found {
            Some(found)
                if !found.is_file() || purpose == Purpose::Result && (is_stdout || is_stderr) =>
            {
                let file =
                    if is_stdout { duplicate(io::stdout()) } else { open_stream(path, is_stderr) };
                Self {
                    path: path.into(),
                    file: file.map_err(failed)?,
                    is_stream: true,
                    is_new: false,
                }
            }
            Some(found) => {
                refuse_to_replace(path, found, purpose, inputs)?;
                Self::take(path, false)?
            }
            None => Self::take(path, true)?,
        };
        if purpose == Purpose::Result {
            output.clear().map_err(failed)?;
        }
        if is_stdout {
            divert_stdout().map_err(failed)?;
        }
        Ok(output)
    }

    fn take(path: &Path, is_new: bool) -> Result<Self, Diagnostic> {
        let file = File::options().write(true).create_new(is_new).mode(MODE).open(path);
        let file = file.map_err(|error| absence(path).unwrap_or_else(|| failed(error)))?;
        // A child that a library forks does not inherit this kind of lock. Not every file system has it.
        let (l_type, l_whence) = (libc::F_WRLCK as _, libc::SEEK_SET as _);
        let whole = libc::flock { l_type, l_whence, l_start: 0, l_len: 0, l_pid: 0 };
        if let Err(Errno::EAGAIN | Errno::EACCES) = fcntl(&file, FcntlArg::F_SETLK(&whole)) {
            return Err(Diagnostic::new("another program is writing it").help(ELSEWHERE));
        }
        Ok(Self { path: path.into(), file, is_stream: false, is_new })
    }

    /// Empties a file, and closes it to other users.
    pub fn clear(&self) -> io::Result<()> {
        if self.is_stream {
            return Ok(());
        }
        // Not every file system has modes, and another user's file keeps those that its owner chose.
        let _ =
            self.file.set_permissions(Permissions::from_mode(self.file.metadata()?.mode() & MODE));
        self.file.set_len(0)
    }

    /// As it was given.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// It is open for writing.
    pub fn file(&self) -> &File {
        &self.file
    }

    /// Whether it can only be added to.
    pub fn is_stream(&self) -> bool {
        self.is_stream
    }

    /// Writes the whole of a result. A file gets all of it or none.
    pub fn save(self, text: &str) -> Result<(), Diagnostic> {
        let written = (&self.file).write_all(text.as_bytes());
        written.inspect_err(|_| _ = self.clear()).map_err(failed)
    }
}

impl Drop for OutputFile {
    fn drop(&mut self) {
        let is_ours =
            self.path.metadata().is_ok_and(|it| it.len() == 0 && is_same(&it, &self.file));
        if self.is_new && is_ours {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// Has all that is printed to standard output go to standard error.
pub fn divert_stdout() -> io::Result<()> {
    Ok(nix::unistd::dup2_stdout(io::stderr())?)
}

/// A descriptor of its own for a standard `stream`.
pub fn duplicate(stream: impl AsFd) -> io::Result<File> {
    stream.as_fd().try_clone_to_owned().map(File::from)
}

fn is_same(file: &Metadata, stream: &dyn AsFd) -> bool {
    duplicate(stream).and_then(|it| it.metadata()).is_ok_and(|it| identity(&it) == identity(file))
}

fn refuse_to_replace(
    path: &Path,
    found: &Metadata,
    purpose: Purpose,
    inputs: &Inputs,
) -> Result<(), Diagnostic> {
    let refuse = |what: &str, help| {
        Err(Diagnostic::new(format!("it {what}, and would be overwritten")).help(help))
    };
    let mut head = [0; MCAP.len()];
    let is_recording =
        File::open(path).and_then(|mut it| it.read_exact(&mut head)).is_ok() && head == MCAP;
    match (inputs.role_of(found).or_else(|| kind_by_content(path, found)), purpose) {
        (Some(input), _) => refuse(&format!("is {input}"), "name another file"),
        (None, Purpose::Result) if is_recording => refuse("is a recording", "name another file"),
        (None, Purpose::Recording { may_overwrite: false }) if found.len() > 0 => {
            refuse("exists", "name a new file or a directory, or pass --overwrite")
        }
        (None, _) => Ok(()),
    }
}

fn failed(error: io::Error) -> Diagnostic {
    let help = match error.kind() {
        ErrorKind::BrokenPipe => "start its reader first",
        ErrorKind::StorageFull => "make room there, or name another file",
        _ => ELSEWHERE,
    };
    Diagnostic::new(format!("cannot write it: {error}")).help(help)
}

/// What is missing, if that is why no file can be made at `path`.
fn absence(path: &Path) -> Option<Diagnostic> {
    let is_absent = |path: &Path| matches!(path.try_exists(), Ok(false));
    if let Ok(target) = path.read_link() {
        let cause = format!("it is a link to {}, which does not exist", target.display());
        return is_absent(path)
            .then(|| Diagnostic::new(cause).help("remove the link, or name its target"));
    }
    let names_directory = path.as_os_str().as_encoded_bytes().ends_with(b"/");
    let directory = if names_directory { path } else { path.parent()? };
    let cause = format!("there is no directory {}", directory.display());
    is_absent(&Path::new(".").join(directory))
        .then(|| Diagnostic::new(cause).help("make it first, or name another"))
}

fn open_stream(path: &Path, is_stderr: bool) -> io::Result<File> {
    if is_stderr {
        return duplicate(io::stderr());
    }
    let (start, flags) = (Instant::now(), OFlag::O_NONBLOCK | OFlag::O_NOCTTY);
    loop {
        match File::options().write(true).custom_flags(flags.bits()).open(path) {
            Ok(pipe) => return Ok(fcntl(&pipe, FcntlArg::F_SETFL(OFlag::empty())).map(|_| pipe)?),
            Err(error) if error.raw_os_error() != Some(Errno::ENXIO as i32) => return Err(error),
            Err(_) if start.elapsed() < PATIENCE => std::thread::sleep(PATIENCE / 100),
            Err(_) => return Err(io::Error::new(ErrorKind::BrokenPipe, "nobody reads that pipe")),
        }
    }
}
