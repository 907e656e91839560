//! Keeping page faults and the page allocator away from the real-time threads.

use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::net::UnixStream;

use nix::errno::Errno;
use nix::sys::mman::{MlockAllFlags, mlockall};

/// Has the C library keep one heap for all threads, and never give any of it back. Then what a start
/// hook has warmed serves its steps, and no thread has an arena of 64 MiB to be locked. Call before
/// the first thread starts.
pub fn keep_one_heap() {
    #[cfg(target_env = "gnu")]
    for (option, value) in [
        (libc::M_ARENA_MAX, 1),
        (libc::M_MMAP_MAX, 0),
        (libc::M_TRIM_THRESHOLD, -1),
        (libc::M_TOP_PAD, 0),
    ] {
        // SAFETY: `mallopt` takes two integers and has no precondition.
        unsafe { libc::mallopt(option, value) };
    }
}

/// Blocks of the C library's heap that are held back from start hooks, and are free once this is dropped.
#[derive(Default)]
pub struct SpareHeap {
    blocks: Vec<*mut libc::c_void>,
    /// What was free when the last was taken.
    free: usize,
}

impl SpareHeap {
    /// Holds as much as has been freed since the last call, so that the next hook cannot have it.
    pub fn hold_what_was_freed(&mut self) {
        const NOISE: usize = 64 << 10;
        match free_heap().saturating_sub(self.free) {
            ..NOISE => {}
            // The hook has also filled small gaps that were free before.
            freed => self.hold(freed + NOISE),
        }
    }

    pub fn hold(&mut self, size: usize) {
        // SAFETY: `malloc` has no precondition. If it fails, nothing is held.
        self.blocks.push(unsafe { libc::malloc(size) });
        self.free = free_heap();
    }
}

impl Drop for SpareHeap {
    fn drop(&mut self) {
        // SAFETY: each is null, or came from `malloc`.
        self.blocks.iter().for_each(|&block| unsafe { libc::free(block) });
    }
}

fn free_heap() -> usize {
    #[cfg(target_env = "gnu")]
    // SAFETY: it has no precondition.
    return unsafe { libc::mallinfo2() }.fordblks;
    #[cfg(not(target_env = "gnu"))]
    0
}

/// Has the C library set up what the calling thread's first `malloc` would.
pub fn warm_malloc() {
    // SAFETY: it frees what it was given.
    unsafe { libc::free(std::hint::black_box(libc::malloc(1))) }
}

/// The bytes that the kernel says can be had without swapping.
pub fn available() -> Option<usize> {
    let text = std::fs::read_to_string("/proc/meminfo").ok()?;
    let line = text.lines().find_map(|line| line.strip_prefix("MemAvailable:"))?;
    Some(line.split_whitespace().next()?.parse::<usize>().ok()?.saturating_mul(1 << 10))
}

/// What is mapped and can be touched, which leaves out the guards of stacks.
pub fn mappings() -> io::Result<Vec<Range<usize>>> {
    let range = |line: &str| {
        let (span, rest) = line.split_once(' ').filter(|(_, rest)| !rest.starts_with("---"))?;
        let (start, end) = span.split_once('-').filter(|_| !rest.contains(" [v"))?;
        Some(usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?)
    };
    Ok(String::from_utf8_lossy(&std::fs::read("/proc/self/maps")?)
        .lines()
        .filter_map(range)
        .collect())
}

/// Locks all that is mapped, and all that will be.
pub fn lock_all() -> nix::Result<()> {
    mlockall(MlockAllFlags::MCL_CURRENT | MlockAllFlags::MCL_FUTURE)
}

/// For a process with a limit, against which `mlockall` would count the guards too.
pub fn lock(mappings: &[Range<usize>]) -> nix::Result<()> {
    mappings.iter().try_for_each(|range| {
        // SAFETY: locking changes no memory.
        match Errno::result(unsafe { libc::mlock(range.start as *const _, range.len()) }) {
            // It has been unmapped since, or reaches past the end of its file.
            Ok(_) | Err(Errno::ENOMEM) => Ok(()),
            Err(error) => Err(error),
        }
    })
}

/// Has the calling thread's CPU take a few pages and free them. Call once all memory is locked.
///
/// From 6.7 on, Linux doubles the batch with which it refills a CPU's free pages, up to some 2,000,
/// for as long as none is freed. Locking memory leads to that, and the next refill would fall to
/// the first `command` that sends a page over its socket.
pub fn prime_free_pages() -> io::Result<()> {
    let (mut sender, _receiver) = UnixStream::pair()?;
    sender.set_nonblocking(true)?;
    (0..8).try_for_each(|_| sender.write_all(&[0; 4096]))
}
