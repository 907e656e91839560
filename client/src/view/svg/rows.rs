//! Which tasks share a row, when there are more tasks than rows.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

use rtsched_core::Nanos;
use rtsched_protocol::{EventKind, Lane, Timeline};

use crate::view::shorten;

/// So many of the tasks that missed or overran keep a row to themselves, the latest first.
const SINGLED_OUT: usize = 6;
const LONGEST_NAME: usize = 24;

/// Tasks of consecutive priorities.
pub(super) struct Row {
    pub label: String,
    /// The set of its first task.
    pub set: usize,
    /// The period, if its tasks have the same.
    pub period: Option<Nanos>,
    /// The deadline, if they have the same and it is not the period.
    pub deadline: Option<Nanos>,
}

pub(super) struct Rows<'a> {
    pub rows: Vec<Row>,
    /// Each task's row.
    places: HashMap<&'a str, (usize, &'a Lane)>,
}

impl<'a> Rows<'a> {
    /// A row for each task if there are at most `room`, and otherwise about that many rows.
    pub fn new(timeline: &'a Timeline, room: usize) -> Self {
        let cuts: Vec<_> = cuts(timeline, room).into_iter().collect();
        let (mut rows, mut places) = (Vec::new(), HashMap::new());
        for ranks in cuts.windows(2).map(|pair| pair[0]..pair[1]) {
            let lanes = &timeline.tasks[ranks.clone()];
            places.extend(lanes.iter().map(|lane| (lane.name.as_str(), (rows.len(), lane))));
            rows.push(row(ranks, lanes));
        }
        Self { rows, places }
    }

    /// The index of a task's row, and the task.
    pub fn find(&self, name: &str) -> Option<(usize, &'a Lane)> {
        self.places.get(name).copied()
    }
}

fn row(ranks: Range<usize>, lanes: &[Lane]) -> Row {
    let Lane { name, period_ns, set, .. } = &lanes[0];
    let label = match lanes.len() {
        1 => shorten(name, LONGEST_NAME),
        _ => format!("priorities {}–{}", ranks.start + 1, ranks.end),
    };
    let period = lanes.iter().all(|lane| lane.period_ns == *period_ns).then_some(*period_ns);
    let is_shared = |&it: &Nanos| lanes.iter().all(|lane| lane.deadline_ns == Some(it));
    Row { label, set: *set, period, deadline: lanes[0].deadline_ns.filter(is_shared) }
}

/// The ranks at which rows start, and the end of the last.
fn cuts(timeline: &Timeline, room: usize) -> BTreeSet<usize> {
    let tasks = &timeline.tasks;
    if tasks.len() <= room {
        return (0..=tasks.len()).collect();
    }
    let mut groups: Vec<_> = tasks.chunk_by(|a, b| a.set == b.set).map(<[_]>::len).collect();
    if groups.len() > room {
        groups = vec![tasks.len()];
    }
    let (rows_each, mut start) = ((room / groups.len() / 2).max(1), 0);
    let mut cuts = BTreeSet::from([tasks.len()]);
    for size in groups {
        cuts.extend((start..start + size).step_by(size.div_ceil(rows_each)));
        start += size;
    }
    cuts.extend(troubled(timeline).into_iter().flat_map(|rank| [rank, rank + 1]));
    cuts
}

fn troubled(timeline: &Timeline) -> BTreeSet<usize> {
    let mut ranks = BTreeSet::new();
    for event in timeline.events.iter().rev() {
        if let EventKind::Miss { task, .. } | EventKind::Overrun { task, .. } = &event.kind
            && ranks.len() < SINGLED_OUT
        {
            ranks.extend(timeline.tasks.iter().position(|lane| lane.name == *task));
        }
    }
    ranks
}
