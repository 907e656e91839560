//! The warning for tasks that feed one another and all fail. Until one of them delivers, each reads stale input.

use rtsched_core::Task;

/// So many jobs that have all failed are more than a slow start.
pub const ENOUGH_JOBS: u64 = 3;

/// Names the tasks of each such loop, and says whether there is any. `tally` gives a task's jobs and failures.
pub fn warn(tasks: &[&Task], tally: impl Fn(usize) -> (u64, u64)) -> bool {
    let is_barren = |(jobs, failures)| jobs >= ENOUGH_JOBS && failures >= jobs;
    let mut left = Vec::from_iter((0..tasks.len()).map(tally).map(is_barren));
    let producers =
        |place: usize| tasks[place].inputs.iter().chain(&tasks[place].delayed_inputs).copied();
    let (mut is_on_path, mut any) = (vec![false; tasks.len()], false);
    for first in 0..tasks.len() {
        let mut path = Vec::from_iter(left[first].then_some(first));
        while let Some(&last) = path.last() {
            is_on_path[last] = true;
            match producers(last).find(|&producer| left[producer]) {
                Some(next) if is_on_path[next] => {
                    let members =
                        path.split_off(path.iter().rposition(|&it| it == next).unwrap_or(0));
                    members.iter().for_each(|&member| left[member] = false);
                    log(members
                        .iter()
                        .rev()
                        .map(|&member| format!("\"{}\"", tasks[member].name))
                        .collect());
                    any = true;
                }
                Some(next) => path.push(next),
                None => left[path.pop().unwrap_or(last)] = false,
            }
        }
    }
    any
}

fn log(names: Vec<String>) {
    tracing::warn!(
        "no job has delivered in the loop through {}, so all its inputs are stale; if every task fails for \
         that, it never starts: have one deliver a safe output on stale input",
        names.join(", ")
    );
}
