//! The best way to share out a few items, each of one or more groups.
//!
//! A core costs the square of its load, so the least sum is the most even. It costs up to 1 more for the
//! part of the kernel's latency that its items would bear alone, and do not bear together.
//!
//! Tasks that do not fit may fit with more beside them, since past 86 they share threads. So no choice is
//! ruled out by the analysis of a part of it.

use super::groups::{Groups, ROUNDING};
use crate::Nanos;

/// Past this effort, the search no longer looks for a better way than one that fits.
const POLISH: usize = 300_000;
/// So many choices take about as long to list as one task does to analyse.
const CHOICES_A_TASK: usize = 16;

/// A bit for each item.
type Items = usize;

/// A cost, and the items that the first of the cores then has.
type Best = Option<(f64, Items)>;

/// Sums over some items or cores.
#[derive(Clone, Copy, Default)]
struct Sums {
    load: f64,
    least_load: f64,
    squares: f64,
}

impl Sums {
    /// With one more, which has these `members`.
    fn and(self, groups: &Groups, members: &[usize]) -> Self {
        let load = groups.load(members);
        Self {
            load: self.load + load,
            least_load: self.least_load + groups.least_load(members),
            squares: self.squares + load * load,
        }
    }
}

struct Search<'a> {
    groups: &'a Groups<'a>,
    items: &'a [Vec<usize>],
    /// What the file gives each core. Those that it gives nothing are alike, and come last.
    pinned: Vec<Vec<usize>>,
    /// For every choice of items.
    sums: Vec<Sums>,
    /// The latency that each item bears alone, and each core with no item.
    items_bear: Vec<Nanos>,
    cores_bear: Vec<Nanos>,
    /// By core and choice: what it costs beyond its load, if it fits. Cores that are alike share a row.
    analysed: Vec<Vec<Option<Option<f64>>>>,
    /// By core and choice: the best for that core and those after it.
    solved: Vec<Vec<Option<Best>>>,
    spent: usize,
    effort: usize,
}

/// The groups of each core, or `None` if no way fits. It gives up once it has analysed `effort` tasks.
pub(super) fn place(
    groups: &Groups,
    items: &[Vec<usize>],
    effort: usize,
) -> Option<Vec<Vec<usize>>> {
    let mut cores = groups.pinned();
    let (mut order, empty): (Vec<_>, Vec<_>) =
        (0..cores.len()).partition(|&core| !cores[core].is_empty());
    order.extend(empty.into_iter().take(items.len()));
    let pinned = order.iter().map(|&core| cores[core].clone()).collect();
    let mut search = Search::new(groups, items, pinned, effort);
    let mut left = search.sums.len() - 1;
    for (turn, core) in order.into_iter().enumerate() {
        let (_, chosen) = search.best(turn, left)?;
        left ^= chosen;
        cores[core] = search.members(turn, chosen);
    }
    Some(cores)
}

impl<'a> Search<'a> {
    fn new(
        groups: &'a Groups,
        items: &'a [Vec<usize>],
        pinned: Vec<Vec<usize>>,
        effort: usize,
    ) -> Self {
        let mut sums = vec![Sums::default()];
        for item in items {
            sums.extend(Vec::from_iter(sums.iter().map(|without| without.and(groups, item))));
        }
        let borne = |members: &Vec<usize>| {
            groups.fitting(members).map_or(Nanos::ZERO, |plan| plan.latency_tolerance())
        };
        Self {
            items_bear: items.iter().map(borne).collect(),
            cores_bear: pinned.iter().map(borne).collect(),
            analysed: vec![vec![None; sums.len()]; pinned.len()],
            solved: vec![vec![None; sums.len()]; pinned.len()],
            spent: 0,
            groups,
            items,
            pinned,
            sums,
            effort,
        }
    }

    /// For sharing the items that are `left` among `core` and those after it.
    fn best(&mut self, core: usize, left: Items) -> Best {
        if core == self.pinned.len() {
            return (left == 0).then_some((0.0, 0));
        } else if let Some(known) = self.solved[core][left] {
            return known;
        }
        let mut best: Best = None;
        for (bound, own, chosen) in self.choices(core, left) {
            let is_better = |cost: f64| best.is_none_or(|(least, _)| cost < least - ROUNDING);
            let is_enough = best.is_some() && self.spent > POLISH;
            if !is_better(bound) || is_enough || self.spent > self.effort {
                break;
            }
            let Some(more) = self.analyse(core, chosen).filter(|more| is_better(bound + more))
            else {
                continue;
            };
            let cost = self.best(core + 1, left ^ chosen).map(|(rest, _)| own + more + rest);
            best = cost.filter(|&cost| is_better(cost)).map(|cost| (cost, chosen)).or(best);
        }
        *self.solved[core][left].insert(best)
    }

    /// What `core` could have, the most promising first. Each has the least that it and the cores after
    /// it could then cost, and its own cost.
    fn choices(&mut self, core: usize, left: Items) -> Vec<(f64, f64, Items)> {
        let (here, others) = (&self.pinned[core], &self.pinned[core + 1..]);
        let elsewhere = others.iter().fold(Sums::default(), |sums, it| sums.and(self.groups, it));
        let needed = match others {
            [] => left,
            // Among cores that are alike, the first may as well have the first item.
            _ if here.is_empty() => left & left.wrapping_neg(),
            _ => 0,
        };
        let (open, here, others) =
            (left ^ needed, Sums::default().and(self.groups, here), others.len() as f64);
        let subsets = std::iter::successors(Some(open), |&last| Some(last.checked_sub(1)? & open));
        let choice = |chosen: Items| {
            let (taken, rest) = (self.sums[chosen], self.sums[left ^ chosen]);
            let has_room = here.least_load + taken.least_load <= 1.0 + ROUNDING
                && elsewhere.least_load + rest.least_load <= others * (1.0 + ROUNDING);
            let own = (here.load + taken.load).powi(2);
            let if_even = (elsewhere.load + rest.load).powi(2) / others.max(1.0);
            let if_apart = elsewhere.squares + rest.squares;
            has_room.then_some((own + if_even.max(if_apart), own, chosen))
        };
        let mut choices = Vec::from_iter(subsets.filter_map(|subset| choice(subset | needed)));
        choices.sort_by(|a, b| a.0.total_cmp(&b.0));
        self.spent += (1 << open.count_ones()) / CHOICES_A_TASK;
        choices
    }

    fn analyse(&mut self, core: usize, chosen: Items) -> Option<f64> {
        let row = core.min(self.pinned.partition_point(|members| !members.is_empty()));
        if let Some(known) = self.analysed[row][chosen] {
            return known;
        }
        let members = self.members(core, chosen);
        self.spent += self.groups.size(&members);
        let cost = self.groups.fitting(&members).map(|plan| {
            let alone = self.each(chosen).map(|item| self.items_bear[item]);
            let alone = alone.fold(self.cores_bear[core], Nanos::min);
            (alone - plan.latency_tolerance()).ratio(alone.max(Nanos(1)))
        });
        *self.analysed[row][chosen].insert(cost)
    }

    fn each(&self, chosen: Items) -> impl Iterator<Item = usize> + use<> {
        (0..self.items.len()).filter(move |item| chosen >> item & 1 == 1)
    }

    fn members(&self, core: usize, chosen: Items) -> Vec<usize> {
        self.each(chosen)
            .flat_map(|item| &self.items[item])
            .chain(&self.pinned[core])
            .copied()
            .collect()
    }
}
