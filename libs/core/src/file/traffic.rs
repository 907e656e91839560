//! What the types in a task file show of the data that each job moves.

use std::collections::HashSet;

use crate::model::{Body, Source, Task, Traffic};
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
    let size_of = |source| match source {
        Source::Task(place) | Source::Delayed(place) => sizes[place],
        Source::Setpoint(index) => setpoints[index].fields.size(),
    };
    for ((task, &size), is_read) in tasks.iter_mut().zip(&sizes).zip(is_read) {
        let (inputs, keeps) = (task.sources().map(size_of), !task.needs.overwrites_output);
        let (copied, through_socket) = match task.body {
            Body::Burn | Body::Library(_) => (if is_read && keeps { size } else { 0 }, 0),
            Body::Isolated(_) => {
                let small: usize = inputs.filter(|&size| size <= SHARED_ABOVE).sum();
                (small + if keeps || size <= SHARED_ABOVE { size } else { 0 }, 0)
            }
            // A shared output is copied even with no consumer, for a restart.
            Body::Command(_) => (
                if keeps && (is_read || size > SHARED_ABOVE) { size } else { 0 },
                sent(size) + inputs.map(|size| INPUT_HEAD + sent(size)).sum::<usize>(),
            ),
        };
        task.traffic = Traffic { copied, through_socket, ..task.traffic };
    }
}
