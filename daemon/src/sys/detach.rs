//! Moving loaded libraries off their files.
//!
//! `cp` writes into the file that is there, and a library that is mapped from it then loses its code and
//! its data. A library that was loaded from a copy would lose its `$ORIGIN`, and the path by which a
//! debugger finds its symbols. So each is loaded from its file, and its pages are then swapped for copies.

use std::fs::File;
use std::io::{self, Seek, Write};
use std::num::NonZero;
use std::ops::Range;
use std::ptr::NonNull;

use libc::dl_phdr_info;
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::mman::{MapFlags, ProtFlags, mmap, mprotect};
use nix::sys::resource::{Resource, getrlimit};
use nix::unistd::{Pid, SysconfVar, sysconf};
use rtsched_core::Nanos;

use super::loader::{self, Header, Mark};
use super::{process, thread};

/// For threads that a library has started as it was loaded, such as a solver's pool, to fall asleep.
const PATIENCE: Nanos = Nanos::secs(1);

/// What there was before a library was loaded.
pub struct Before {
    objects: Mark,
    threads: Vec<Pid>,
}

impl Before {
    pub fn note() -> Self {
        Self { objects: Mark::new(), threads: thread::of_process("self").unwrap_or_default() }
    }

    /// Detaches all that has been loaded since. No code of it may be running, but on threads that it started.
    pub fn detach(self) -> io::Result<()> {
        let objects = Vec::from_iter(self.objects.later());
        if objects.is_empty() {
            return Ok(());
        }
        let mut started = thread::of_process("self")?;
        started.retain(|id| !self.threads.contains(id));
        let all_sleep = || started.iter().copied().all(process::is_asleep);
        // What one of those wrote between the copy and the swap would be lost.
        thread::wait_for(PATIENCE, all_sleep);
        if !all_sleep() {
            return Err(io::Error::other("it has started a thread that does not sleep"));
        }
        objects.iter().try_for_each(detach)
    }
}

/// An anonymous mapping cannot be made executable under the service's sandbox, and one of a memfd can.
fn detach(object: &dl_phdr_info) -> io::Result<()> {
    let page = sysconf(SysconfVar::PAGE_SIZE)?.unwrap_or(1) as usize;
    let span = |header: &Header, size| {
        let start = object.dlpi_addr.wrapping_add(header.p_vaddr) as usize;
        start / page * page..start + size as usize
    };
    let mut copies = File::from(memfd_create(c"rtsched-library", MFdFlags::MFD_CLOEXEC)?);
    for segment in loader::headers(object).iter().filter(loader::is_readable_segment) {
        let Range { start, end } = span(segment, segment.p_filesz);
        let Some(length) = NonZero::new(end.next_multiple_of(page) - start) else { continue };
        let offset = copies.stream_position()?;
        // Writing past that limit would end the process.
        if offset + length.get() as u64 > getrlimit(Resource::RLIMIT_FSIZE)?.0 {
            return Err(io::Error::other("it is larger than `ulimit -f` allows"));
        }
        let mut access = ProtFlags::PROT_READ;
        access.set(ProtFlags::PROT_WRITE, segment.p_flags & libc::PF_W != 0);
        access.set(ProtFlags::PROT_EXEC, segment.p_flags & libc::PF_X != 0);
        let kind = MapFlags::MAP_PRIVATE | MapFlags::MAP_FIXED;
        // SAFETY: those pages are mapped, and in one step they give way to others with the same bytes.
        unsafe {
            copies.write_all(std::slice::from_raw_parts(start as *const u8, length.get()))?;
            mmap(NonZero::new(start), length, access, kind, &copies, offset as _)?;
        }
    }
    for relocated in loader::headers(object).iter().filter(|it| it.p_type == libc::PT_GNU_RELRO) {
        let Range { start, end } = span(relocated, relocated.p_memsz);
        let Some(first) = NonNull::new(start as *mut _) else { continue };
        // SAFETY: the loader had made the same pages read-only.
        unsafe { mprotect(first, end / page * page - start, ProtFlags::PROT_READ) }?;
    }
    Ok(())
}
