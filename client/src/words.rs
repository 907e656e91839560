//! Figures and verdicts in words, the same in every command.

use std::fmt::Display;

use rtsched_core::Nanos;
use rtsched_protocol::{Reason, SetStatus, Verdict};

use crate::output::Colour;
use crate::table::Table;

/// A table cell, with a dash for a value that does not exist.
pub(crate) fn cell(value: Option<impl Display>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

/// `1 task`, `2 tasks`.
pub(crate) fn count(number: u64, noun: &str) -> String {
    match noun.strip_suffix("ry") {
        _ if number == 1 => format!("1 {noun}"),
        Some(stem) => format!("{number} {stem}ries"),
        None if noun.ends_with('s') => format!("{number} {noun}es"),
        None => format!("{number} {noun}s"),
    }
}

/// The cell of a `cpu?` column, which is left out if there is one core.
pub(crate) fn cpu_cell(cpu: Option<usize>) -> String {
    cpu.map(|cpu| cpu.to_string()).unwrap_or_default()
}

/// `CPU 2`, or `CPUs 2, 3`.
pub(crate) fn cpus(numbers: impl Iterator<Item = usize>) -> String {
    let numbers = Vec::from_iter(numbers.map(|cpu| cpu.to_string()));
    format!("CPU{} {}", if numbers.len() == 1 { "" } else { "s" }, numbers.join(", "))
}

/// `CPU 2: `, or nothing if there is one core.
pub(crate) fn cpu_prefix(cpu: Option<usize>) -> String {
    cpu.map(|cpu| format!("CPU {cpu}: ")).unwrap_or_default()
}

/// The residual time, unless it is the decades of a core that has no tasks.
pub(crate) fn residual(verdict: &Verdict) -> Option<Nanos> {
    const YEAR: Nanos = Nanos::secs(365 * 24 * 60 * 60);
    Some(verdict.residual_ns).filter(|&time| verdict.cpu.is_none() || time < YEAR)
}

pub(crate) fn percent(fraction: f64) -> String {
    format!("{:.1}%", fraction * 100.0)
}

/// An upper limit, rounded down so that the figure can be typed back in and still hold.
pub(crate) fn at_most(limit: Nanos) -> Nanos {
    let digit = last_digit(limit);
    Nanos(limit.0 / digit * digit)
}

/// A lower limit, rounded up likewise.
pub(crate) fn at_least(limit: Nanos) -> Nanos {
    Nanos(limit.0.checked_next_multiple_of(last_digit(limit)).unwrap_or(limit.0))
}

/// The worth of the fourth significant digit, which is always one that gets printed.
fn last_digit(length: Nanos) -> u64 {
    10u64.pow(length.0.max(1).ilog10().saturating_sub(3))
}

/// The paper's live table, for `sets` from the one with the index `first`.
pub(crate) fn set_table(
    sets: &[SetStatus],
    first: usize,
    cpu_of: impl Fn(usize) -> Option<usize>,
    colour: Colour,
) -> String {
    let mut table = Table::new([
        "cpu?",
        "set",
        "period T",
        "jobs left N",
        "wcet e",
        "progress P",
        "offset C",
        "critical time C̄",
    ]);
    for (index, set) in (first..).zip(sets) {
        table.row([
            cpu_cell(cpu_of(index)),
            (index + 1).to_string(),
            set.period_ns.to_string(),
            cell(set.jobs_left),
            set.wcet_ns.to_string(),
            set.progress_ns.to_string(),
            cell(set.critical_offset_ns),
            cell(set.critical_ns),
        ]);
    }
    table.render(colour)
}

/// Why an alarm was rejected, and on a second line what would have been accepted.
pub(crate) fn rejection(verdict: &Verdict) -> String {
    let why = match verdict.reason {
        Some(Reason::ResidualTime) => {
            format!("it needs more than the residual time of {}", verdict.residual_ns)
        }
        Some(Reason::Deadline) => "it cannot finish by its deadline".into(),
        Some(Reason::KernelBudget) => "the kernel's real-time budget has too little left".into(),
        Some(Reason::QueueFull) => "the queue of alarms is full".into(),
        Some(Reason::HandlerUnavailable) => "its handler is stuck, or being restarted".into(),
        Some(Reason::TooSoon) => "it came sooner than its min-interval after the last".into(),
        _ => "this client does not know the daemon's reason".into(),
    };
    let wcet = verdict.max_wcet_ns.map(|wcet| format!("a wcet of at most {}", at_most(wcet)));
    let deadline =
        verdict.min_deadline_ns.map(|d| format!("a deadline of at least {}", at_least(d)));
    let options: Vec<_> = wcet.into_iter().chain(deadline).collect();
    if options.is_empty() {
        return format!("{why}\n  no other wcet or deadline would have helped just then\n");
    }
    format!("{why}\n  it would have been accepted with {}\n", options.join(", or "))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn limits_round_to_their_safe_side() {
        assert_eq!(at_most(Nanos(1_999_999)).to_string(), "1.999 ms");
        assert_eq!(at_least(Nanos(25_000_001)).to_string(), "25.01 ms");
        assert_eq!([at_most(Nanos(0)), at_least(Nanos::MAX)], [Nanos(0), Nanos::MAX]);
    }
}
