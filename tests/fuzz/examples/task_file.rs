//! Any file is refused in words that are safe to print, or gives a task set that is well formed
//! and has a place for everything.

#![no_main]

use std::collections::HashSet;

use rtsched_core::model::MAX_DURATION;
use rtsched_core::partition::Partition;
use rtsched_core::{Diagnostic, Nanos, Plan, TaskSet, file};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Err(diagnostic) = judge(bytes) {
        let text = diagnostic.to_string();
        assert!(!text.contains(|c: char| c.is_control() && c != '\n'), "{text:?}");
    }
});

fn judge(bytes: &[u8]) -> Result<(), Diagnostic> {
    let set = file::parse(bytes)?;
    assert_well_formed(&set);
    let partition = Partition::new(&set)?;
    assert_placed(&set, &partition);
    partition.verdict(Plan::daemon_verdict)
}

/// Everything is where the file wants it, and no input leads to another core.
fn assert_placed(set: &TaskSet, partition: &Partition) {
    assert_eq!(partition.tasks.len(), set.tasks.len());
    let is_on =
        |wanted: Option<_>, core: usize| wanted.is_none() || wanted == partition.cores[core].cpu;
    for (place, task) in partition.tasks.iter().enumerate() {
        let (core, _) = partition.find_task(place);
        assert!(is_on(task.cpu, core));
        assert!(task.inputs.iter().all(|&input| partition.find_task(input).0 == core));
    }
    for (index, alarm) in set.alarms.iter().enumerate() {
        assert!(is_on(alarm.cpu, partition.find_alarm(index).0));
    }
}

/// What the documentation of [`TaskSet`] lets the analysis assume.
fn assert_well_formed(set: &TaskSet) {
    let mut names = HashSet::new();
    for task in &set.tasks {
        assert!(names.insert(&task.name));
        assert!([task.period, task.wcet].iter().all(|d| (Nanos(1)..=MAX_DURATION).contains(d)));
        assert!(task.delayed_inputs.iter().all(|&input| input < set.tasks.len()));
        for &input in &task.inputs {
            let (ours, theirs) = (task.period.0, set.tasks[input].period.0);
            assert_eq!(ours.max(theirs) % ours.min(theirs), 0);
        }
    }
    for setpoint in &set.setpoints {
        assert!(names.insert(&setpoint.name) && setpoint.initial.len() == setpoint.fields.size());
        assert_eq!(setpoint.first_outside_limits(&setpoint.initial), None);
    }
    let mut placed = vec![false; set.tasks.len()];
    while placed.contains(&false) {
        let is_ready = |&i: &usize| !placed[i] && set.tasks[i].inputs.iter().all(|&p| placed[p]);
        let next = (0..placed.len()).find(is_ready).expect("the inputs form a cycle");
        placed[next] = true;
    }
}
