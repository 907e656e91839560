//! This process's rights to SCHED_FIFO, to unbounded real-time running and to locked memory.

use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit, setrlimit};
use rtsched_core::time::Nanos;
use thread_priority::{
    RealtimeThreadSchedulePolicy, ThreadPriority, ThreadSchedulePolicy,
    set_thread_priority_and_policy, thread_native_id,
};

use crate::tree::Tree;
use crate::{Refusal, budget, on_scratch_thread};

/// The highest SCHED_FIFO priority, `wanted` at most, that a thread really gets.
///
/// Raises this process's soft RLIMIT_RTPRIO to the hard limit first.
pub fn fifo_ceiling(wanted: u8) -> Result<u8, Refusal> {
    let limit = raise(Resource::RLIMIT_RTPRIO);
    on_scratch_thread(|| (1..=wanted).rev().find(|&priority| become_fifo(priority)))?
        .ok_or_else(|| why_no_fifo(&Tree::live(), limit, wanted))
}

/// Refuses a finite RLIMIT_RTTIME, past which the kernel kills the process.
///
/// Raises this process's soft limit to the hard limit first.
pub fn check_rttime() -> Result<(), Refusal> {
    rttime_within(raise(Resource::RLIMIT_RTTIME))
}

/// Refuses unless this process may lock `bytes` of memory.
///
/// Raises this process's soft RLIMIT_MEMLOCK to the hard limit first.
pub fn check_memlock(bytes: u64) -> Result<(), Refusal> {
    memlock_within(&Tree::live(), raise(Resource::RLIMIT_MEMLOCK), bytes)
}

/// Moves the calling thread to SCHED_FIFO, if it may.
pub(crate) fn become_fifo(priority: u8) -> bool {
    let fifo = ThreadSchedulePolicy::Realtime(RealtimeThreadSchedulePolicy::Fifo);
    priority.try_into().map(ThreadPriority::Crossplatform).is_ok_and(|priority| {
        set_thread_priority_and_policy(thread_native_id(), priority, fifo).is_ok()
    })
}

/// Raises a soft limit as far as it goes, and returns the limit in force; `None` is unlimited.
fn raise(resource: Resource) -> Option<u64> {
    let (soft, hard) = getrlimit(resource).ok()?;
    finite(if soft == hard || setrlimit(resource, hard, hard).is_ok() { hard } else { soft })
}

/// How far a limit could be raised; `None` is unlimited.
pub(crate) fn hard_limit(resource: Resource) -> Option<u64> {
    finite(getrlimit(resource).ok()?.1)
}

#[allow(clippy::useless_conversion, reason = "rlim_t has 32 bits on 32-bit ARM")]
fn finite(limit: libc::rlim_t) -> Option<u64> {
    (limit != RLIM_INFINITY).then_some(limit.into())
}

/// By their numbers in linux/capability.h.
#[derive(Clone, Copy)]
enum Capability {
    IpcLock = 14,
    SysNice = 23,
}

impl Capability {
    /// Only in the first user namespace do these two count, whatever a container's root is shown.
    fn is_held(self, tree: &Tree) -> bool {
        let contained = tree
            .text("proc/self/uid_map")
            .is_some_and(|map| !map.split_whitespace().eq(["0", "0", "4294967295"]));
        let effective = tree.field("proc/self/status", "CapEff");
        let effective = effective.and_then(|hex| u64::from_str_radix(&hex, 16).ok());
        !contained && effective.is_some_and(|mask| mask >> self as u32 & 1 == 1)
    }
}

/// The kernel answers EPERM whatever the reason, so the reason has to be worked out.
fn why_no_fifo(tree: &Tree, rtprio: Option<u64>, wanted: u8) -> Refusal {
    if rtprio == Some(0) && !Capability::SysNice.is_held(tree) {
        return Refusal::new(
            "no right to SCHED_FIFO: RLIMIT_RTPRIO is 0 and CAP_SYS_NICE is missing",
            format!(
                "grant either: LimitRTPRIO={wanted} in a unit, `USER - rtprio {wanted}` in \
                 /etc/security/limits.conf and a new login, or `docker run --cap-add SYS_NICE`"
            ),
        );
    }
    match budget::cgroup(tree) {
        Some(limit) if limit.runtime.is_zero() => Refusal::new(
            "SCHED_FIFO is refused because this process's cgroup has no real-time budget",
            "write 950000 to cpu.rt_runtime_us of the cgroup and its parents \
             (docker run --cpu-rt-runtime), or run in the root cgroup",
        ),
        _ => Refusal::new(
            "SCHED_FIFO is refused although this process has the right to it: \
             its cgroup has no real-time budget, or a system call filter forbids it",
            "on a kernel with RT_GROUP_SCHED, run in the root cgroup or run \
             `sysctl kernel.sched_rt_runtime_us=-1`; in a unit, turn RestrictRealtime= off",
        ),
    }
}

pub(crate) fn rttime_within(limit_us: Option<u64>) -> Result<(), Refusal> {
    let Some(limit) = limit_us.map(|us| Nanos::micros(1) * us) else { return Ok(()) };
    Err(Refusal::new(
        format!("RLIMIT_RTTIME is {limit}: a real-time thread that runs so long kills the process"),
        "set LimitRTTIME=infinity in the unit, or start with `sudo prlimit --rttime=unlimited`",
    ))
}

pub(crate) fn memlock_within(tree: &Tree, limit: Option<u64>, bytes: u64) -> Result<(), Refusal> {
    match limit {
        Some(limit) if limit < bytes && !Capability::IpcLock.is_held(tree) => Err(Refusal::new(
            format!(
                "cannot lock {} KiB of memory: RLIMIT_MEMLOCK is {} KiB and CAP_IPC_LOCK is missing",
                bytes.div_ceil(1024),
                limit / 1024
            ),
            "grant either: LimitMEMLOCK=infinity in a unit, `USER - memlock unlimited` in \
             /etc/security/limits.conf and a new login, or `docker run --cap-add IPC_LOCK`",
        )),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tree::fake;

    const ROOT: (&str, &str) = ("proc/self/status", "Name:\tx\nCapEff:\t000001ffffffffff");
    const USER: (&str, &str) = ("proc/self/status", "Name:\tx\nCapEff:\t0000000000000000");
    const CONTAINED: (&str, &str) = ("proc/self/uid_map", "         0       1000          1");

    #[test]
    fn probing_for_fifo_leaves_the_caller_at_its_own_policy() {
        let before = thread_priority::thread_schedule_policy();
        match fifo_ceiling(7) {
            Ok(ceiling) => assert!((1..=7).contains(&ceiling)),
            Err(refusal) => assert!(refusal.cause.contains("SCHED_FIFO"), "{refusal}"),
        }
        assert_eq!(thread_priority::thread_schedule_policy(), before);
    }

    #[test]
    fn a_user_or_a_containers_root_is_told_to_get_the_right_to_fifo() {
        for files in [&[USER][..], &[ROOT, CONTAINED]] {
            assert!(why_no_fifo(&fake(files).0, Some(0), 90).fix.contains("LimitRTPRIO=90"));
        }
    }

    #[test]
    fn whoever_has_the_right_to_fifo_is_told_about_the_cgroup() {
        let (tree, _root) = fake(&[
            ROOT,
            ("proc/sys/kernel/sched_rt_runtime_us", "950000"),
            ("proc/sys/kernel/sched_rt_period_us", "1000000"),
            ("proc/self/cgroup", "1:cpu:/box"),
            ("sys/fs/cgroup/cpu/box/cpu.rt_runtime_us", "0"),
            ("sys/fs/cgroup/cpu/box/cpu.rt_period_us", "1000000"),
        ]);
        assert!(why_no_fifo(&tree, Some(0), 90).fix.contains("cpu.rt_runtime_us"));
        assert!(why_no_fifo(&fake(&[USER]).0, Some(90), 90).fix.contains("RT_GROUP_SCHED"));
    }

    #[test]
    fn any_finite_rttime_is_refused() {
        assert_eq!(rttime_within(None), Ok(()));
        assert!(rttime_within(Some(200_000)).unwrap_err().cause.contains("200 ms"));
    }

    #[test]
    fn locking_needs_the_limit_or_the_capability() {
        let may_lock = |files, limit| memlock_within(&fake(files).0, limit, 4096).is_ok();
        assert!(may_lock(&[USER], None) && may_lock(&[USER], Some(4096)));
        assert!(may_lock(&[ROOT], Some(0)));
        assert!(!may_lock(&[USER], Some(4095)) && !may_lock(&[ROOT, CONTAINED], Some(0)));
    }
}
