//! The best way to share out a few items, each of one or more groups.
//!
//! A core costs the square of its load, so the least sum is the most even. It costs up to 1 more for the
//! part of the kernel's latency that its items would bear alone, and do not bear together.
//!
//! Tasks that do not fit may fit with more beside them, since past 86 they share threads. So no choice is
//! ruled out by a part of it.

use std::collections::HashMap;

use super::groups::Groups;
use crate::Nanos;

/// A bit for each item.
type Items = usize;

/// A cost, and the items that the first of the cores then has.
type Best = Option<(f64, Items)>;

struct Search<'a> {
    groups: &'a Groups<'a>,
    items: &'a [Vec<usize>],
    pinned: Vec<Vec<usize>>,
    /// The load of every choice of items.
    loads: Vec<f64>,
    /// The latency that each item bears alone.
    bears: Vec<Nanos>,
    /// What each choice costs beyond its load, if it fits. Cores with nothing pinned share the key `None`.
    analysed: HashMap<(Option<usize>, Items), Option<f64>>,
    /// By core, for that core and those after it.
    solved: HashMap<(usize, Items), Best>,
    effort: usize,
}

/// The groups of each core, or `None` if no way fits. Once it has analysed `effort` tasks, it takes the
/// choices that are left not to fit.
pub(super) fn place(
    groups: &Groups,
    items: &[Vec<usize>],
    effort: usize,
) -> Option<Vec<Vec<usize>>> {
    let mut loads = vec![0.0];
    for load in items.iter().map(|item| groups.load(item)) {
        loads.extend(Vec::from_iter(loads.iter().map(|without| without + load)));
    }
    let bears = items.iter().map(|item| borne(groups, item)).collect();
    let (pinned, mut left, (analysed, solved)) =
        (groups.pinned(), loads.len() - 1, Default::default());
    let mut search = Search { groups, items, pinned, loads, bears, analysed, solved, effort };
    let members = |core| {
        let (_, chosen) = search.best(core, left)?;
        left ^= chosen;
        Some(search.members(core, chosen))
    };
    (0..groups.set.cpus.len()).map(members).collect()
}

fn borne(groups: &Groups, members: &[usize]) -> Nanos {
    groups.fitting(members).map_or(Nanos::ZERO, |plan| plan.latency_tolerance())
}

impl Search<'_> {
    /// For sharing the items that are `left` among `core` and those after it.
    fn best(&mut self, core: usize, left: Items) -> Best {
        if core == self.pinned.len() {
            return (left == 0).then_some((0.0, 0));
        } else if let Some(&known) = self.solved.get(&(core, left)) {
            return known;
        }
        let mut best: Best = None;
        for (bound, own, chosen) in self.choices(core, left) {
            let is_better = |cost: f64| best.is_none_or(|(least, _)| cost < least - 1e-9);
            if !is_better(bound) {
                break;
            }
            let Some(more) = self.analyse(core, chosen).filter(|more| is_better(bound + more))
            else {
                continue;
            };
            let cost = self.best(core + 1, left ^ chosen).map(|(rest, _)| own + more + rest);
            best = cost.filter(|&cost| is_better(cost)).map(|cost| (cost, chosen)).or(best);
        }
        self.solved.insert((core, left), best);
        best
    }

    /// What `core` could have, the most promising first. Each has the cost that all would have if the
    /// rest divided evenly, and the core's own.
    fn choices(&self, core: usize, left: Items) -> Vec<(f64, f64, Items)> {
        let pinned = Vec::from_iter(self.pinned[core..].iter().map(|it| self.groups.load(it)));
        let (others, elsewhere) = (pinned.len() - 1, pinned[1..].iter().sum::<f64>());
        let needed = match others {
            0 => left,
            // Among cores that are alike, the first may as well have the first item.
            _ if self.pinned[core..].iter().all(Vec::is_empty) => left & left.wrapping_neg(),
            _ => 0,
        };
        let open = left ^ needed;
        let subsets = std::iter::successors(Some(open), |&last| Some(last.checked_sub(1)? & open));
        let choice = |chosen: Items| {
            let (own, rest) =
                (pinned[0] + self.loads[chosen], elsewhere + self.loads[left ^ chosen]);
            (own * own + rest * rest / others.max(1) as f64, own * own, chosen)
        };
        let mut choices = Vec::from_iter(subsets.map(|subset| choice(subset | needed)));
        choices.sort_by(|a, b| a.0.total_cmp(&b.0));
        choices
    }

    fn analyse(&mut self, core: usize, chosen: Items) -> Option<f64> {
        let key = (Some(core).filter(|_| !self.pinned[core].is_empty()), chosen);
        if let Some(&known) = self.analysed.get(&key) {
            return known;
        }
        let members = self.members(core, chosen);
        self.effort = self.effort.checked_sub(self.groups.size(&members))?;
        let cost = self.groups.fitting(&members).map(|plan| {
            let alone = self.each(chosen).map(|item| self.bears[item]);
            let alone = alone.fold(borne(self.groups, &self.pinned[core]), Nanos::min);
            (alone - plan.latency_tolerance()).ratio(alone.max(Nanos(1)))
        });
        *self.analysed.entry(key).or_insert(cost)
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
