//! Any file is refused in words that are safe to print, or gives a task set that is well formed.

#![no_main]

use std::collections::HashSet;

use rtsched_core::model::MAX_DURATION;
use rtsched_core::{Nanos, TaskSet, file};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| match file::parse(bytes) {
    Ok(set) => assert_well_formed(&set),
    Err(diagnostic) => {
        let text = diagnostic.to_string();
        assert!(!text.contains(|c: char| c.is_control() && c != '\n'), "{text:?}");
    }
});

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
        for (field, limits) in setpoint.fields.fields().iter().zip(&setpoint.limits) {
            let [least, most] = limits.unwrap_or(field.scalar.range());
            assert!(field.numbers(&setpoint.initial).all(|it| least <= it && it <= most));
        }
    }
    let mut placed = vec![false; set.tasks.len()];
    while placed.contains(&false) {
        let is_ready = |&i: &usize| !placed[i] && set.tasks[i].inputs.iter().all(|&p| placed[p]);
        let next = (0..placed.len()).find(is_ready).expect("the inputs form a cycle");
        placed[next] = true;
    }
}
