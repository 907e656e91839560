//! Priority orders in which every producer outranks its consumers.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::model::Task;

/// The paper's Fig. 3: from the top, the ready task with the shortest deadline, then the shortest
/// period, then the first in the file.
pub(crate) fn from_the_top(tasks: &[Task]) -> Vec<usize> {
    let mut consumers = vec![Vec::new(); tasks.len()];
    for (index, task) in tasks.iter().enumerate() {
        for &input in &task.inputs {
            consumers[input].push(index);
        }
    }
    kahn(&consumers, |index| Reverse((tasks[index].due(), tasks[index].period, index)))
}

/// From the bottom, among tasks with no unplaced consumer, the one with the longest deadline.
///
/// Whichever of them goes last ends with the busy period of all that remain, so the longest deadline
/// is never the worse choice: if any order fits, this one does.
pub(super) fn from_the_bottom(tasks: &[Task]) -> Vec<usize> {
    let inputs: Vec<_> = tasks.iter().map(|task| task.inputs.clone()).collect();
    let mut order = kahn(&inputs, |index| (tasks[index].due(), tasks[index].period, index));
    order.reverse();
    order
}

/// The `tasks` in this `order`, with their inputs given by it.
pub(crate) fn renumbered(tasks: &[Task], order: &[usize]) -> Vec<Task> {
    let mut ranks = vec![0; tasks.len()];
    for (rank, &index) in order.iter().enumerate() {
        ranks[index] = rank;
    }
    let renumber = |&index: &usize| {
        let mut task = tasks[index].clone();
        for input in task.inputs.iter_mut().chain(&mut task.delayed_inputs) {
            *input = ranks[*input];
        }
        task
    };
    order.iter().map(renumber).collect()
}

/// Kahn's topological sort, always taking the ready node with the greatest `key`.
fn kahn<K: Ord>(successors: &[Vec<usize>], key: impl Fn(usize) -> K) -> Vec<usize> {
    let mut waiting = vec![0_usize; successors.len()];
    for &node in successors.iter().flatten() {
        waiting[node] += 1;
    }
    let mut ready: BinaryHeap<_> =
        (0..waiting.len()).filter(|&node| waiting[node] == 0).map(|n| (key(n), n)).collect();
    let mut order = Vec::with_capacity(waiting.len());
    while let Some((_, node)) = ready.pop() {
        order.push(node);
        for &next in &successors[node] {
            waiting[next] -= 1;
            if waiting[next] == 0 {
                ready.push((key(next), next));
            }
        }
    }
    order
}
