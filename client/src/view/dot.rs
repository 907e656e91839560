//! The task graph with its priorities, in Graphviz's language.

use rtsched_core::model::Source;
use rtsched_core::plan::PlannedTask;
use rtsched_core::signal::Setpoint;
use rtsched_core::{Plan, printable};

use super::SET_COLOURS;

const PREAMBLE: &str = r##"digraph tasks {
  graph [pad=0.2, pack=12, packmode="array_tu"];
  node [shape=box, style="rounded,filled", fontname="sans-serif", fontsize=11, margin="0.15,0.08"];
  edge [color="#59636e", fontcolor="#59636e", fontname="sans-serif", fontsize=9, arrowsize=0.7];
"##;

/// Nodes are named after priorities, so that a task's name is only ever a label.
pub(crate) fn render(plan: &Plan, setpoints: &[Setpoint]) -> String {
    let tasks = || (1..).zip(plan.tasks());
    let nodes = tasks().map(|(priority, planned)| node(priority, planned));
    let edges = tasks().flat_map(|(priority, planned)| edges(priority, planned));
    let setpoints = setpoints.iter().enumerate().map(|(index, setpoint)| {
        format!(
            "  s{index} [label=\"{}\\nsetpoint\", shape=ellipse, style=solid];\n",
            escaped(&setpoint.name)
        )
    });
    format!("{PREAMBLE}{}}}\n", nodes.chain(setpoints).chain(edges).collect::<String>())
}

/// Graphviz reads both backslash escapes and HTML entities in a label.
fn escaped(name: &str) -> String {
    printable(name).replace('\\', r"\\").replace('"', "\\\"").replace('&', "&amp;")
}

fn node(priority: usize, planned: &PlannedTask) -> String {
    let PlannedTask { task, set, .. } = planned;
    let (colour, warning) = match planned.fits() {
        true => (SET_COLOURS[set % SET_COLOURS.len()], ""),
        false => ("#e5484d", r"\ncan miss its deadline"),
    };
    let name = escaped(&task.name);
    let place = format!("priority {priority}, set {}", set + 1);
    let place = if task.punctual { place + ", punctual" } else { place };
    let due = task.deadline.map(|deadline| format!(", within {deadline}")).unwrap_or_default();
    let label = format!(r"{name}\n{place}\n{} every {}{due}{warning}", task.wcet, task.period);
    let look = format!(r#"color="{colour}", fillcolor="{colour}26""#);
    format!("  p{priority} [label=\"{label}\", sortv={priority}, {look}];\n")
}

fn edges(consumer: usize, planned: &PlannedTask) -> impl Iterator<Item = String> {
    const DELAYED: &str = r#" [style=dashed, label="delayed", constraint=false]"#;
    planned.task.sources().map(move |source| match source {
        Source::Task(rank) => format!("  p{} -> p{consumer};\n", rank + 1),
        Source::Delayed(rank) => format!("  p{} -> p{consumer}{DELAYED};\n", rank + 1),
        Source::Setpoint(index) => format!("  s{index} -> p{consumer};\n"),
    })
}
