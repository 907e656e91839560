//! How a daemon shows that it has a core, and how others find out.
//!
//! A claim is a read lock on one byte of the core's directory in sysfs, whose offset is the id of a
//! SCHED_FIFO thread of the same process. Nobody can keep such a lock from being taken, and a child
//! does not inherit it. `/proc/locks` shows it, with its true owner, to every user. Anyone can take
//! one, but only those with the right to SCHED_FIFO can have the thread.
//!
//! Release 0.1.0 knows only an abstract socket name, which anyone can bind.

use std::fs::File;
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::unistd::Pid;

use crate::tree::Tree;

/// The policy of the thread that a claim names.
const POLICY: i32 = libc::SCHED_FIFO | libc::SCHED_RESET_ON_FORK;

fn directory(cpu: usize) -> String {
    format!("sys/devices/system/cpu/cpu{cpu}")
}

/// The abstract socket name of `cpu`.
pub fn name(cpu: usize) -> String {
    format!("rtsched/cpu{cpu}")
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

/// Takes the name of `cpu` while the socket stays open.
pub fn bind(cpu: usize) -> io::Result<UnixDatagram> {
    UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(name(cpu))?)
}

/// The processes that have a claim on `cpu`, this one included.
pub fn claimants(cpu: usize) -> Vec<Pid> {
    let claims = locks(&Tree::live(), cpu).into_iter();
    claims.filter(|&(process, thread)| is_proof(process, thread)).map(|claim| claim.0).collect()
}

/// A running daemon on `cpu`, known by its supervisor thread. This finds release 0.1.0 and a
/// daemon in a container, but only among the processes that `/proc` shows to this user.
pub fn find_supervisor(cpu: usize) -> Option<Pid> {
    let tree = Tree::live();
    let is_supervisor = |process, thread| {
        let field = |key| tree.field(format!("proc/{process}/task/{thread}/status"), key);
        field("Name").as_deref() == Some("supervisor")
            && field("Cpus_allowed_list") == Some(cpu.to_string())
            && policy(Pid::from_raw(thread as i32)) == libc::SCHED_FIFO
    };
    let found = tree.numbered("proc", "").into_iter().find(|&process| {
        let threads = tree.numbered(format!("proc/{process}/task"), "");
        threads.into_iter().any(|thread| is_supervisor(process, thread))
    });
    found.map(|process| Pid::from_raw(process as i32))
}

/// Whether a daemon may have this core: it is claimed, or its name is taken.
pub(crate) fn may_be_taken(tree: &Tree, cpu: usize) -> bool {
    let name = format!(" @{}", name(cpu));
    tree.text("proc/net/unix").is_some_and(|sockets| sockets.lines().any(|l| l.ends_with(&name)))
        || locks(tree, cpu).into_iter().any(|(process, thread)| is_proof(process, thread))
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
    belongs(thread, process) && policy(thread) == POLICY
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

#[cfg(test)]
mod tests {
    use nix::unistd::{getpid, gettid};

    use super::*;
    use crate::tree::fake;

    #[test]
    fn a_lock_is_seen_on_its_own_core_and_is_no_claim_without_a_fifo_thread() {
        let _lock = lock(0, gettid()).unwrap();
        let is_seen = |cpu| locks(&Tree::live(), cpu).contains(&(getpid(), gettid()));
        assert_eq!([0, 1].map(is_seen), [true, false]);
        assert!(!claimants(0).contains(&getpid()));
    }

    #[test]
    fn a_thread_of_another_process_proves_nothing() {
        assert!(belongs(gettid(), getpid()) && !belongs(gettid(), Pid::from_raw(1)));
        assert!(!belongs(Pid::from_raw(1), getpid()));
    }

    #[test]
    fn the_name_of_one_core_is_not_taken_for_that_of_another() {
        let (tree, _root) = fake(&[("proc/net/unix", "0: 2 0 0 0001 01 77 @rtsched/cpu12")]);
        assert_eq!([12, 1, 2].map(|cpu| may_be_taken(&tree, cpu)), [true, false, false]);
    }
}
