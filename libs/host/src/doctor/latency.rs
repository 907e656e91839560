//! A second of timed wake-ups on the core, and the settings that it calls for.

use std::time::Duration;

use nix::errno::Errno;
use nix::time::{ClockId, ClockNanosleepFlags, clock_nanosleep};
use rtsched_core::model::IdleLatency;
use rtsched_core::{Machine, Nanos};
use serde::Serialize;

use super::finding::Verdict;
use super::neighbours;
use super::tolerance::Tolerance;
use crate::cpu::pin;
use crate::rights::become_fifo;
use crate::tree::Tree;
use crate::{Refusal, claim, limit_idle_latency, on_scratch_thread};

const INTERVAL: Nanos = Nanos::millis(1);
const WAKE_UPS: usize = 1000;
/// The part of the `headroom` that is left to other load. The daemon takes the rest for requests.
const LEFT_TO_OTHERS: f64 = 0.75;

/// How a thread at the daemon's top priority fared when it woke every millisecond for a second.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Measurement {
    /// The median time from a timer's expiry to the thread's running.
    pub p50_ns: Nanos,
    /// The 99th percentile of that time.
    pub p99_ns: Nanos,
    /// The longest such time.
    pub max_ns: Nanos,
    /// The CPU time of one sleep and wake-up.
    pub wake_up_cost_ns: Nanos,
    /// The share of the core, from 0 to 1, that other real-time threads used meanwhile.
    pub other_load: f64,
}

/// Values for the task file. A second's evidence can raise the defaults, but never lowers them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Recommendation {
    /// For `margin`.
    pub margin_ns: Nanos,
    /// For `job-overhead`.
    pub job_overhead_ns: Nanos,
    /// For `headroom`.
    pub headroom_percent: u8,
}

impl Measurement {
    pub(super) fn worse(self, other: Self) -> Self {
        Self {
            p50_ns: self.p50_ns.max(other.p50_ns),
            p99_ns: self.p99_ns.max(other.p99_ns),
            max_ns: self.max_ns.max(other.max_ns),
            wake_up_cost_ns: self.wake_up_cost_ns.max(other.wake_up_cost_ns),
            other_load: self.other_load.max(other.other_load),
        }
    }

    pub(super) fn recommend(&self) -> Recommendation {
        let default = Machine::default();
        // A job costs its own wake-up, the supervisor's, and the bookkeeping at either end.
        let job_overhead = (self.wake_up_cost_ns * 4).round_up();
        // Twice the load that was there, and room for a cyclictest like this one.
        let load = 2.0 * self.other_load + self.wake_up_cost_ns.ratio(INTERVAL);
        let headroom = (load / LEFT_TO_OTHERS).max(default.headroom.fraction());
        Recommendation {
            margin_ns: (self.max_ns * 2).round_up().max(default.margin),
            job_overhead_ns: job_overhead.max(default.job_overhead),
            headroom_percent: (headroom * 100.0).ceil().min(99.0) as u8,
        }
    }
}

pub(super) fn judge(measurement: &Result<Measurement, Refusal>, tolerance: &Tolerance) -> Verdict {
    let measured @ Measurement { p50_ns, p99_ns, max_ns, .. } = match measurement {
        Ok(measured) => measured,
        Err(reason) => return Verdict::Warning(reason.clone()),
    };
    let (worst, borne) = (max_ns.beside(tolerance.length()), tolerance.describe(*max_ns));
    let summary = format!("wake-ups were late by {p50_ns} (median), {p99_ns} (p99), {worst} (max)");
    if *max_ns <= tolerance.length() {
        return Verdict::Ok(format!("{summary}, within {borne}"));
    }
    let remedy = tolerance.remedy(*max_ns, measured.recommend().margin_ns);
    Verdict::Failure(Refusal::new(
        format!("{summary}, past {borne}"),
        format!("mend the other findings, or {remedy}"),
    ))
}

/// Measures as the daemon would run, but never on a core that a daemon has promised to others.
pub(super) fn measure(
    tree: &Tree,
    cpu: usize,
    top: Option<u8>,
    IdleLatency(limit): IdleLatency,
) -> Result<Measurement, Refusal> {
    if claim::may_be_taken(tree, cpu) {
        return Err(Refusal::new(
            format!("not measured, so as not to disturb the daemon on CPU {cpu}"),
            "`rtsched-ctl status` shows the latency of its tasks",
        ));
    }
    let unable = || Refusal::new("not measured: that takes SCHED_FIFO", "run this with sudo");
    let priority = top.ok_or_else(unable)?;
    // Without the hold the figures are still those that a daemon with these rights would see.
    let _held = limit.map(limit_idle_latency);

    let (before, start) = (neighbours::usage(tree, cpu), std::time::Instant::now());
    let mut delays = vec![Nanos::MAX; WAKE_UPS];
    let cost = on_scratch_thread(|| {
        (pin(cpu).is_ok() && become_fifo(priority)).then(|| time_wake_ups(&mut delays).ok())?
    })?;
    let others: Nanos = neighbours::usage(tree, cpu)
        .iter()
        .filter_map(|(thread, &used)| Some(used - *before.get(thread)?))
        .sum();
    delays.sort_unstable();
    Ok(Measurement {
        p50_ns: delays[WAKE_UPS / 2],
        p99_ns: delays[WAKE_UPS * 99 / 100],
        max_ns: delays[WAKE_UPS - 1],
        wake_up_cost_ns: cost.ok_or_else(unable)?,
        other_load: others.ratio(start.elapsed().into()),
    })
}

/// Fills `delays`, and returns the mean CPU time of a wake-up.
fn time_wake_ups(delays: &mut [Nanos]) -> nix::Result<Nanos> {
    const CLOCK: ClockId = ClockId::CLOCK_MONOTONIC;
    let read = |clock: ClockId| clock.now().map(|time| Nanos::from(Duration::from(time)));
    let used = read(ClockId::CLOCK_THREAD_CPUTIME_ID)?;
    for delay in delays.iter_mut() {
        // Counting from now, not from the last expiry, makes a stall one sample and not a burst.
        let due = read(CLOCK)? + INTERVAL;
        let until = Duration::from(due).into();
        while clock_nanosleep(CLOCK, ClockNanosleepFlags::TIMER_ABSTIME, &until)
            == Err(Errno::EINTR)
        {}
        *delay = read(CLOCK)? - due;
    }
    Ok((read(ClockId::CLOCK_THREAD_CPUTIME_ID)? - used) / delays.len() as u64)
}

#[cfg(test)]
mod tests {
    use rtsched_core::{TaskSet, file};

    use super::super::finding::{Finding, Level, assert_finds};
    use super::super::needs::Needs;
    use super::*;

    fn measured(max_us: u64, cost_us: u64, other_load: f64) -> Measurement {
        let (max_ns, wake_up_cost_ns) = (Nanos::micros(max_us), Nanos::micros(cost_us));
        Measurement { p50_ns: max_ns / 2, p99_ns: max_ns, max_ns, wake_up_cost_ns, other_load }
    }

    fn judged(measurement: Measurement, set: &TaskSet) -> [Finding; 1] {
        [judge(&Ok(measurement), &Needs::of_cores(set)[0].tolerance).named("latency")]
    }

    #[test]
    fn a_quiet_core_passes_and_keeps_the_defaults() {
        let (quiet, default) = (measured(12, 2, 0.0), Machine::default());
        assert_finds(&judged(quiet, &TaskSet::default()), "latency", Level::Ok, "the 250 us");
        let advice = quiet.recommend();
        assert_eq!(advice.margin_ns, default.margin);
        assert_eq!(advice.job_overhead_ns, default.job_overhead);
        assert_eq!(rtsched_core::Share::percent(advice.headroom_percent), default.headroom);
    }

    #[test]
    fn a_core_slower_than_the_margin_fails_and_gets_wider_settings() {
        let noisy = measured(1_234, 61, 0.05);
        let found = judged(noisy, &TaskSet::default());
        assert_finds(&found, "latency", Level::Failure, "or set `margin: 2.5 ms`");
        assert_eq!(noisy.recommend().job_overhead_ns, Nanos::micros(250));
        assert_eq!(noisy.recommend().headroom_percent, 22);
    }

    #[test]
    fn with_no_file_a_core_may_be_late_by_half_the_default_margin() {
        let late_by = |us| judged(measured(us, 2, 0.0), &TaskSet::default());
        assert_finds(&late_by(250), "latency", Level::Ok, "half the margin");
        assert_finds(&late_by(251), "latency", Level::Failure, "set `margin: 510 us`");
    }

    #[test]
    fn tasks_with_little_slack_are_told_to_make_room_and_not_only_to_widen_the_margin() {
        // A budget of 875 us and a wait for the lock leave a slack of 65 us.
        let set = file::parse(b"tasks:\n- {name: a, period: 1ms, wcet: 760us}").unwrap();
        let late_by = |us| judged(measured(us, 2, 0.0), &set);
        assert_finds(&late_by(12), "latency", Level::Ok, "the slack of \"a\"");
        assert_finds(
            &late_by(100),
            "latency",
            Level::Failure,
            "until every task has 260 us of slack",
        );
        assert!(!late_by(100)[0].fix.as_ref().unwrap().contains("margin"));
        assert_finds(&late_by(400), "latency", Level::Failure, "`margin: 800 us` and make room");
    }

    #[test]
    fn each_core_is_held_to_what_its_own_tasks_or_alarms_bear() {
        let set = file::parse(
            b"cpus: [5, 4, 3, 2]\ntasks:\n- {name: a, period: 1ms, wcet: 760us, cpu: 4}\n\
              - {name: b, period: 9ms, wcet: 1ms, cpu: 5}\n\
              alarms: [{name: c, wcet: 50us, min-interval: 9ms, deadline: 300us, cpu: 3}]",
        );
        let late = Ok(measured(100, 2, 0.0));
        let found = |needs: &Needs| [judge(&late, &needs.tolerance).named("latency")];
        let cores = Needs::of_cores(&set.unwrap());
        assert!(cores.iter().map(|needs| needs.cpu).eq([5, 4, 3, 2].map(Some)));
        assert_finds(&found(&cores[0]), "latency", Level::Ok, "half the margin");
        assert_finds(&found(&cores[1]), "latency", Level::Failure, "the slack of \"a\"");
        assert_finds(&found(&cores[2]), "latency", Level::Failure, "the slack of \"c\"");
        assert_finds(&found(&cores[3]), "latency", Level::Ok, "half the margin");
    }

    #[test]
    fn a_wider_margin_is_not_offered_alone_where_the_slack_would_then_be_the_limit() {
        let set = file::parse(b"tasks: [{name: a, period: 1100us, wcet: 50us}]").unwrap();
        let fix = |us| judged(measured(us, 2, 0.0), &set)[0].fix.clone().unwrap();
        assert!(fix(300).ends_with("set `margin: 600 us`"), "{}", fix(300));
        assert!(fix(400).contains("and make room"), "{}", fix(400));
    }

    #[test]
    fn nothing_is_measured_on_a_daemons_core_or_without_fifo() {
        let (tree, _root) = claim::fake(0);
        assert!(
            measure(&tree, 0, Some(90), IdleLatency(None))
                .unwrap_err()
                .cause
                .contains("daemon on CPU 0")
        );
        assert!(
            measure(&tree, 1, None, IdleLatency(None)).unwrap_err().cause.contains("SCHED_FIFO")
        );
    }
}
