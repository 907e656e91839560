//! What the types in a task file show of the data that each job moves.

use std::collections::HashSet;

use crate::model::{Body, Source, Task};
use crate::signal::{Setpoint, Type};

/// Both SDKs have what is larger than this in shared memory.
const SHARED_ABOVE: usize = 2 << 10;
/// What a command is sent with each input, besides that input's bytes or their offset.
const INPUT_HEAD: usize = 16;
const OFFSET: usize = 8;

/// Tells each reader of one of so many `setpoints` how many periods read that.
pub(super) fn count_periods(tasks: &mut [Task], setpoints: usize) {
    let mut periods = vec![HashSet::new(); setpoints];
    for task in tasks.iter() {
        task.setpoints.iter().for_each(|input| _ = periods[input.index].insert(task.period));
    }
    for input in tasks.iter_mut().flat_map(|task| &mut task.setpoints) {
        input.periods = periods[input.index].len();
    }
}

pub(super) fn foresee(tasks: &mut [Task], setpoints: &[Setpoint]) {
    let sizes = Vec::from_iter(tasks.iter().map(|task| task.output.as_ref().map_or(0, Type::size)));
    let mut is_read = vec![false; tasks.len()];
    let readers = tasks.iter().filter(|task| task.body != Body::Burn);
    readers
        .flat_map(|task| task.inputs.iter().chain(&task.delayed_inputs))
        .for_each(|&it| is_read[it] = true);
    let sent = |size| if size > SHARED_ABOVE { OFFSET } else { size };
    let input = |source| match source {
        Source::Task(place) | Source::Delayed(place) => INPUT_HEAD + sent(sizes[place]),
        Source::Setpoint(index) => INPUT_HEAD + sent(setpoints[index].fields.size()),
    };
    for ((task, &size), is_read) in tasks.iter_mut().zip(&sizes).zip(is_read) {
        // A shared output is copied even with no consumer, for a restart.
        let is_shared = task.body.is_command() && size > SHARED_ABOVE;
        if (is_read || is_shared) && !task.needs.overwrites_output {
            task.traffic.copied = size;
        }
        if task.body.is_command() {
            task.traffic.through_socket = sent(size) + task.sources().map(input).sum::<usize>();
        }
    }
}
