//! Zeroed memory for outputs, which other processes may be able to map.

use std::fs::File;
use std::io;
use std::num::NonZero;
use std::os::fd::{AsRawFd, OwnedFd};
use std::ptr::NonNull;

use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};

/// It is aligned for any vector type, and lasts as long as any port that leads into it.
#[derive(Debug)]
pub struct Region {
    start: NonNull<u8>,
    length: usize,
    file: Option<File>,
}

// SAFETY: it only hands out a pointer, and whoever uses that says why it may.
unsafe impl Send for Region {}
// SAFETY: as above.
unsafe impl Sync for Region {}

#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct Block([u8; Region::ALIGNMENT]);

impl Region {
    pub const ALIGNMENT: usize = 64;

    pub fn private(length: usize) -> io::Result<Self> {
        let (mut blocks, count) = (Vec::new(), length.div_ceil(Self::ALIGNMENT));
        blocks.try_reserve_exact(count)?;
        blocks.resize(count, Block([0; _]));
        Ok(Self {
            start: NonNull::from(Box::leak(blocks.into_boxed_slice())).cast(),
            length,
            file: None,
        })
    }

    /// Its size is sealed, so that no process can take pages away from under another.
    pub fn shared(length: NonZero<usize>) -> io::Result<Self> {
        let file = File::from(memfd_create(
            c"rtsched-output",
            MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING,
        )?);
        file.set_len(length.get() as u64)?;
        fcntl(
            &file,
            FcntlArg::F_ADD_SEALS(
                SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SEAL,
            ),
        )?;
        let (access, kind) = (
            ProtFlags::PROT_READ | ProtFlags::PROT_WRITE,
            MapFlags::MAP_SHARED | MapFlags::MAP_POPULATE,
        );
        // SAFETY: a new mapping touches no memory that is in use.
        let start = unsafe { mmap(None, length, access, kind, &file, 0) }?.cast();
        Ok(Self { start, length: length.get(), file: Some(file) })
    }

    #[inline]
    pub fn start(&self) -> *mut u8 {
        self.start.as_ptr()
    }

    pub fn length(&self) -> usize {
        self.length
    }

    /// A descriptor for another process, through which it can write only if it `may_write`.
    pub fn open(&self, may_write: bool) -> io::Result<OwnedFd> {
        let file = self.file.as_ref().ok_or(io::ErrorKind::Unsupported)?;
        let path = format!("/proc/self/fd/{}", file.as_raw_fd());
        Ok(if may_write { file.try_clone() } else { File::open(path) }?.into())
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        if self.file.is_some() {
            // SAFETY: it is the mapping that was made, and nothing leads into it any longer.
            let _ = unsafe { munmap(self.start.cast(), self.length) };
        } else {
            let blocks = NonNull::slice_from_raw_parts(
                self.start.cast::<Block>(),
                self.length.div_ceil(Self::ALIGNMENT),
            );
            // SAFETY: it is the box that was made, and nothing leads into it any longer.
            drop(unsafe { Box::from_raw(blocks.as_ptr()) });
        }
    }
}
