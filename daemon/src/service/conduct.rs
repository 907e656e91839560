//! Looking out for what bodies or cpusets do that voids the guarantee: mending it where that can be
//! done, and otherwise saying so. None of the looking wakes a core.

use std::collections::{HashMap, HashSet};
use std::os::unix::fs::MetadataExt;
use std::sync::OnceLock;

use nix::unistd::{Pid, getpid};
use rtsched_core::{Nanos, Share};
use rtsched_executive::ids::{Address, BodyId, CoreId, TaskId, ThreadId};
use rtsched_executive::kernel::Kernel;

use super::affinity::Affinity;
use super::bodies::Bodies;
use super::grant::Grant;
use super::log::Limiter;
use super::shifts::ShiftWatch;
use super::signals::Signals;
use super::stalemate;
use crate::rt::linux::{Cores, Runtime};
use crate::rt::shared::Shared;
use crate::sys::{self, ntp, process, thread};

const INTERVAL: Nanos = Nanos::millis(100);
/// Threads are looked at when their number has changed, and this often anyway.
const LONGEST_UNSEEN: Nanos = Nanos::secs(5);
/// A fork is logged at most this often.
const FORK_SILENCE: Nanos = Nanos::secs(60);
/// After this many steps it is plain which thread of a command does them.
const ENOUGH_STEPS: u64 = 10;
/// NTP has this much haste only while it corrects a large error.
const GREAT_HASTE: Share = Share::ppm(1_000);

pub struct ConductWatch<'a> {
    cores: Cores,
    grant: &'a Grant,
    bodies: &'a Bodies<'a>,
    signals: &'a Signals,
    affinity: Affinity<'a>,
    /// Those that run a library's steps, each with one of them.
    library_threads: Vec<(CoreId, ThreadId, BodyId)>,
    processes: HashMap<Pid, Known>,
    due: Nanos,
    fork_unheeded_until: Nanos,
    has_taken_signals_back: bool,
    shifts: ShiftWatch,
    gauge: ntp::Gauge,
    has_seen_haste: bool,
    /// Whether a loop of tasks may yet turn out never to start.
    may_be_stalemated: bool,
    /// The tasks that have been said to lack a buffer.
    starved: HashSet<(CoreId, TaskId)>,
    /// And those that have been said to fail, each with a code.
    failing: HashSet<(CoreId, TaskId, i32)>,
    failures: Limiter,
    limiter: Limiter,
}

/// What has been seen of the daemon's process or a command's.
#[derive(Default)]
struct Known {
    thread_count: u64,
    next_look: Nanos,
    threads: HashSet<Pid>,
    /// The threads that have been warned of.
    rivals: HashSet<Pid>,
    /// A command's steps and its main thread's sleeps at first sight, until they have been compared.
    first: Option<(u64, u64)>,
}

impl<'a> ConductWatch<'a> {
    /// Threads that the libraries have `started` by now are left where they are.
    pub fn new(
        cores: Cores,
        grant: &'a Grant,
        bodies: &'a Bodies,
        signals: &'a Signals,
        started: Vec<Pid>,
    ) -> Self {
        let libraries = |Shared { core, layout, .. }: &Shared| {
            let library = |thread| Some((*core, thread, layout.libraries_of(thread).next()?));
            Vec::from_iter(layout.roles.indices().filter_map(library))
        };
        let ours = cores.threads();
        let daemon = Known { threads: ours.chain(started).collect(), ..Known::default() };
        Self {
            cores: cores.clone(),
            grant,
            bodies,
            signals,
            affinity: Affinity::new(cores.clone(), grant),
            library_threads: cores.iter().flat_map(libraries).collect(),
            processes: [(getpid(), daemon)].into(),
            due: sys::monotonic() + INTERVAL,
            fork_unheeded_until: cores.first().clock.epoch(),
            has_taken_signals_back: false,
            shifts: ShiftWatch::default(),
            gauge: ntp::Gauge::new(),
            has_seen_haste: false,
            may_be_stalemated: true,
            starved: HashSet::new(),
            failing: HashSet::new(),
            failures: Limiter::new("failed steps"),
            limiter: Limiter::new("what bodies do to threads"),
        }
    }

    /// Most calls only read the clock.
    pub fn check(&mut self) {
        let now = sys::monotonic();
        if now < self.due {
            return;
        }
        self.due = now + INTERVAL;
        let commands = Vec::from_iter(self.bodies.processes());
        self.affinity.check(&commands);
        if !self.library_threads.is_empty() {
            self.check_signals();
            self.check_forks();
            self.check_priorities();
            self.check_threads(getpid(), "a library", now);
        }
        self.cores.clone().iter().for_each(|core| self.check_deliveries(core));
        self.shifts.check(&self.cores, self.bodies, now);
        self.check_ntp();
        self.check_loops();
        self.processes.retain(|&pid, _| pid == getpid() || commands.iter().any(|it| it.1 == pid));
        for (id, pid) in commands {
            let name = format!("\"{}\"", self.bodies.name(id));
            self.check_main_thread(pid, id, &name);
            self.check_threads(pid, &name, now);
        }
    }

    /// For what has happened since the last check.
    pub fn finish(mut self) {
        self.check_forks();
        self.cores.clone().iter().for_each(|core| self.check_deliveries(core));
    }

    fn check_deliveries(&mut self, shared: &Shared) {
        for (task, counters) in shared.counters.tasks.iter_enumerated() {
            for &(code, job) in counters.codes.iter().map_while(OnceLock::get) {
                if self.failing.insert((shared.core, task, code)) && self.failures.allows() {
                    tracing::warn!(
                        "\"{}\" job {job} failed with code {code}, so its consumers read stale input; `status` \
                         counts its further failures",
                        shared.layout.name(BodyId::Task(task))
                    );
                }
            }
            if counters.undelivered.get() > 0 && self.starved.insert((shared.core, task)) {
                tracing::warn!(
                    "\"{}\" cannot deliver its output, since readers that were cut off hold all its \
                     buffers; its jobs count as failed until one of those returns",
                    shared.layout.name(BodyId::Task(task))
                );
            }
        }
    }

    fn check_ntp(&mut self) {
        self.gauge.measure();
        if ntp::haste() > GREAT_HASTE && !std::mem::replace(&mut self.has_seen_haste, true) {
            tracing::warn!(
                "NTP has the clock run {} fast, so every period is that much shorter, and a job may start late \
                 when the rate changes; limit it, as with chrony's `maxslewrate 500`",
                ntp::haste()
            );
        }
    }

    fn check_loops(&mut self) {
        if !self.may_be_stalemated {
            return;
        }
        let by_rank =
            self.cores.iter().flat_map(|it| it.layout.tasks().map(|id| &it.counters.tasks[id]));
        let counters = Vec::from_iter(by_rank);
        let tally = |place: usize| (counters[place].jobs.get(), counters[place].failures.get());
        let is_undecided = |(jobs, failures)| jobs < stalemate::ENOUGH_JOBS && failures >= jobs;
        let may_change = (0..counters.len()).map(tally).any(is_undecided);
        let tasks = Vec::from_iter(&self.cores.first().common.partition.tasks);
        self.may_be_stalemated = !stalemate::warn(&tasks, tally) && may_change;
    }

    fn check_signals(&mut self) {
        let taken = self.signals.take_back();
        if !taken.is_empty() && !std::mem::replace(&mut self.has_taken_signals_back, true) {
            tracing::info!(
                "a library took over {}; the daemon has taken that back",
                taken.join(", ")
            );
        }
    }

    fn check_forks(&mut self) {
        if let Some(fork) = sys::fork::last().filter(|fork| fork.at > self.fork_unheeded_until) {
            self.fork_unheeded_until = fork.at + FORK_SILENCE;
            tracing::warn!(
                "{} called fork, which stalls every task and makes their memory fault, so that any \
                 may miss a deadline; use posix_spawn, or isolate that body",
                fork.by
            );
        }
    }

    fn check_priorities(&mut self) {
        for &(core, id, body) in
            self.library_threads.iter().filter(|_| !self.cores.first().layout.plan.is_best_effort())
        {
            let Runtime { shared, executive } = &self.cores.0[core].clone();
            let is_foreign = || shared.threads[id].has_foreign_priority();
            if !is_foreign() || !executive.with(|_| is_foreign()) {
                continue;
            }
            executive.with(|executive| {
                let priority = executive.priority(id);
                executive.kernel.set_priority(id, priority);
            });
            if self.limiter.allows() {
                let name = shared.layout.name(body);
                tracing::warn!(
                    "the thread of \"{name}\" was given another priority, which voids the guarantee; it has its own again"
                );
            }
        }
    }

    /// Only a command's main thread is promoted, and it sleeps once a step if it does them.
    fn check_main_thread(&mut self, pid: Pid, id: Address, name: &str) {
        let steps = self.cores.process(id).steps.get();
        let sleeps = || process::status_field(pid, "voluntary_ctxt_switches")?.parse::<u64>().ok();
        let first_sight = || Known {
            first: sleeps().map(|sleeps| (steps, sleeps)),
            threads: [pid].into(),
            ..Known::default()
        };
        let known = self.processes.entry(pid).or_insert_with(first_sight);
        let Some((earlier, slept)) = known.first.take_if(|first| steps >= first.0 + ENOUGH_STEPS)
        else {
            return;
        };
        if sleeps().is_some_and(|sleeps| sleeps < slept + (steps - earlier) / 4) {
            tracing::warn!(
                "the steps of {name} run in another process or thread than the one that has real-time \
                 priority, so nothing is guaranteed; answer the greeting and run the steps on one \
                 process's main thread"
            );
        }
    }

    fn check_threads(&mut self, process: Pid, owner: &str, now: Nanos) {
        let (Grant { cpus, other_cpus, .. }, Some(known)) =
            (self.grant, self.processes.get_mut(&process))
        else {
            return;
        };
        let count =
            std::fs::metadata(format!("/proc/{process}/task")).map_or(0, |tasks| tasks.nlink());
        let has_changed = std::mem::replace(&mut known.thread_count, count) != count;
        if !has_changed && now < known.next_look {
            return;
        }
        // A new thread may be about to set its own policy.
        known.next_look = if has_changed { now } else { now + LONGEST_UNSEEN };
        let threads = thread::of_process(process).unwrap_or_default();
        for &id in &threads {
            let name = || process::status_field(id, "Name").unwrap_or_default();
            let is_real_time = matches!(
                thread::foreign_policy(id),
                Some(libc::SCHED_FIFO | libc::SCHED_RR | libc::SCHED_DEADLINE)
            );
            let core = || cpus.iter().find(|&&cpu| thread::may_use(id, &[cpu]));
            if is_real_time && let Some(cpu) = core() {
                let is_ours = id == process || self.cores.threads().any(|ours| ours == id);
                if !is_ours && known.rivals.insert(id) && self.limiter.allows() {
                    tracing::warn!(
                        "{owner} has a real-time thread, {:?}, that can run on CPU {cpu}; its time is in \
                         no budget, so keep it off that CPU or within the `headroom`",
                        name()
                    );
                }
            } else if !known.threads.contains(&id)
                && !other_cpus.is_empty()
                && !thread::may_use(id, other_cpus)
                && let Some(cpu) = core()
                && name() != rtsched_sdk::host::ANCHOR
                && thread::pin(id, other_cpus).is_ok()
                && self.limiter.allows()
            {
                tracing::warn!(
                    "{owner} started a thread, {:?}, in a step; it has no real-time priority and has been \
                     moved off CPU {cpu}, so no step should wait for it",
                    name()
                );
            }
        }
        known.threads = threads.into_iter().collect();
        known.rivals.retain(|id| known.threads.contains(id));
    }
}
