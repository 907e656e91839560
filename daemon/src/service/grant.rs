//! What the host must grant, asked for before anything starts.

use index_vec::IndexVec;
use rtsched_core::model::IdleLatency;
use rtsched_executive::ids::CoreId;
use rtsched_host::{self as host, Refusal};

use super::claim;
use super::config::{Config, HIGHEST_PRIORITY};
use super::private_files::{Held, PrivateFiles};
use crate::error::Error;
use crate::sys::{memory, thread};

pub struct Grant {
    pub cpus: IndexVec<CoreId, usize>,
    /// Where the ordinary threads run. If there is none, they share the `cpus`.
    pub other_cpus: Vec<usize>,
    /// The highest SCHED_FIFO priority to use; none under best effort.
    pub ceiling: Option<u8>,
    files: PrivateFiles,
    _claims: Vec<Held>,
    _idle_limit: Option<Held>,
}

impl Grant {
    /// Also moves the threads so far, and so all ordinary threads to come, off the real-time cores.
    pub fn obtain(config: &Config, best_effort: bool) -> Result<Self, Error> {
        let cores = &config.partition.cores;
        let cpus = cores.iter().map(|core| host::choose_one_of(cores.len(), core.cpu));
        let cpus: IndexVec<_, _> = cpus.collect::<Result<_, _>>()?;
        let other_cpus: Vec<_> =
            host::usable_cpus().into_iter().filter(|other| !cpus.contains(other)).collect();
        if !other_cpus.is_empty() {
            thread::pin_all(&other_cpus).map_err(Error::cannot("leave the real-time core"))?;
        }
        let files = PrivateFiles::start().map_err(Error::cannot("start a thread"))?;
        let mut grant =
            Self { cpus, other_cpus, ceiling: None, files, _claims: Vec::new(), _idle_limit: None };
        if best_effort {
            tracing::warn!(
                "best effort: the tasks run on ordinary threads, and nothing is guaranteed"
            );
        } else {
            grant.ceiling = Some(host::fifo_ceiling(HIGHEST_PRIORITY).map_err(or_best_effort)?);
            host::check_rttime()?;
            for &cpu in &grant.cpus {
                host::check_kernel_budget(cpu, config.set.machine.kernel_budget)?;
                grant._claims.extend(claim::take(cpu, &grant.files)?);
            }
            grant._idle_limit = limit_idle_states(config.set.idle_latency, &grant.files);
        }
        Ok(grant)
    }

    /// Whether the daemon has one core and no other CPU, so that the core serves the clients too.
    pub fn has_one_cpu(&self) -> bool {
        self.cpus.len() + self.other_cpus.len() == 1
    }

    /// Whether the server has a real-time priority, on CPUs that are not the cores.
    pub fn serves_in_real_time(&self) -> bool {
        self.ceiling.is_some() && !self.other_cpus.is_empty()
    }

    /// `CPU 3`, or `CPUs 2, 3`.
    pub fn describe_cpus(&self) -> String {
        let numbers = Vec::from_iter(self.cpus.iter().map(usize::to_string)).join(", ");
        format!("CPU{} {numbers}", if self.cpus.len() > 1 { "s" } else { "" })
    }

    /// Locks what is mapped. What is mapped later is locked only where there is no limit, since an
    /// allocation past the limit would fail; our real-time threads touch none of it.
    pub fn lock_memory(&self) -> Result<(), Error> {
        if self.ceiling.is_none() {
            return Ok(());
        }
        let locked = if host::check_memlock(u64::MAX).is_ok() {
            memory::lock_all()
        } else {
            let mappings = memory::mappings().map_err(Error::cannot("measure this process"))?;
            let size = mappings.iter().map(|range| range.len() as u64).sum();
            host::check_memlock(size).map_err(|refusal| {
                or_best_effort(Refusal {
                    fix: format!("{}; a smaller `stack` for each library takes less", refusal.fix),
                    ..refusal
                })
            })?;
            memory::lock(&mappings)
        };
        locked.map_err(Error::cannot("lock memory"))
    }
}

fn or_best_effort(refusal: Refusal) -> Refusal {
    let fix = format!("{}\n  help: or pass --best-effort, to run with no guarantees", refusal.fix);
    Refusal { fix, ..refusal }
}

fn limit_idle_states(IdleLatency(limit): IdleLatency, files: &PrivateFiles) -> Option<Held> {
    let Some(limit) = limit else {
        tracing::info!("idle states may add latency: `idle-latency` is off");
        return None;
    };
    let held = files.hold(limit, |limit| Ok(vec![host::limit_idle_latency(limit)?.into()]));
    held.inspect_err(|error| {
        tracing::info!("idle states may add latency: cannot hold /dev/cpu_dma_latency: {error}");
    })
    .ok()
}
