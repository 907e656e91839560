//! Receiving a command's steps, into memory that was set aside or mapped at start.

use std::io::{self, BufReader, ErrorKind, IoSliceMut, Read, Write};
use std::num::NonZero;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::{ptr, slice};

use nix::errno::Errno;
use nix::sys::mman::{MapFlags, ProtFlags, mmap};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};

use crate::edge::ALIGNMENT;
use crate::step::Message;
use crate::wire::{Hello, InputHeader, Ready, ShareHeader, StepHeader};
use crate::{Step, abi};

/// A larger input or output is in shared memory, if the daemon has that.
pub(crate) const SHARED_ABOVE: usize = 2 << 10;

/// Where one input, or the output, lies.
enum Place {
    /// Room for it at any alignment.
    Own(Vec<u8>),
    /// The start and length of a producer's buffers, which are never unmapped.
    Shared(*mut u8, usize),
}

struct Edge {
    place: Place,
    /// 0 for an input that was not declared.
    size: usize,
}

pub(crate) struct Inbox<'a> {
    reader: BufReader<&'a UnixStream>,
    edges: Vec<Edge>,
    output: Edge,
    inputs: Vec<abi::Input>,
    payload: [u8; abi::MAX_PAYLOAD],
}

impl<'a> Inbox<'a> {
    pub(crate) fn new(reader: BufReader<&'a UnixStream>, hello: &Hello, ready: &Ready) -> Self {
        let edge = |size| match ready.shared_above.is_some_and(|limit| size > limit) {
            true => Edge { place: Place::Shared(ptr::null_mut(), 0), size },
            false => Edge { place: Place::Own(vec![0; size + ALIGNMENT]), size },
        };
        let size = |name| ready.inputs.get(name).copied().unwrap_or(0);
        Self {
            reader,
            edges: hello.inputs.iter().map(size).map(edge).collect(),
            output: edge(ready.output),
            inputs: vec![
                abi::Input { data: ptr::null(), size: 0, job: -1, stale: 0 };
                hello.inputs.len()
            ],
            payload: [0; abi::MAX_PAYLOAD],
        }
    }

    /// Maps the buffers of every large input, and then those of a large output.
    pub(crate) fn map_shares(&mut self) -> io::Result<()> {
        let socket = *self.reader.get_ref();
        self.edges.iter_mut().try_for_each(|edge| edge.map(socket, ProtFlags::PROT_READ))?;
        self.output.map(socket, ProtFlags::PROT_READ | ProtFlags::PROT_WRITE)
    }

    /// Also returns the output, and whether that must be sent.
    pub(crate) fn next_step<'s>(
        &'s mut self,
        tell: &'s dyn Fn(Message),
    ) -> io::Result<(Step<'s>, &'s mut [u8], bool)> {
        let header = StepHeader::from_bytes(&read_array(&mut self.reader)?);
        let mut frame = self.reader.by_ref().take(header.rest_size.into());
        for (input, edge) in self.inputs.iter_mut().zip(&mut self.edges) {
            *input = edge.read_input(&mut frame)?;
        }
        let output = self.output.locate(&mut frame)?;
        // SAFETY: it has that many bytes, and the daemon leaves them to us until the step is done.
        let output = unsafe { slice::from_raw_parts_mut(output, self.output.size) };
        let payload = self.payload.get_mut(..header.payload_size as usize);
        let payload = payload.ok_or(ErrorKind::InvalidData)?;
        frame.read_exact(payload)?;
        if frame.limit() > 0 {
            frame.read_exact(output)?;
        }
        let StepHeader { job, release_ns, deadline_ns, epoch_ns, .. } = header;
        let step =
            Step { job, release_ns, deadline_ns, epoch_ns, inputs: &self.inputs, payload, tell };
        Ok((step, output, matches!(self.output.place, Place::Own(_))))
    }
}

impl Edge {
    fn map(&mut self, mut socket: &UnixStream, access: ProtFlags) -> io::Result<()> {
        let Place::Shared(..) = self.place else { return Ok(()) };
        let (ShareHeader { length, kept_at }, file) = receive_share(socket)?;
        let length = NonZero::new(length as usize).ok_or(ErrorKind::InvalidData)?;
        // SAFETY: a new mapping touches no memory that is in use.
        let start = unsafe {
            mmap(None, length, access, MapFlags::MAP_SHARED | MapFlags::MAP_POPULATE, file, 0)
        }?;
        self.place = Place::Shared(start.as_ptr().cast(), length.get());
        if let Ok(offset) = kept_at.try_into() {
            // SAFETY: those bytes are our output, which an earlier process may have written.
            unsafe { self.at(offset)?.write_bytes(0, self.size) };
        }
        socket.write_all(&[0])
    }

    /// Where its data lies in this step. For shared memory, that is read from the frame.
    fn locate(&mut self, frame: &mut impl Read) -> io::Result<*mut u8> {
        match &mut self.place {
            Place::Own(buffer) => {
                Ok(buffer.as_mut_ptr().wrapping_add(buffer.as_ptr().align_offset(ALIGNMENT)))
            }
            Place::Shared(..) => self.at(u64::from_le_bytes(read_array(frame)?) as usize),
        }
    }

    fn at(&self, offset: usize) -> io::Result<*mut u8> {
        match self.place {
            Place::Shared(start, length) if offset.saturating_add(self.size) <= length => {
                Ok(start.wrapping_add(offset))
            }
            _ => Err(ErrorKind::InvalidData.into()),
        }
    }

    /// One that was not declared is passed over.
    fn read_input(&mut self, frame: &mut impl Read) -> io::Result<abi::Input> {
        let InputHeader { job, stale, size } = InputHeader::from_bytes(&read_array(frame)?);
        let data = self.locate(frame)?;
        if let Place::Own(_) = self.place {
            let unwanted = (size as usize).checked_sub(self.size).ok_or(ErrorKind::InvalidData)?;
            // SAFETY: that lies in its buffer, to which there is no other reference.
            frame.read_exact(unsafe { slice::from_raw_parts_mut(data, self.size) })?;
            if unwanted > 0 {
                io::copy(&mut frame.take(unwanted as u64), &mut io::sink())?;
            }
        }
        Ok(abi::Input { data: data.cast(), size: self.size, job, stale })
    }
}

fn receive_share(socket: &UnixStream) -> io::Result<(ShareHeader, OwnedFd)> {
    let (mut header, mut control) = ([0; ShareHeader::SIZE], nix::cmsg_space!(RawFd));
    let file = loop {
        let (mut parts, flags) = ([IoSliceMut::new(&mut header)], MsgFlags::MSG_CMSG_CLOEXEC);
        match recvmsg::<()>(socket.as_raw_fd(), &mut parts, Some(&mut control), flags) {
            Err(Errno::EINTR) => {}
            message => {
                break message?.cmsgs()?.find_map(|control| match control {
                    ControlMessageOwned::ScmRights(files) => files.first().copied(),
                    _ => None,
                });
            }
        }
    };
    // SAFETY: the kernel has just made that descriptor, so nothing else owns it.
    let file = unsafe { OwnedFd::from_raw_fd(file.ok_or(ErrorKind::UnexpectedEof)?) };
    Ok((ShareHeader::from_bytes(&header), file))
}

fn read_array<const N: usize>(reader: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    reader.read_exact(&mut bytes)?;
    Ok(bytes)
}
