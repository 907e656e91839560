//! The listening sockets' files: taking each path, and giving it back.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{Flock, FlockArg};
use nix::sys::signal::kill;
use nix::sys::socket::sockopt::PeerCredentials;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, UnixAddr, connect, getsockopt, socket};
use nix::sys::stat::{Mode, umask};
use nix::unistd::{Pid, geteuid};
use rtsched_core::Nanos;

use super::paths;
use crate::cli::Options;
use crate::error::Error;
use crate::rt::server::Listeners;

pub struct Sockets {
    main: Socket,
    for_monitors: Option<Socket>,
}

impl Sockets {
    pub fn bind(options: &Options) -> Result<Self, Error> {
        let main =
            Socket::bind(&options.socket, "choose another path with --socket or RTSCHED_SOCKET")?;
        // An empty variable counts as unset.
        let path = options.watch_socket.as_deref().filter(|path| !path.is_empty()).map(Path::new);
        if path.is_some_and(|path| paths::is_same_file(path, &options.socket)) {
            return Err(Error::input(
                "--watch-socket is the same as --socket",
                "give each a path of its own",
            ));
        }
        let for_monitors =
            path.map(|path| Socket::bind(path, "choose another path with --watch-socket"));
        Ok(Self { main, for_monitors: for_monitors.transpose()? })
    }

    pub fn listeners(&self) -> io::Result<Listeners> {
        let for_monitors =
            self.for_monitors.as_ref().map(|it| it.listener.try_clone()).transpose()?;
        Ok(Listeners { main: self.main.listener.try_clone()?, for_monitors })
    }
}

/// Removes its file when dropped, if the file is still its own.
struct Socket {
    listener: UnixListener,
    path: PathBuf,
    identity: (u64, u64),
}

impl Socket {
    fn bind(path: &Path, help: &str) -> Result<Self, Error> {
        let failed = |error: io::Error| {
            Error::host(format_args!("cannot listen on {}: {error}", path.display()), help)
        };
        let directory = paths::directory_of(path);
        fs::create_dir_all(directory).map_err(failed)?;
        let _turn = take_turn(directory);
        match fs::symlink_metadata(path) {
            Ok(existing) => {
                clear(path, &existing, help).and_then(|()| fs::remove_file(path).map_err(failed))?
            }
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => return Err(failed(error)),
        }
        // The mode is 0660 from the first moment. No other thread makes files this early.
        let mask = umask(Mode::from_bits_truncate(0o117));
        let listener = UnixListener::bind(path);
        umask(mask);
        let listener = listener.map_err(failed)?;
        listener.set_nonblocking(true).map_err(failed)?;
        let path = std::path::absolute(path).map_err(failed)?;
        Ok(Self { listener, identity: identity(&path).map_err(failed)?, path })
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if identity(&self.path).is_ok_and(|identity| identity == self.identity) {
            // A socket that stays behind is cleared by the next start.
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn identity(path: &Path) -> io::Result<(u64, u64)> {
    fs::symlink_metadata(path).map(|file| (file.dev(), file.ino()))
}

/// Keeps two daemons that start together from both finding the socket dead. A directory that
/// cannot be locked, or that someone else keeps locked, is no reason not to start.
fn take_turn(directory: &Path) -> Option<Flock<File>> {
    let mut lock = None;
    crate::sys::thread::wait_for(Nanos::millis(200), || {
        let Ok(file) = File::open(directory) else { return true };
        lock = Flock::lock(file, FlockArg::LockExclusiveNonblock).ok();
        lock.is_some()
    });
    lock
}

/// Allows the removal of `existing` only if it is this user's socket and nobody listens on it.
fn clear(path: &Path, existing: &fs::Metadata, help: &str) -> Result<(), Error> {
    let refuse = |what| Err(Error::host(format_args!("{} {what}", path.display()), help));
    if !existing.file_type().is_socket() {
        return refuse("exists and is not a socket");
    }
    // Not blocking, since a frozen daemon's backlog may be full.
    let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
    let answer = socket(AddressFamily::Unix, SockType::Stream, flags, None)
        .and_then(|probe| knock(&probe, path));
    match answer {
        Err(Errno::ECONNREFUSED) if existing.uid() == geteuid().as_raw() => Ok(()),
        Err(Errno::ECONNREFUSED | Errno::EACCES) => refuse("is another user's socket"),
        _ => refuse("is in use: another daemon is listening on it"),
    }
}

/// A child that a library forked keeps the socket open after its daemon has gone, and never answers.
fn knock(probe: &OwnedFd, path: &Path) -> nix::Result<()> {
    connect(probe.as_raw_fd(), &UnixAddr::new(path)?)?;
    match getsockopt(probe, PeerCredentials)?.pid() {
        daemon @ 1.. if kill(Pid::from_raw(daemon), None) == Err(Errno::ESRCH) => {
            Err(Errno::ECONNREFUSED)
        }
        _ => Ok(()),
    }
}
