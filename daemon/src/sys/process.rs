//! This process's descriptors and settings, and its hold on other processes.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::Pid;

/// Moves standard input to descriptor `to`, and leaves `/dev/null` in its place.
pub fn move_stdin(to: i32) -> io::Result<()> {
    // SAFETY: called just before `exec`, when nothing in this process owns descriptor `to`.
    Errno::result(unsafe { libc::dup2(io::stdin().as_raw_fd(), to) })?;
    Ok(nix::unistd::dup2_stdin(std::fs::File::open("/dev/null")?)?)
}

/// Has `strtod` and `printf` use a decimal point again, and says whether they had a locale's ways.
pub fn reset_numeric_locale() -> bool {
    // SAFETY: the name that the first call returns is read before the second.
    unsafe {
        let name = libc::setlocale(libc::LC_NUMERIC, std::ptr::null());
        let has_changed = !name.is_null() && std::ffi::CStr::from_ptr(name) != c"C";
        has_changed && !libc::setlocale(libc::LC_NUMERIC, c"C".as_ptr()).is_null()
    }
}

/// A descriptor that is readable once `process` has ended.
pub fn watch_end(process: Pid) -> nix::Result<OwnedFd> {
    // SAFETY: the call takes integers, and its result is a new descriptor.
    unsafe {
        let fd = Errno::result(libc::syscall(libc::SYS_pidfd_open, process.as_raw(), 0))?;
        Ok(OwnedFd::from_raw_fd(fd as i32))
    }
}

/// A line of what `/proc` says of a process or thread.
pub fn status_field(id: Pid, key: &str) -> Option<String> {
    let status = std::fs::read(format!("/proc/{id}/status")).ok()?;
    let value = |line: &str| Some(line.strip_prefix(key)?.strip_prefix(':')?.trim().into());
    String::from_utf8_lossy(&status).lines().find_map(value)
}

/// Whether a process's main thread, or a thread, waits for something or has ended.
pub fn is_asleep(id: Pid) -> bool {
    status_field(id, "State").is_none_or(|state| state.starts_with('S'))
}

/// Whether a debugger has attached to it.
pub fn is_traced(process: Pid) -> bool {
    status_field(process, "TracerPid").is_some_and(|tracer| tracer != "0")
}

/// Those of the main thread of `process`, so far.
pub fn page_faults(process: Pid) -> Option<u64> {
    let stat = std::fs::read(format!("/proc/{process}/task/{process}/stat")).ok()?;
    let stat = String::from_utf8_lossy(&stat);
    let after_name: Vec<_> = stat.rsplit_once(") ")?.1.split(' ').collect();
    [7, 9].into_iter().map(|field| after_name.get(field)?.parse::<u64>().ok()).sum()
}

/// Raises the limit on descriptors as far as it goes, and makes the table large enough for them.
///
/// Call before the first thread starts: once threads share the table, whoever makes it grow waits
/// for an RCU grace period, which takes milliseconds.
pub fn reserve_descriptors() -> io::Result<()> {
    /// As many as the service may have. They take 128 KiB of the kernel's memory.
    const RESERVED: libc::rlim_t = 16_384;
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
    let last = most.min(RESERVED).saturating_sub(1) as i32;
    Ok(nix::unistd::close(fcntl(io::stderr(), FcntlArg::F_DUPFD_CLOEXEC(last))?)?)
}

/// Gives the calling thread a descriptor table of its own, with only the standard three in it.
///
/// # Safety
///
/// From then on, no descriptor may pass between this thread and another.
pub unsafe fn unshare_descriptors() -> nix::Result<()> {
    // SAFETY: only the new table's copies are closed, and the caller vouches that none is used.
    let result =
        unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_UNSHARE) };
    Errno::result(result).map(drop)
}

/// Gives up any protection from the OOM killer that this process inherited.
pub fn drop_oom_protection() -> io::Result<()> {
    const FILE: &str = "/proc/self/oom_score_adj";
    if std::fs::read_to_string(FILE)?.starts_with('-') {
        std::fs::write(FILE, "0")?;
    }
    Ok(())
}
