//! Keeping each thread on its CPUs. Before Linux 6.2, a process that joins a cpuset loses the
//! affinity of all its threads, as when systemd starts any unit that has `AllowedCPUs=`.
//!
//! Reading another thread's affinity does not wake it or its CPU.

use nix::errno::Errno;
use nix::unistd::{Pid, getpid};
use rtsched_executive::ids::Address;

use super::grant::Grant;
use super::log::Limiter;
use crate::rt::linux::Cores;
use crate::sys::thread;

/// Each command that is ready, and its process.
type Commands = [(Address, Pid)];

pub struct Affinity<'a> {
    cores: Cores,
    grant: &'a Grant,
    /// Whether the last look found a change, which may not have reached every thread yet.
    changed: bool,
    /// Why the last attempt to pin failed, if it did.
    failure: Option<Errno>,
    limiter: Limiter,
}

impl<'a> Affinity<'a> {
    pub fn new(cores: Cores, grant: &'a Grant) -> Self {
        let limiter = Limiter::new("changes of affinity");
        Self { cores, grant, changed: false, failure: None, limiter }
    }

    /// Pins the threads again if they have been let loose.
    pub fn check(&mut self, commands: &Commands) {
        let has_strayed = |(id, cpu)| thread::has_left(id, cpu);
        // The main thread stands for all the ordinary ones.
        let changed = self.threads_of_cores(commands).any(has_strayed) || self.straddles(getpid());
        if changed {
            let failure = self.pin_again(commands).err();
            self.report(failure);
        } else if self.changed {
            self.failure = self.pin_again(commands).err();
        }
        self.changed = changed;
    }

    /// Each with its CPU.
    fn threads_of_cores(&self, commands: &Commands) -> impl Iterator<Item = (Pid, usize)> {
        let own =
            self.cores.iter().flat_map(|core| core.threads.iter().map(|it| (it.tid, core.cpu)));
        own.chain(commands.iter().map(|&(at, pid)| (pid, self.grant.cpus[at.core])))
    }

    /// Whether a thread may run both on a core and where the ordinary threads belong. One that a
    /// body has confined to either is left alone.
    fn straddles(&self, thread: Pid) -> bool {
        thread::may_use(thread, &self.grant.cpus.raw)
            && thread::may_use(thread, &self.grant.other_cpus)
    }

    /// Tries every thread, and returns the first failure.
    fn pin_again(&self, commands: &Commands) -> nix::Result<()> {
        let strays = self.threads_of_cores(commands).filter(|&(id, cpu)| thread::has_left(id, cpu));
        let mut results: Vec<_> = strays.map(|(id, cpu)| thread::pin(id, &[cpu])).collect();
        let of_cores: Vec<_> = self.threads_of_cores(commands).map(|(id, _)| id).collect();
        let all = commands.iter().map(|(_, pid)| thread::of_process(pid));
        let all = all.chain([thread::of_process("self")]);
        let others = all.flatten().flatten().filter(|id| !of_cores.contains(id));
        let loose = others.filter(|&id| self.straddles(id));
        results.extend(loose.map(|id| thread::pin(id, &self.grant.other_cpus)));
        results.into_iter().filter(|result| *result != Err(Errno::ESRCH)).collect()
    }

    fn report(&mut self, failure: Option<Errno>) {
        let (cpus, before) =
            (self.grant.describe_cpus(), std::mem::replace(&mut self.failure, failure));
        match failure {
            None if self.limiter.allows() => tracing::warn!(
                "the threads' affinity was changed, by a cpuset or a body: pinned the tasks to {cpus} again"
            ),
            Some(error) if failure != before => tracing::error!(
                "cannot pin the tasks to {cpus} again ({error}), so nothing is guaranteed: \
                 put that back in this process's cpuset (AllowedCPUs= in the unit)"
            ),
            _ => {}
        }
    }
}
