//! Descriptors that pass between the daemon and a host: shared memory one way, and a trigger the other.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Write};
use std::num::NonZero;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::ptr::NonNull;

use nix::errno::Errno;
use nix::sys::mman::{MapFlags, ProtFlags, mmap};
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};
use nix::sys::stat::fstat;

use crate::mailbox::{Edge, Mailbox};
use crate::wire::ShareHeader;

/// It is never unmapped.
pub(super) type Mapping = NonNull<[u8]>;

/// Maps the mailbox, and the buffers of those `edges` that are not in it. Only the last edge's can be
/// written.
pub(super) fn map(
    socket: &UnixStream,
    edges: &[Edge],
) -> io::Result<(&'static Mailbox, Vec<Option<Mapping>>)> {
    let memory = map_one(socket, true)?;
    if memory.len() < Mailbox::length(edges) {
        return Err(ErrorKind::InvalidData.into());
    }
    // SAFETY: it is long enough, and stays.
    let mailbox = Box::leak(Box::new(unsafe { Mailbox::new(memory.cast(), edges) }));
    let of_edge = |(index, edge): (usize, &Edge)| {
        edge.is_mapped.then(|| map_one(socket, index + 1 == edges.len())).transpose()
    };
    Ok((mailbox, edges.iter().enumerate().map(of_edge).collect::<Result<_, _>>()?))
}

fn map_one(mut socket: &UnixStream, may_write: bool) -> io::Result<Mapping> {
    let mut header = [0; ShareHeader::SIZE];
    let file = receive(socket, &mut header)?.ok_or(ErrorKind::UnexpectedEof)?;
    let length = ShareHeader::from_bytes(&header).length as usize;
    let size = NonZero::new(length).ok_or(ErrorKind::InvalidData)?;
    let access = if may_write { ProtFlags::PROT_WRITE } else { ProtFlags::empty() };
    let kind = MapFlags::MAP_SHARED | MapFlags::MAP_POPULATE;
    // SAFETY: a new mapping touches no memory that is in use.
    let start = unsafe { mmap(None, size, access | ProtFlags::PROT_READ, kind, file, 0) }?;
    socket.write_all(&[0])?;
    Ok(NonNull::slice_from_raw_parts(start.cast(), length))
}

/// Reads one message, and returns the descriptor that came with it.
pub fn receive(socket: &UnixStream, bytes: &mut [u8]) -> io::Result<Option<OwnedFd>> {
    let mut control = nix::cmsg_space!(RawFd);
    loop {
        let (mut parts, flags) = ([IoSliceMut::new(bytes)], MsgFlags::MSG_CMSG_CLOEXEC);
        let message = match recvmsg::<()>(socket.as_raw_fd(), &mut parts, Some(&mut control), flags)
        {
            Err(Errno::EINTR) => continue,
            message => message?,
        };
        let file = message.cmsgs()?.find_map(|control| match control {
            ControlMessageOwned::ScmRights(files) => files.first().copied(),
            _ => None,
        });
        // SAFETY: the kernel has just made that descriptor, so nothing else owns it.
        let file = file.map(|file| unsafe { OwnedFd::from_raw_fd(file) });
        return if message.bytes == 0 { Err(ErrorKind::UnexpectedEof.into()) } else { Ok(file) };
    }
}

/// Writes one message, with any `file`.
pub fn send(socket: &UnixStream, bytes: &[u8], file: Option<BorrowedFd>) -> io::Result<()> {
    let file = file.map(|file| [file.as_raw_fd()]);
    let rights = file.as_ref().map(|file| ControlMessage::ScmRights(file));
    let (parts, flags) = ([IoSlice::new(bytes)], MsgFlags::MSG_NOSIGNAL);
    Ok(sendmsg::<()>(socket.as_raw_fd(), &parts, rights.as_slice(), flags, None).map(drop)?)
}

/// The descriptor that a start hook has named, which the library may close or replace at any time.
pub(super) struct Trigger {
    fd: Option<BorrowedFd<'static>>,
    /// The device and inode of the file that the daemon has.
    sent: Option<(u64, u64)>,
}

impl Trigger {
    pub fn new(fd: Option<RawFd>) -> Self {
        // SAFETY: it is only asked after and passed on, which at worst fails.
        let fd = fd.filter(|&fd| fd >= 0).map(|fd| unsafe { BorrowedFd::borrow_raw(fd) });
        Self { fd, sent: None }
    }

    pub fn exists(&self) -> bool {
        self.fd.is_some()
    }

    pub fn has_changed(&self) -> bool {
        self.identity() != self.sent
    }

    /// Sends a byte, and with it the descriptor if that is open.
    pub fn send(&mut self, socket: &UnixStream) -> io::Result<()> {
        self.sent = self.identity();
        send(socket, &[0], self.sent.and(self.fd))
    }

    fn identity(&self) -> Option<(u64, u64)> {
        fstat(self.fd?).ok().map(|file| (file.st_dev, file.st_ino))
    }
}
