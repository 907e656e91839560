//! Walks over the `inputs` edges, without recursion: a chain may be as long as the file.

use crate::Task;

/// Every input, as its consumer and its producer.
pub(crate) fn inputs(tasks: &[Task]) -> Vec<(usize, usize)> {
    let tasks = tasks.iter().zip(0..);
    tasks.flat_map(|(task, to)| task.inputs.iter().map(move |&from| (to, from))).collect()
}

/// Tasks of which each waits for the next, and the last for the first.
pub(crate) fn find_cycle(tasks: &[Task]) -> Option<Vec<usize>> {
    let mut unvisited: Vec<_> = tasks.iter().map(|task| task.inputs.iter()).collect();
    let mut on_path = vec![false; tasks.len()];
    for root in 0..tasks.len() {
        let mut path = vec![root];
        while let Some(&task) = path.last() {
            on_path[task] = true;
            match unvisited[task].next() {
                Some(&input) if on_path[input] => {
                    return Some(path.into_iter().skip_while(|&step| step != input).collect());
                }
                Some(&input) => path.push(input),
                None => {
                    on_path[task] = false;
                    path.pop();
                }
            }
        }
    }
    None
}

/// Each task's producers and consumers.
pub(crate) fn neighbours(tasks: &[Task]) -> Vec<Vec<usize>> {
    let mut neighbours: Vec<_> = tasks.iter().map(|task| task.inputs.clone()).collect();
    for (consumer, task) in tasks.iter().enumerate() {
        task.inputs.iter().for_each(|&producer| neighbours[producer].push(consumer));
    }
    neighbours
}

/// The groups of tasks that inputs join, in either direction.
pub(crate) fn components(tasks: &[Task]) -> Vec<Vec<usize>> {
    let neighbours = neighbours(tasks);
    let mut seen = vec![false; tasks.len()];
    let reach = |root| {
        let (mut group, mut pending) = (Vec::new(), vec![root]);
        while let Some(task) = pending.pop() {
            if !std::mem::replace(&mut seen[task], true) {
                group.push(task);
                pending.extend(&neighbours[task]);
            }
        }
        group
    };
    (0..tasks.len()).map(reach).filter(|group| !group.is_empty()).collect()
}

/// Where to list these `inputs`, each a consumer and its producer, so that they may cross between cores.
pub(crate) fn as_delayed(tasks: &[Task], inputs: &[(usize, usize)]) -> String {
    let (mut inputs, name) = (inputs.to_vec(), |task: usize| format!("{:?}", tasks[task].name));
    inputs.sort_unstable();
    let of_consumer = |inputs: &[(usize, usize)]| {
        let producers = Vec::from_iter(inputs.iter().map(|&(_, producer)| name(producer)));
        format!("{} under the delayed-inputs of {}", producers.join(", "), name(inputs[0].0))
    };
    Vec::from_iter(inputs.chunk_by(|a, b| a.0 == b.0).map(of_consumer)).join(", and ")
}
