//! `check --dot`, laid out by Graphviz.

use std::process::Command;

use crate::view::{ctl, filter, lacks, stdout, svg_texts};

#[test]
fn graphviz_draws_every_task_with_its_priority_and_every_edge() {
    if lacks("dot", "dot -V") {
        return;
    }
    let graph = stdout(&mut ctl("check --example rosace --dot"), 0);
    let svg = filter(Command::new("dot").arg("-Tsvg"), &graph);
    let texts = svg_texts(&svg);
    assert_eq!(texts[..3], ["aircraft_dynamics", "priority 1, set 1", "200 us every 5 ms"]);
    assert_eq!(texts.iter().filter(|text| text.starts_with("priority")).count(), 11);
    assert_eq!(texts.iter().filter(|text| *text == "delayed").count(), 2);
    assert_eq!(svg.matches(r#"class="edge""#).count(), 17);
}

#[test]
fn edges_run_from_producer_to_consumer() {
    let graph = stdout(&mut ctl("check --example paper --dot"), 0);
    assert!(graph.contains("p3 [label=\"tau6") && graph.contains("p2 -> p3;"), "{graph}");
}

#[test]
fn a_set_that_does_not_fit_is_drawn_with_its_culprit() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let tasks = "tasks: [{name: a, period: 2ms, wcet: 1ms}, {name: b, period: 4ms, wcet: 3ms}]";
    std::fs::write(&file, tasks).unwrap();
    let graph = stdout(ctl("check --dot").arg(file.path()), 1);
    let culprits: Vec<_> = graph.lines().filter(|line| line.contains("can miss")).collect();
    assert!(matches!(culprits[..], [only] if only.contains("p2")), "{graph}");
}
