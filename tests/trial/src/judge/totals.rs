//! How much was put to the test, and how much of it was excused.

use std::fmt;
use std::ops::AddAssign;

#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub jobs: usize,
    pub reads: usize,
    pub stale_reads: usize,
    pub alarms_run: usize,
    pub alarms_rejected: usize,
    pub faults: usize,
    /// What the daemon counted as such.
    pub overruns: usize,
    /// Steps with no fault that interrupts carried past their wcet.
    pub carried_over: usize,
    /// Healthy steps that were cut off beside a faulty one that slept.
    pub beside_sleepers: usize,
    /// Jobs that were skipped behind two faults in their own run.
    pub in_faulty_runs: usize,
    /// Steps that were lost, late or cut off in the busy period of a stall.
    pub in_stalls: usize,
}

impl AddAssign for Totals {
    fn add_assign(&mut self, other: Self) {
        self.jobs += other.jobs;
        self.reads += other.reads;
        self.stale_reads += other.stale_reads;
        self.alarms_run += other.alarms_run;
        self.alarms_rejected += other.alarms_rejected;
        self.faults += other.faults;
        self.overruns += other.overruns;
        self.carried_over += other.carried_over;
        self.beside_sleepers += other.beside_sleepers;
        self.in_faulty_runs += other.in_faulty_runs;
        self.in_stalls += other.in_stalls;
    }
}

impl fmt::Display for Totals {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { jobs, reads, stale_reads, alarms_run, alarms_rejected, faults, .. } = self;
        let Self { carried_over, beside_sleepers, in_faulty_runs, in_stalls, .. } = self;
        write!(
            f,
            "{jobs} jobs, {reads} reads ({stale_reads} stale), {alarms_run} alarms run \
             ({alarms_rejected} rejected), {faults} faults, {carried_over} steps carried past their \
             wcet; lost: {beside_sleepers} beside a sleeper, {in_faulty_runs} in a run with two \
             faults, {in_stalls} to stalls"
        )
    }
}
