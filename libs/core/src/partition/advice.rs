//! Why no placement fits: which group does not, and which inputs to delay so that one would.

use super::groups::{Group, Groups, load_of, share};
use super::search::{self, MAX_EXACT_GROUPS};
use crate::graph::{self, as_delayed};
use crate::plan::order;
use crate::{Diagnostic, Plan, TaskSet};

/// The most inputs that are delayed in one cut, and the most cuts of each kind in one group.
const WIDEST_CUT: usize = 6;
const MOST_CUTS: usize = 64;
/// The most tasks that the trial of one cut analyses, and that the sets on trial have between them.
const TRIAL_EFFORT: usize = 20_000;
const MOST_ON_TRIAL: usize = 100_000;
const MOST_TRIALS: usize = 16;
/// The most cuts in one piece of advice.
const MOST_ROUNDS: usize = 4;

const SHORTEN: &str = "shorten wcets or lengthen periods";
const SPLIT: &str = "split them by listing some inputs under delayed-inputs";

/// Inputs, each as its consumer and its producer.
type Cut = Vec<(usize, usize)>;

/// The `cores` are as near as the search came, and had no room for the `misfit`.
pub(super) fn explain(groups: &Groups, cores: &[Vec<usize>], misfit: usize) -> Diagnostic {
    let oversized = (0..groups.all.len()).find_map(|group| Some((group, flaw(groups, &[group])?)));
    let splittable = oversized.as_ref().map(|it| it.0).filter(|&it| groups.all[it].tasks.len() > 1);
    let problem = match oversized {
        Some((group, flaw)) => too_large(groups.set, &groups.all[group], flaw),
        None => overfull_by_the_file(groups).unwrap_or_else(|| no_room(groups, cores, misfit)),
    };
    if let Some(cut) = cut_that_fits(groups.set) {
        return problem.help(format!("list {}: then it fits", as_delayed(&groups.set.tasks, &cut)));
    }
    match splittable {
        Some(group) => problem.help(shorten_or_split(groups, group)),
        None => problem,
    }
}

fn flaw(groups: &Groups, members: &[usize]) -> Option<Diagnostic> {
    groups.plan(members).filter(|plan| !plan.can_run())?.daemon_verdict().err()
}

/// A `group` that has this `flaw` even alone.
fn too_large(set: &TaskSet, group: &Group, flaw: Diagnostic) -> Diagnostic {
    if group.tasks.len() < 2 {
        return flaw.note("that is with a core to itself");
    }
    let (subject, line) = describe(set, group);
    let problem = Diagnostic::new(format!("one core is not enough for {subject}")).at(line);
    Diagnostic { notes: [vec![flaw.message], flaw.notes].concat(), ..problem }
}

/// The ways out for a `group` that is too large for one core.
fn shorten_or_split(groups: &Groups, group: usize) -> String {
    let plan = groups.plan(&[group]);
    let shorten = match plan.as_ref().and_then(Plan::wcet_to_shorten) {
        Some((name, wcet)) => format!("shorten the wcet of {name:?} to {wcet}"),
        None => SHORTEN.into(),
    };
    match fits_with(groups.set, &graph::inputs(&groups.set.tasks)) {
        true => format!("{shorten}, or {SPLIT}"),
        false => format!("{shorten}, or both {SPLIT} and add a core to `cpus`"),
    }
}

fn overfull_by_the_file(groups: &Groups) -> Option<Diagnostic> {
    groups.pinned().iter().zip(&groups.set.cpus).find_map(|(members, cpu)| {
        let flaw = flaw(groups, members)?;
        let otherwise = flaw.help.as_ref().map(|help| format!("; or {help}")).unwrap_or_default();
        let note = format!("that is on CPU {cpu}, with only what the `cpu` keys put there");
        Some(flaw.note(note).help(format!("remove or change some of those keys{otherwise}")))
    })
}

fn no_room(groups: &Groups, cores: &[Vec<usize>], misfit: usize) -> Diagnostic {
    let (subject, line) = describe(groups.set, &groups.all[misfit]);
    let mut problem = Diagnostic::new(format!("no core has room for {subject}")).at(line);
    let mut shares =
        cores.iter().zip(&groups.set.cpus).filter(|(members, _)| members.contains(&misfit));
    if let Some((flaw, cpu)) = shares.find_map(|(members, cpu)| Some((flaw(groups, members)?, cpu)))
    {
        problem = problem.note(format!("with it on CPU {cpu}, {}", flaw.message));
        problem.notes.extend(flaw.notes);
    }
    if !search::is_exact(groups) {
        problem = problem.note(format!(
            "with more than {MAX_EXACT_GROUPS} groups, not every way is tried; `cpu` keys can give one"
        ));
    }
    problem.help(format!("add a core to `cpus`, {SHORTEN}"))
}

/// In words, and its line.
fn describe(set: &TaskSet, group: &Group) -> (String, usize) {
    if let Some(alarm) = group.alarm.map(|index| &set.alarms[index]) {
        return (format!("the reserved alarm {:?}", alarm.name), alarm.line);
    }
    let first = &set.tasks[group.tasks[0]];
    let others = match group.tasks[1..] {
        [] => String::new(),
        [other] => format!(" and {:?}, which inputs join", set.tasks[other].name),
        ref others => format!(" and the {} tasks that inputs join to it", others.len()),
    };
    (format!("{:?}{others}", first.name), first.line)
}

/// A group that needs three cores takes two cuts, so the most promising is kept if none is enough.
fn cut_that_fits(whole: &TaskSet) -> Option<Cut> {
    let trials = MOST_TRIALS.min(MOST_ON_TRIAL / whole.tasks.len());
    let fits = |cuts: &[Cut]| fits_with(whole, &cuts.concat());
    let mut kept = Vec::new();
    for _ in 0..MOST_ROUNDS.min(trials / 2) {
        let mut cuts = cuts(&Groups::new(&delayed(whole, &kept.concat())));
        cuts.truncate(trials);
        let promising = cuts.first()?.clone();
        cuts.sort_by_key(Vec::len);
        let mut ways = cuts.into_iter().map(|cut| [kept.clone(), vec![cut]].concat());
        let Some(mut way) = ways.find(|way| fits(way)) else {
            kept.push(promising);
            continue;
        };
        for earlier in (0..kept.len()).rev() {
            let without = [&way[..earlier], &way[earlier + 1..]].concat();
            way = if fits(&without) { without } else { way };
        }
        return Some(way.concat());
    }
    None
}

/// Ways to split the heaviest groups, those first that take the most off one.
fn cuts(groups: &Groups) -> Vec<Cut> {
    let mut rated = Vec::new();
    for group in groups.all.iter().filter(|group| group.tasks.len() > 1).take(MOST_TRIALS) {
        let own = share(groups.set, &group.tasks, &[]);
        for cut in cuts_of(&own) {
            let load = |part: &Vec<usize>| {
                part.iter().map(|&it| load_of(groups.set, &own.tasks[it])).sum()
            };
            let parts = graph::components(&delayed(&own, &cut).tasks);
            let relief = group.load - parts.iter().map(load).fold(0.0, f64::max);
            let cut = cut
                .iter()
                .map(|&(consumer, producer)| (group.tasks[consumer], group.tasks[producer]));
            rated.extend((parts.len() > 1).then(|| (relief, Cut::from_iter(cut))));
        }
    }
    rated.sort_by(|a, b| b.0.total_cmp(&a.0).then(a.1.len().cmp(&b.1.len())));
    rated.into_iter().map(|(_, cut)| cut).collect()
}

/// Single inputs, and all those that cross one level of priority.
fn cuts_of(set: &TaskSet) -> Vec<Cut> {
    let (inputs, mut ranks) = (graph::inputs(&set.tasks), vec![0; set.tasks.len()]);
    order::from_the_top(&set.tasks)
        .into_iter()
        .enumerate()
        .for_each(|(rank, task)| ranks[task] = rank);
    let across = |level| {
        Cut::from_iter(
            inputs.iter().copied().filter(|&(to, from)| ranks[from] < level && level <= ranks[to]),
        )
    };
    let single = inputs.iter().step_by(inputs.len().div_ceil(MOST_CUTS)).map(|&input| vec![input]);
    let levels = (1..ranks.len()).step_by(ranks.len().div_ceil(MOST_CUTS)).map(across);
    let mut cuts = Vec::from_iter(single.chain(levels).filter(|cut| cut.len() <= WIDEST_CUT));
    cuts.sort();
    cuts.dedup();
    cuts
}

fn fits_with(set: &TaskSet, cut: &Cut) -> bool {
    search::place(&Groups::new(&delayed(set, cut)), TRIAL_EFFORT).misfit.is_none()
}

fn delayed(set: &TaskSet, cut: &Cut) -> TaskSet {
    let mut set = set.clone();
    for &(consumer, producer) in cut {
        set.tasks[consumer].inputs.retain(|&input| input != producer);
        set.tasks[consumer].delayed_inputs.push(producer);
    }
    set
}
