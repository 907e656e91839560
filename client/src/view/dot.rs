//! The task graph with its priorities, in Graphviz's language.

use rtsched_core::model::Source;
use rtsched_core::partition::Partition;
use rtsched_core::plan::PlannedTask;
use rtsched_core::signal::Setpoint;
use rtsched_core::{Task, printable};

use super::SET_COLOURS;

const PREAMBLE: &str = r##"digraph tasks {
  graph [pad=0.2, pack=12, packmode="array_tu"];
  node [shape=box, style="rounded,filled", fontname="sans-serif", fontsize=11, margin="0.15,0.08"];
  edge [color="#59636e", fontcolor="#59636e", fontname="sans-serif", fontsize=9, arrowsize=0.7];
"##;
const FRAME: &str = r##"labeljust=l, fontname="sans-serif", style=rounded, color="#818b98""##;

/// Nodes are named after places, so that a task's name is only ever a label.
pub(crate) fn render(partition: &Partition, setpoints: &[Setpoint]) -> String {
    let nodes = (0..partition.cores.len()).map(|core| nodes(partition, core));
    let edges = (1..).zip(&partition.tasks).flat_map(|(place, task)| edges(place, task));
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

/// The tasks of a `core`, in a frame if there are others. Graphviz draws no frame around nothing.
fn nodes(partition: &Partition, core: usize) -> String {
    let (share, first_set) = (&partition.cores[core], partition.first_set(core));
    let nodes: String = ((1..).zip(share.plan.tasks()))
        .map(|(priority, it)| node(share.tasks.start + priority, priority, first_set + it.set, it))
        .collect();
    let Some(cpu) = partition.label(core) else { return nodes };
    let filler = format!("  c{cpu} [label=\"no tasks\", shape=plaintext, style=solid];\n");
    let nodes = if nodes.is_empty() { filler } else { nodes };
    format!("  subgraph cluster_{cpu} {{\n  graph [label=\"CPU {cpu}\", {FRAME}];\n{nodes}  }}\n")
}

fn node(number: usize, priority: usize, set: usize, planned: &PlannedTask) -> String {
    let task = &planned.task;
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
    format!("  p{number} [label=\"{label}\", sortv={number}, {look}];\n")
}

fn edges(consumer: usize, task: &Task) -> impl Iterator<Item = String> {
    const DELAYED: &str = r#" [style=dashed, label="delayed", constraint=false]"#;
    task.sources().map(move |source| match source {
        Source::Task(place) => format!("  p{} -> p{consumer};\n", place + 1),
        Source::Delayed(place) => format!("  p{} -> p{consumer}{DELAYED};\n", place + 1),
        Source::Setpoint(index) => format!("  s{index} -> p{consumer};\n"),
    })
}
