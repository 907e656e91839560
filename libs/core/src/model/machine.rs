//! The ways in which a real machine falls short of the paper's, and what our own work costs on it.

use std::path::PathBuf;

use super::body::Body;
use crate::time::{MAX_DURATION, Nanos, Share};

/// The most sets for which the `job-overhead` covers our work.
pub(crate) const COVERED_SETS: usize = 10;

/// The share of the core that requests can have, unless jobs leave them more.
pub(crate) const REQUESTS_SHARE: Share = Share::percent(1);

const MEBIBYTE: u128 = 1 << 20;

/// The ways in which a real machine falls short of the paper's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Machine {
    /// Kept back before each critical time, for timer latency.
    pub margin: Nanos,
    /// Added to the wcet of each job that has a thread woken for it, and twice to each alarm's.
    pub job_overhead: Nanos,
    /// Left to load above every task. Less than the whole core.
    pub headroom: Share,
    /// How much of each second the kernel lets real-time threads have.
    pub kernel_budget: Share,
    /// How long before a release its thread wakes and spins.
    pub wake_ahead: Nanos,
    /// How much faster or slower than the monotonic clock steps may make the time base go.
    pub clock_slew: Share,
    /// These three follow the `job-overhead` unless they are given.
    pub(crate) call_overhead: Option<Nanos>,
    pub(crate) command_overhead: Option<Nanos>,
    pub(crate) copy_overhead: Option<Nanos>,
}

impl Machine {
    /// The paper's machine, on which only tasks and alarms take time.
    pub const IDEAL: Self = Self {
        margin: Nanos::ZERO,
        job_overhead: Nanos::ZERO,
        headroom: Share::NONE,
        kernel_budget: Share::ALL,
        wake_ahead: Nanos::ZERO,
        clock_slew: Share::NONE,
        call_overhead: None,
        command_overhead: None,
        copy_overhead: None,
    };

    /// The time to set aside for a job that needs `wcet` of CPU time.
    pub fn budget(&self, wcet: Nanos) -> Nanos {
        self.pace().stretch(wcet + self.job_overhead)
    }

    /// The same for an alarm, which pays the overhead twice: once to be placed, and once to run.
    pub fn alarm_budget(&self, wcet: Nanos) -> Nanos {
        self.budget(wcet + self.job_overhead)
    }

    /// The share of the time base that is ours, beside the load from above and at its fastest rate.
    pub(crate) fn pace(&self) -> Share {
        let whole = Nanos(1_000_000);
        Share::ppm((self.clock_slew.rest().of(self.headroom.rest().of(whole)).0 as u32).max(1))
    }

    /// What a timer with this `period` takes before each release. It is set for the fastest rate of
    /// the time base, and its thread waits out the rest.
    pub(crate) fn lead_in(&self, period: Nanos) -> Nanos {
        self.wake_ahead + self.clock_slew.of(period * 2).min(self.job_overhead * 2)
    }

    /// The machine as it is for a plan with so many `sets` and `reserved` alarms. Each decision of ours
    /// is a pass over both, and every 16 sets past the [`COVERED_SETS`] add another `job-overhead`.
    pub(crate) fn with_sets(self, sets: usize, reserved: usize) -> Self {
        let sets = sets + sets * reserved / 4;
        match self.job_overhead * sets.saturating_sub(COVERED_SETS) as u64 / 16 {
            Nanos::ZERO => self,
            more => Self {
                job_overhead: self.job_overhead + more,
                call_overhead: Some(self.call_overhead()),
                command_overhead: self.command_overhead.map(|given| given + more),
                copy_overhead: Some(self.copy_overhead()),
                ..self
            },
        }
    }

    /// What it costs to hand a job its `inputs`, beyond what the overhead of a job covers, or of one
    /// that `is_called`.
    pub(crate) fn hand_over(&self, inputs: usize, is_called: bool) -> Nanos {
        self.call_overhead() * inputs.saturating_sub(if is_called { 2 } else { 16 }) as u64 / 8
    }

    /// The same for copying an output of `size` bytes for its readers.
    pub(crate) fn deliver(&self, size: usize, is_called: bool) -> Nanos {
        self.copying(size.saturating_sub(if is_called { 256 } else { 4 << 10 }))
    }

    /// What it costs to note a step with so many `inputs` for clients and recordings, with its output.
    pub(crate) fn tap(&self, inputs: usize, size: usize) -> Nanos {
        self.call_overhead() * (8 + inputs as u64) / 8 + self.copying(size)
    }

    /// What it costs to find the write of a setpoint that a job reads, among those that are kept for so
    /// many `periods`, and to copy that twice, once word by word.
    pub(crate) fn follow(&self, size: usize, periods: usize) -> Nanos {
        // A call's worth of instructions covers four periods, and as much again each further 16.
        let call = self.job_overhead / 20;
        call + call * periods.saturating_sub(4) as u64 / 16 + self.copying(size * 4)
    }

    /// What it costs to pass `size` bytes through a command's socket, beyond the few that the round trip
    /// covers.
    pub(crate) fn through_socket(&self, size: usize) -> Nanos {
        self.job_overhead * size.saturating_sub(256) as u64 / (3 << 10)
    }

    fn copying(&self, size: usize) -> Nanos {
        let length = u128::from(self.copy_overhead().0) * size as u128 / MEBIBYTE;
        Nanos(length.try_into().unwrap_or(u64::MAX)).min(MAX_DURATION)
    }

    /// How long a job may wait for a thread below it that is deciding on an alarm in a hurry.
    pub(crate) fn lock_wait(&self) -> Nanos {
        self.job_overhead
    }

    /// The part of a task's `slack` that can be set aside for the kernel's latency.
    pub(crate) fn set_aside(&self, slack: Nanos) -> Nanos {
        // One check finds the step that a delay has hit unfinished. A wait for the lock can end in another.
        let slack = slack - self.check() * 2;
        // Where there is slack for two requests, one has it, so that they need not wait.
        slack.min(self.request().max(slack - self.request()))
    }

    /// The longest wcet whose [`alarm_budget`](Self::alarm_budget) fits in `time`.
    pub(crate) fn alarm_within(&self, time: Nanos) -> Nanos {
        self.pace().of(time) - self.job_overhead * 2
    }

    /// Going from one task to the next on the same thread.
    #[inline]
    pub fn call_overhead(&self) -> Nanos {
        self.call_overhead.unwrap_or(self.job_overhead / 20)
    }

    /// The way to a command's process and the way back.
    pub fn command_overhead(&self) -> Nanos {
        self.command_overhead.unwrap_or(self.job_overhead * 5 / 2)
    }

    /// Copying a mebibyte.
    pub fn copy_overhead(&self) -> Nanos {
        self.copy_overhead.unwrap_or(self.job_overhead * 16)
    }

    /// What a step of `body` costs beyond the `job-overhead` of a function call.
    pub fn round_trip(&self, body: &Body) -> Nanos {
        match body {
            Body::Burn | Body::Library(_) => Nanos::ZERO,
            // Its two switches of threads, without a socket and two changes of priority.
            Body::Isolated(_) => self.command_overhead() / 2,
            Body::Command(_) => self.command_overhead(),
        }
    }

    /// The supervisor wakes, finds nothing to do, and sleeps again. The other half of the `job-overhead`
    /// is a *dispatch*: a switch to the job's thread, and one away from it.
    #[inline]
    pub fn check(&self) -> Nanos {
        self.job_overhead / 2
    }

    /// One of those switches, and so the finest time that can be told from our own work.
    #[inline]
    pub fn quantum(&self) -> Nanos {
        self.job_overhead / 4
    }

    /// Raising an alarm above the tasks and lowering it again: a dispatch and a check each way, and a
    /// wait for the lock.
    pub(crate) fn promotion(&self) -> Nanos {
        self.job_overhead * 2 + self.lock_wait()
    }

    /// A client's request: a *decision* of two `job-overhead`s, and as much again to read it and to answer.
    #[inline]
    pub fn request(&self) -> Nanos {
        self.job_overhead * 4
    }

    /// The least slack with which a task bears this `latency`.
    pub fn slack_to_bear(&self, latency: Nanos) -> Nanos {
        let is_too_little = |slack| self.set_aside(slack) < latency * 2;
        Nanos::largest(MAX_DURATION, is_too_little).map_or(Nanos::ZERO, |most| most + Nanos(1))
    }

    /// With every one of the `figures` that is given in place of its own.
    #[must_use]
    pub fn with(self, figures: &Figures) -> Self {
        Self {
            margin: figures.margin.unwrap_or(self.margin),
            job_overhead: figures.job_overhead.unwrap_or(self.job_overhead),
            headroom: figures.headroom.unwrap_or(self.headroom),
            kernel_budget: figures.kernel_budget.unwrap_or(self.kernel_budget),
            wake_ahead: figures.wake_ahead.unwrap_or(self.wake_ahead),
            clock_slew: self.clock_slew,
            call_overhead: figures.call_overhead.or(self.call_overhead),
            command_overhead: figures.command_overhead.or(self.command_overhead),
            copy_overhead: figures.copy_overhead.or(self.copy_overhead),
        }
    }
}

impl Default for Machine {
    fn default() -> Self {
        Self {
            margin: Nanos::micros(500),
            job_overhead: Nanos::micros(60),
            headroom: Share::percent(4),
            kernel_budget: Share::percent(95),
            ..Self::IDEAL
        }
    }
}

/// What one file says of the machine.
#[expect(missing_docs, reason = "each is the `Machine`'s figure of that name")]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Figures {
    pub margin: Option<Nanos>,
    pub job_overhead: Option<Nanos>,
    pub call_overhead: Option<Nanos>,
    pub command_overhead: Option<Nanos>,
    pub copy_overhead: Option<Nanos>,
    pub headroom: Option<Share>,
    pub kernel_budget: Option<Share>,
    pub wake_ahead: Option<Nanos>,
}

impl Figures {
    /// Every key, with its value if it is given.
    pub fn keys(&self) -> [(&'static str, Option<String>); 8] {
        let time = |length: Option<Nanos>| length.map(|length| format!("{length:#}"));
        let share = |share: Option<Share>| share.map(|share| share.to_string());
        [
            ("margin", time(self.margin)),
            ("job-overhead", time(self.job_overhead)),
            ("call-overhead", time(self.call_overhead)),
            ("command-overhead", time(self.command_overhead)),
            ("copy-overhead", time(self.copy_overhead)),
            ("headroom", share(self.headroom)),
            ("kernel-budget", share(self.kernel_budget)),
            ("wake-ahead", time(self.wake_ahead)),
        ]
    }
}

impl From<&Machine> for Figures {
    fn from(machine: &Machine) -> Self {
        Self {
            margin: Some(machine.margin),
            job_overhead: Some(machine.job_overhead),
            call_overhead: Some(machine.call_overhead()),
            command_overhead: Some(machine.command_overhead()),
            copy_overhead: Some(machine.copy_overhead()),
            headroom: Some(machine.headroom),
            kernel_budget: Some(machine.kernel_budget),
            wake_ahead: Some(machine.wake_ahead),
        }
    }
}

/// The contents of a machine file.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MachineFile {
    /// The keys that it gives.
    pub figures: Figures,
    /// Where and how they were measured, in words.
    pub measured: Option<String>,
}

/// Where a task set's machine came from.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Origin {
    /// The task file's own keys.
    pub given: Figures,
    /// Its `clock-slew`, which no machine file has.
    pub clock_slew: Share,
    /// The machine file that it names, and the line that does so.
    pub path: Option<(PathBuf, usize)>,
    /// That file, once it has been read.
    pub file: MachineFile,
}

impl Origin {
    /// The defaults, overridden by the machine file, and that by the task file.
    pub fn machine(&self) -> Machine {
        let usual = Machine { clock_slew: self.clock_slew, ..Machine::default() };
        usual.with(&self.file.figures).with(&self.given)
    }

    pub(crate) fn measured(&self) -> Measured {
        let keys = self.file.figures.keys().into_iter().zip(self.given.keys());
        let measured =
            keys.filter(|((key, value), _)| key.ends_with("-overhead") && value.is_some());
        match measured.map(|(_, (_, given))| given.is_some()).max() {
            None => Measured::No,
            Some(true) => Measured::Overridden,
            Some(false) => Measured::Yes,
        }
    }
}

/// Whether the overheads come from a machine file.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) enum Measured {
    #[default]
    No,
    Overridden,
    Yes,
}
