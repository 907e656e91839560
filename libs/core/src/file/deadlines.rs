//! Deadlines, against the wcets, periods and intervals beside them.

use super::limits::MAX_RESERVED;
use super::tree::Node;
use super::values::{Result, duration};
use crate::model::Alarm;
use crate::{Nanos, Task};

/// Checks the deadline of a `task` whose period has been rounded. One that is the period, but for that
/// rounding, is no deadline of its own.
pub(super) fn settle(task: &mut Task, at: &Node) -> Result<()> {
    let Some(deadline) = task.deadline else { return Ok(()) };
    refuse_hopeless(&task.name, task.wcet, deadline, "deadline", at)?;
    if deadline > task.period + task.period / 10_000 {
        let (deadline, period) = (deadline.beside(task.period), task.period.beside(deadline));
        let cause =
            format!("the deadline of {:?}, {deadline}, is past its {period} period", task.name);
        return Err(at.key("deadline").fault(cause).help("shorten it, or leave it out"));
    }
    task.deadline = task.deadline.filter(|&deadline| deadline < task.period);
    Ok(())
}

/// An alarm's deadline and its `min-interval`.
pub(super) fn of_alarm(
    name: &str,
    wcet: Nanos,
    at: &Node,
) -> Result<(Option<Nanos>, Option<Nanos>)> {
    if let Some(empty) = at.get("min-interval").filter(|node| node.is_null()) {
        let fault = empty.fault(format!("the min-interval of {name:?} is empty"));
        return Err(fault.help("give the least time between two arrivals, or leave the key out"));
    }
    let read = |key| {
        let length = duration(at, key)?;
        length.map_or(Ok(()), |length| refuse_hopeless(name, wcet, length, key, at))?;
        Ok(length)
    };
    match (read("deadline")?, read("min-interval")?) {
        (Some(deadline), Some(interval)) if deadline > interval => {
            let (deadline, interval) = (deadline.beside(interval), interval.beside(deadline));
            let cause = format!(
                "the deadline of {name:?}, {deadline}, is past its min-interval of {interval}"
            );
            Err(at.key("deadline").fault(cause).help("shorten it, or leave it out"))
        }
        (deadline, interval) => Ok((deadline.or(interval), interval)),
    }
}

fn refuse_hopeless(name: &str, wcet: Nanos, within: Nanos, key: &str, at: &Node) -> Result<()> {
    if wcet <= within {
        return Ok(());
    }
    let (wcet, within) = (wcet.beside(within), within.beside(wcet));
    Err(at
        .key(key)
        .fault(format!("{name:?} needs {wcet}, so it can never finish within {within}"))
        .help(format!("lengthen its {key}, or shorten its wcet")))
}

pub(super) fn limit_reserved(alarms: &[Alarm], list: &Node) -> Result<()> {
    let mut reserved = alarms.iter().zip(list.items()).filter(|(it, _)| it.min_interval.is_some());
    reserved.nth(MAX_RESERVED).map_or(Ok(()), |(_, at)| {
        Err(at
            .key("min-interval")
            .fault(format!("more than {MAX_RESERVED} alarms are reserved"))
            .help("let one handler serve several causes, or leave out min-interval"))
    })
}
