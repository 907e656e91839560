//! The file or pipe that a recording goes to. A file is whole MCAP at every moment: it ends in a short
//! ending of its own, which each write moves on.

use std::fs::File;
use std::io::{self, Seek, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::resource::{Resource, getrlimit};
use rtsched_core::Diagnostic;
use rtsched_host::{Inputs, OutputFile, Purpose};

/// Kept free on the disk, so that a full one can still be told what it has lost.
const RESERVE: u64 = 64 << 10;

/// Where a recording goes.
pub struct Sink {
    output: OutputFile,
    /// Without the `ending`, which follows that.
    length: u64,
    ending: Vec<u8>,
}

impl Sink {
    /// Changes nothing that is at `path` until the first write. In a directory it makes a new file, named by the time.
    pub fn open(path: &Path, may_overwrite: bool, inputs: &Inputs) -> Result<Self, Diagnostic> {
        let path = if path.is_dir() { name_in(path) } else { path.into() };
        let output = OutputFile::create(&path, Purpose::Recording { may_overwrite }, inputs)?;
        Ok(Self { output, length: 0, ending: Vec::new() })
    }

    /// That of the file, which may be in the directory that was given.
    pub fn path(&self) -> &Path {
        self.output.path()
    }

    pub(crate) fn length(&self) -> u64 {
        self.length
    }

    /// A file with no name, beside this one if that can be.
    pub(crate) fn scratch(&self) -> io::Result<File> {
        let beside = self.path().parent().filter(|_| !self.output.is_stream());
        let beside = beside.and_then(|it| tempfile::tempfile_in(Path::new(".").join(it)).ok());
        beside.map_or_else(tempfile::tempfile, Ok)
    }

    /// Adds all of `bytes` and has a new `ending` follow them, or changes nothing. They are at least as
    /// long as that.
    pub(crate) fn append(
        &mut self,
        bytes: &[u8],
        ending: Vec<u8>,
        is_last: bool,
    ) -> io::Result<()> {
        let (mut file, start, end) =
            (self.output.file(), self.length, self.length + bytes.len() as u64);
        if self.output.is_stream() {
            file.write_all(bytes)?;
        } else {
            if start == 0 {
                self.output.clear()?;
            }
            self.make_room(end + ending.len() as u64 + if is_last { 0 } else { RESERVE })?;
            // One kind of reader starts at the end, and the other stops at the first ending. Until
            // the last of these writes, both find what was there before.
            let (first, rest) = bytes.split_at(ending.len());
            let parts = [(&ending[..], end), (rest, end - rest.len() as u64), (first, start)];
            let written = parts.iter().try_for_each(|&(part, at)| file.write_all_at(part, at));
            written.inspect_err(|_| self.restore_ending())?;
        }
        (self.length, self.ending) = (end, ending);
        Ok(())
    }

    /// It cannot be helped if this fails too.
    fn restore_ending(&self) {
        if !self.output.is_stream() {
            let _ = self.output.file().write_all_at(&self.ending, self.length);
            let _ = self.output.file().set_len(self.length + self.ending.len() as u64);
        }
    }

    /// Puts the last ending in place of the short one, piece by piece, or changes nothing.
    pub(crate) fn conclude(&mut self, size: u64, mut ending: impl io::Read) -> io::Result<()> {
        let mut file = self.output.file();
        if !self.output.is_stream() {
            self.make_room(self.length + size)?;
            file.seek(io::SeekFrom::Start(self.length))?;
        }
        io::copy(&mut ending, &mut file).inspect_err(|_| self.restore_ending())?;
        (self.length, self.ending) = (self.length + size, Vec::new());
        // That gives back the reserve.
        self.restore_ending();
        Ok(())
    }

    pub(crate) fn sync(&self) -> io::Result<()> {
        if self.output.is_stream() { Ok(()) } else { self.output.file().sync_data() }
    }

    /// Writing past the process's limit would bring SIGXFSZ, which ends it.
    fn make_room(&self, end: u64) -> io::Result<()> {
        if getrlimit(Resource::RLIMIT_FSIZE).is_ok_and(|(most, _)| end > most) {
            return Err(Errno::EFBIG.into());
        }
        let (flags, length) = (FallocateFlags::FALLOC_FL_KEEP_SIZE, end - self.length);
        match fallocate(self.output.file(), flags, self.length as _, length as _) {
            Err(error @ (Errno::ENOSPC | Errno::EDQUOT | Errno::EFBIG)) => Err(error.into()),
            // Not every file system can do that.
            _ => Ok(()),
        }
    }
}

/// The seconds since 1970, or the next that is free: a board with no clock starts at the same time again.
fn name_in(directory: &Path) -> PathBuf {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    let mut names = (now..).map(|second| directory.join(format!("rtsched-{second}.mcap")));
    names.find(|path| path.symlink_metadata().is_err()).unwrap_or_default()
}
