//! The file or pipe that a recording goes to. A file is whole MCAP at every moment: it ends in a short
//! ending of its own, which each write moves on.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, FcntlArg, Flock, FlockArg, OFlag, fallocate, fcntl};
use nix::sys::resource::{Resource, getrlimit};
use rtsched_core::Diagnostic;

/// Kept free on the disk, so that a full one can still be told what it has lost.
const RESERVE: u64 = 64 << 10;
/// How long a pipe may be without its reader.
const PATIENCE: Duration = Duration::from_secs(2);
const ELSEWHERE: &str = "name a new file in a directory that this user can write to";

/// Where a recording goes.
pub struct Sink {
    path: PathBuf,
    file: File,
    is_pipe: bool,
    /// Whether we made the file and it is still empty.
    is_unused: bool,
    /// Without the ending.
    length: u64,
    _lock: Option<Flock<File>>,
}

impl Sink {
    /// Changes nothing that is at `path` until the first write. In a directory it makes a new file,
    /// named by the time.
    pub fn open(path: &Path, may_overwrite: bool) -> Result<Self, Diagnostic> {
        let failed = |error: io::Error| {
            let is_unread = error.kind() == ErrorKind::BrokenPipe;
            Diagnostic::new(format!("cannot record to it: {error}")).help(if is_unread {
                "start its reader first"
            } else {
                ELSEWHERE
            })
        };
        let (path, found) = match path.metadata().map(|found| found.file_type()) {
            Ok(found) if found.is_dir() => (name_in(path), None),
            found => (path.into(), found.ok()),
        };
        let is_pipe = found.is_some_and(|found| found.is_fifo() || found.is_char_device());
        let file = match found {
            Some(_) if is_pipe => open_pipe(&path),
            Some(found) if found.is_file() && may_overwrite => {
                File::options().write(true).open(&path)
            }
            Some(found) if found.is_file() => {
                let help = "name a new file or a directory, or pass --overwrite";
                return Err(Diagnostic::new("it exists, and would be overwritten").help(help));
            }
            Some(_) => File::create_new(&path),
            None => Ok(File::create_new(&path)
                .map_err(|error| absence(&path).unwrap_or_else(|| failed(error)))?),
        };
        let file = file.map_err(failed)?;
        let _lock =
            match Flock::lock(file.try_clone().map_err(failed)?, FlockArg::LockExclusiveNonblock) {
                Err((_, Errno::EWOULDBLOCK)) if !is_pipe => {
                    return Err(
                        Diagnostic::new("another recording is being written to it").help(ELSEWHERE)
                    );
                }
                lock => lock.ok(),
            };
        Ok(Self { path, file, is_pipe, is_unused: found.is_none(), length: 0, _lock })
    }

    /// That of the file, which may be in the directory that was given.
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn length(&self) -> u64 {
        self.length
    }

    /// A file with no name, beside this one if that can be.
    pub(crate) fn scratch(&self) -> io::Result<File> {
        let beside = self.path.parent().filter(|_| !self.is_pipe).map(|it| Path::new(".").join(it));
        beside.and_then(|it| tempfile::tempfile_in(it).ok()).map_or_else(tempfile::tempfile, Ok)
    }

    /// Adds all of `bytes` before the `ending`, or nothing. They are at least as long as that.
    pub(crate) fn append(&mut self, bytes: &[u8], ending: &[u8], is_last: bool) -> io::Result<()> {
        let (start, end) = (self.length, self.length + bytes.len() as u64);
        if self.is_pipe {
            self.file.write_all(bytes)?;
        } else {
            if start == 0 {
                self.file.set_len(0)?;
            }
            self.make_room(end + ending.len() as u64 + if is_last { 0 } else { RESERVE })?;
            // One kind of reader starts at the end, and the other stops at the first ending. Until
            // the last of these writes, both find what was there before.
            let (first, rest) = bytes.split_at(ending.len());
            let parts = [(ending, end), (rest, end - rest.len() as u64), (first, start)];
            let written = parts.iter().try_for_each(|&(part, at)| self.file.write_all_at(part, at));
            written.inspect_err(|_| self.end_with(ending))?;
        }
        (self.length, self.is_unused) = (end, false);
        Ok(())
    }

    /// Has a file end with this `ending`, after what is whole. It cannot be helped if that fails too.
    pub(crate) fn end_with(&self, ending: &[u8]) {
        let _ = self.file.write_all_at(ending, self.length);
        let _ = self.file.set_len(self.length + ending.len() as u64);
    }

    /// Puts the last ending in place of the short one, piece by piece.
    pub(crate) fn conclude(&mut self, size: u64, mut ending: impl io::Read) -> io::Result<()> {
        if !self.is_pipe {
            self.make_room(self.length + size)?;
            io::Seek::seek(&mut self.file, io::SeekFrom::Start(self.length))?;
        }
        io::copy(&mut ending, &mut self.file)?;
        self.length += size;
        self.end_with(&[]);
        self.sync()
    }

    pub(crate) fn sync(&self) -> io::Result<()> {
        if self.is_pipe { Ok(()) } else { self.file.sync_data() }
    }

    /// Writing past the process's limit would bring SIGXFSZ, which ends it.
    fn make_room(&self, end: u64) -> io::Result<()> {
        if getrlimit(Resource::RLIMIT_FSIZE).is_ok_and(|(most, _)| end > most) {
            return Err(Errno::EFBIG.into());
        }
        let (flags, length) = (FallocateFlags::FALLOC_FL_KEEP_SIZE, end - self.length);
        match fallocate(&self.file, flags, self.length as _, length as _) {
            Err(error @ (Errno::ENOSPC | Errno::EDQUOT | Errno::EFBIG)) => Err(error.into()),
            // Not every file system can do that.
            _ => Ok(()),
        }
    }
}

impl Drop for Sink {
    fn drop(&mut self) {
        if self.is_unused {
            let _ = fs::remove_file(&self.path);
        }
    }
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

fn open_pipe(path: &Path) -> io::Result<File> {
    let start = Instant::now();
    loop {
        match File::options()
            .write(true)
            .custom_flags((OFlag::O_NONBLOCK | OFlag::O_NOCTTY).bits())
            .open(path)
        {
            Ok(pipe) => return Ok(fcntl(&pipe, FcntlArg::F_SETFL(OFlag::empty())).map(|_| pipe)?),
            Err(error) if error.raw_os_error() != Some(Errno::ENXIO as i32) => return Err(error),
            Err(_) if start.elapsed() < PATIENCE => std::thread::sleep(PATIENCE / 100),
            Err(_) => return Err(io::Error::new(ErrorKind::BrokenPipe, "nobody reads that pipe")),
        }
    }
}

/// The seconds since 1970, or the next that is free: a board with no clock starts at the same time again.
fn name_in(directory: &Path) -> PathBuf {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    let mut names = (now..).map(|second| directory.join(format!("rtsched-{second}.mcap")));
    names.find(|path| path.symlink_metadata().is_err()).unwrap_or_default()
}
