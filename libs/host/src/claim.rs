//! How a daemon shows that it has a core, and how others find out.
//!
//! A claim is a read lock on one byte of the core's directory in sysfs, whose offset is the id of a
//! SCHED_FIFO thread of the same process. Nobody can keep such a lock from being taken, and a child
//! does not inherit it. `/proc/locks` shows it, with its true owner, to every user. Anyone can take
//! one, but only those with the right to SCHED_FIFO can have the thread.

use std::fs::{self, File};
use std::io;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::unistd::Pid;

use crate::tree::Tree;

/// The policy of the thread that a claim names.
const POLICY: i32 = libc::SCHED_FIFO | libc::SCHED_RESET_ON_FORK;

fn directory(cpu: usize) -> String {
    format!("sys/devices/system/cpu/cpu{cpu}")
}

/// Claims `cpu` while the file stays open. `thread` must be SCHED_FIFO with SCHED_RESET_ON_FORK.
pub fn lock(cpu: usize, thread: Pid) -> io::Result<File> {
    let file = File::open(format!("/{}", directory(cpu)))?;
    let byte = libc::flock {
        l_type: libc::F_RDLCK as _,
        l_whence: libc::SEEK_SET as _,
        l_start: thread.as_raw().into(),
        l_len: 1,
        l_pid: 0,
    };
    fcntl(&file, FcntlArg::F_SETLK(&byte))?;
    Ok(file)
}

/// The processes that have a claim on `cpu`, this one included.
pub fn claimants(cpu: usize) -> Vec<Pid> {
    let claims = locks(&Tree::live(), cpu).into_iter();
    claims.filter(|&(process, thread)| is_proof(process, thread)).map(|claim| claim.0).collect()
}

/// A process that has the lock on `cpu` and no thread to prove it. It may be a daemon in a container
/// that `/proc` hides.
pub fn unproven(cpu: usize) -> Option<Pid> {
    let mut claims = locks(&Tree::live(), cpu).into_iter();
    claims.find(|&(process, thread)| !is_proof(process, thread)).map(|claim| claim.0)
}

/// Whether a daemon may have this core: some process has the lock, with or without proof.
pub(crate) fn may_be_taken(tree: &Tree, cpu: usize) -> bool {
    !locks(tree, cpu).is_empty()
}

/// The owner and the offset of each lock on the core's directory. The device is not compared: each
/// network namespace has its own for sysfs, with the same inode numbers.
fn locks(tree: &Tree, cpu: usize) -> Vec<(Pid, Pid)> {
    let Some(inode) = tree.inode(directory(cpu)) else { return Vec::new() };
    let (inode, id) = (format!(":{inode}"), |text: &str| text.parse().ok().map(Pid::from_raw));
    let read = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, "POSIX", _, "READ", owner, file, start, _] if file.ends_with(&inode) => {
            id(owner).zip(id(start))
        }
        _ => None,
    };
    tree.text("proc/locks").unwrap_or_default().lines().filter_map(read).collect()
}

/// Both calls answer for any user's thread, even where `/proc` hides it.
fn is_proof(process: Pid, thread: Pid) -> bool {
    let thread = id_outside(process, thread).unwrap_or(thread);
    belongs(thread, process) && policy(thread) == POLICY
}

/// Our id for the thread that `process` knows as `thread`. They differ if it is in a container.
fn id_outside(process: Pid, thread: Pid) -> Option<Pid> {
    fs::read_dir(format!("/proc/{process}/task")).ok()?.flatten().find_map(|entry| {
        let status = fs::read(entry.path().join("status")).ok()?;
        let status = String::from_utf8_lossy(&status);
        let ids = status.lines().find_map(|line| line.strip_prefix("NSpid:"))?;
        let mut ids = ids.split_whitespace().filter_map(|id| id.parse().ok().map(Pid::from_raw));
        ids.next().filter(|_| ids.next_back() == Some(thread))
    })
}

fn belongs(thread: Pid, process: Pid) -> bool {
    // SAFETY: the call takes only integers, and signal 0 is never delivered.
    let sent = unsafe { libc::syscall(libc::SYS_tgkill, process.as_raw(), thread.as_raw(), 0) };
    matches!(Errno::result(sent), Ok(_) | Err(Errno::EPERM))
}

/// -1 if there is no such thread.
fn policy(thread: Pid) -> i32 {
    // SAFETY: the call takes only an integer.
    unsafe { libc::syscall(libc::SYS_sched_getscheduler, thread.as_raw()) as i32 }
}

/// A machine on which a process has the lock on `cpu`.
#[cfg(test)]
pub(crate) fn fake(cpu: usize) -> (Tree, tempfile::TempDir) {
    let online = format!("{}/online", directory(cpu));
    let (tree, root) = crate::tree::fake(&[(&online, "1"), ("proc/locks", "")]);
    let inode = tree.inode(directory(cpu)).unwrap();
    let lock = format!("1: POSIX ADVISORY READ 70 00:15:{inode} 77 77");
    std::fs::write(root.path().join("proc/locks"), lock).unwrap();
    (tree, root)
}

#[cfg(test)]
mod tests {
    use nix::unistd::{getpid, gettid};

    use super::*;

    #[test]
    fn a_lock_is_seen_on_its_own_core_and_is_no_claim_without_a_fifo_thread() {
        let _lock = lock(0, gettid()).unwrap();
        let is_seen = |cpu| locks(&Tree::live(), cpu).contains(&(getpid(), gettid()));
        assert_eq!([0, 1].map(is_seen), [true, false]);
        assert!(!claimants(0).contains(&getpid()) && unproven(0).is_some());
    }

    #[test]
    fn a_thread_of_another_process_proves_nothing() {
        assert!(belongs(gettid(), getpid()) && !belongs(gettid(), Pid::from_raw(1)));
        assert!(!belongs(Pid::from_raw(1), getpid()));
    }
}
