//! Choosing a core for each group. It goes by the task set alone, so the result is always the same.

use super::exact;
use super::groups::Groups;
use crate::Nanos;

/// With up to so many groups, a placement is found if there is one. All that the file gives to one core
/// counts as one group.
pub(super) const MAX_EXACT_GROUPS: usize = 14;
/// The most tasks that one attempt analyses, when there are more groups.
const EFFORT: usize = 500_000;

pub(super) struct Outcome {
    /// The groups of each core.
    pub cores: Vec<Vec<usize>>,
    /// If they do not fit, a group for which there was no room.
    pub misfit: Option<usize>,
}

/// Whether every way is tried.
pub(super) fn is_exact(groups: &Groups) -> bool {
    let taken = groups.pinned().iter().filter(|members| !members.is_empty()).count();
    groups.free().count() + taken <= MAX_EXACT_GROUPS
}

/// No attempt analyses much more than `effort` tasks.
pub(super) fn place(groups: &Groups, effort: usize) -> Outcome {
    let (free, limited) = (Vec::from_iter(groups.free()), effort.min(EFFORT));
    let found = match is_exact(groups) {
        true => exact::place(groups, &bundles(groups, free), effort),
        false => place_many(groups, free, limited),
    };
    found.map(|cores| Outcome { cores, misfit: None }).unwrap_or_else(|| {
        let Outcome { cores, misfit } = one_by_one(groups, false, limited);
        let overfull = || cores.iter().find(|it| groups.fitting(it).is_none())?.last().copied();
        Outcome { misfit: misfit.or_else(overfull), cores }
    })
}

/// Going by the loads alone is quick, and usually as good as any way.
fn place_many(groups: &Groups, free: Vec<usize>, effort: usize) -> Option<Vec<Vec<usize>>> {
    let rate = |cores: Vec<Vec<usize>>| {
        let plans: Vec<_> = cores.iter().map(|it| groups.fitting(it)).collect::<Option<_>>()?;
        let bears = plans.iter().map(|plan| plan.latency_tolerance()).min();
        let busiest = plans.iter().map(|plan| plan.budgeted_utilization()).fold(0.0, f64::max);
        Some((
            groups.set.machine.margin / 2 - bears.unwrap_or_default(),
            (busiest * 1e6) as u64,
            cores,
        ))
    };
    let even = rate(one_by_one(groups, false, 0).cores);
    if let Some((Nanos::ZERO, _, cores)) = even {
        return Some(cores);
    }
    let checked = [false, true].map(|packs| one_by_one(groups, packs, effort).cores);
    let others = checked.into_iter().chain(exact::place(groups, &bundles(groups, free), effort));
    others.filter_map(rate).chain(even).min().map(|(.., cores)| cores)
}

/// Gives each group, the heaviest first, the emptiest core on which it fits, or the fullest if it `packs`.
/// Once the `effort` is spent it takes the emptiest untried.
fn one_by_one(groups: &Groups, packs: bool, mut effort: usize) -> Outcome {
    let (mut cores, mut misfit) = (groups.pinned(), None);
    let mut loads = Vec::from_iter(cores.iter().map(|members| groups.load(members)));
    for group in groups.free() {
        let mut order = Vec::from_iter(0..cores.len());
        order.sort_by(|&a, &b| loads[a].total_cmp(&loads[b]));
        let mut core = order[0];
        if effort > 0 {
            if packs {
                order.reverse();
            }
            let has_room = |&core: &usize| {
                let members = [&cores[core][..], &[group]].concat();
                effort = effort.saturating_sub(groups.size(&members));
                groups.fitting(&members).is_some()
            };
            match order.into_iter().find(has_room) {
                Some(roomy) => core = roomy,
                None => (misfit, effort) = (Some(group), 0),
            }
        }
        cores[core].push(group);
        loads[core] += groups.all[group].load;
    }
    Outcome { cores, misfit }
}

/// Few enough for the exact search, of about equal load. Groups of one period stay together, since
/// a core has less to do for fewer periods.
fn bundles(groups: &Groups, mut free: Vec<usize>) -> Vec<Vec<usize>> {
    if free.len() <= MAX_EXACT_GROUPS {
        return free.into_iter().map(|group| vec![group]).collect();
    }
    free.sort_by_key(|&group| groups.all[group].shortest_period);
    let (total, mut before) = (groups.load(&free), 0.0);
    let mut bundles = vec![Vec::new(); MAX_EXACT_GROUPS];
    for group in free {
        let place = (before / total * MAX_EXACT_GROUPS as f64) as usize;
        bundles[place.min(MAX_EXACT_GROUPS - 1)].push(group);
        before += groups.all[group].load;
    }
    bundles.retain(|bundle| !bundle.is_empty());
    bundles
}
