//! The course of a run on any number of cores, which meet only when an alarm must be given to one.

use std::ops::Range;
use std::sync::Arc;

use super::record::{Arrival, Runner, Simulation};
use super::simulator::Simulator;
use crate::partition::{self, Partition};
use crate::plan::Plan;
use crate::scheduler::Rejection;
use crate::time::{Instant, Nanos};

/// Without an end given, a run stops at most this long after its last alarm.
const MAX_TAIL: Nanos = Nanos::secs(10);

/// An arrival on its way.
struct Routed {
    arrival: Arrival,
    /// The cores that may take it.
    cores: Range<usize>,
    /// Its index among the alarms of its core, if it is a named one.
    named: Option<usize>,
}

/// Runs one core to `until`, or else to the end of the hyperperiod in which the last alarm ends. `needs`
/// says how much of its budget each job or alarm really takes.
pub fn simulate_plan(
    plan: &Arc<Plan>,
    arrivals: &[Arrival],
    until: Option<Instant>,
    needs: impl FnMut(Runner, Nanos) -> Nanos,
) -> Simulation {
    let route = |&arrival: &Arrival| Routed { arrival, cores: 0..1, named: arrival.named };
    run(vec![Simulator::new(plan, 1, needs)], arrivals.iter().map(route).collect(), until).remove(0)
}

/// Runs every core as far, with every job and alarm taking its whole budget. A named alarm goes to its own
/// core, and any other to the one with the best answer.
pub fn simulate_cores(
    partition: &Partition,
    arrivals: &[Arrival],
    until: Option<Instant>,
) -> Vec<Simulation> {
    let count = partition.cores.len();
    let route = |&arrival: &Arrival| {
        let home = arrival.named.map(|index| partition.find_alarm(index));
        let cores = home.map_or(0..count, |(core, _)| core..core + 1);
        Routed { arrival, cores, named: home.map(|(_, index)| index) }
    };
    let cores = partition.cores.iter().map(|core| Simulator::new(&core.plan, count, |_, all| all));
    run(cores.collect(), arrivals.iter().map(route).collect(), until)
}

fn run<F: FnMut(Runner, Nanos) -> Nanos>(
    mut all: Vec<Simulator<F>>,
    mut arrivals: Vec<Routed>,
    until: Option<Instant>,
) -> Vec<Simulation> {
    arrivals.retain(|it| until.is_none_or(|until| it.arrival.at <= until));
    arrivals.sort_by_key(|it| it.arrival.at);
    let (mut last_id, mut last_arrival) = (0, Instant::START);
    for (order, Routed { arrival, cores, named }) in arrivals.into_iter().enumerate() {
        if !all[cores.clone()].iter_mut().all(|core| core.run_to(arrival.at)) {
            break;
        }
        let quote = |core: usize| (all[core].scheduler.quote(arrival.ask).admission, core);
        let quotes = Vec::from_iter(cores.clone().filter(|_| cores.len() > 1).map(quote));
        let best = quotes.iter().min_by_key(|it| it.0.rank()).map_or(cores.start, |it| it.1);
        match &mut all[best].admit(arrival, named, order, last_id + 1).verdict {
            Ok(_) => last_id += 1,
            Err(Rejection { offer, .. }) => {
                *offer = quotes.iter().fold(*offer, |best, (quote, _)| best.or(quote.offer()));
            }
        }
        last_arrival = arrival.at;
    }
    let end = until.unwrap_or_else(|| natural_end(&mut all, last_arrival));
    all.into_iter().map(|core| core.finish(end)).collect()
}

/// Runs until no alarm is left, and returns the end of that hyperperiod.
fn natural_end<F: FnMut(Runner, Nanos) -> Nanos>(
    all: &mut [Simulator<F>],
    last_arrival: Instant,
) -> Instant {
    all.iter_mut().for_each(|core| core.run_while(Instant::NEVER, |core| core.has_alarms()));
    let now = all.iter().map(|core| core.scheduler.now()).fold(Instant::START, Instant::max);
    let covered = now.max(last_arrival + Nanos(1));
    let hyperperiod = partition::hyperperiod(all.iter().map(|core| core.plan.as_ref()));
    let end = hyperperiod.and_then(|length| covered.0.checked_next_multiple_of(length.0));
    let end = end.map_or(Instant::NEVER, Instant);
    all.iter_mut().for_each(|core| core.result.capped |= end > now + MAX_TAIL);
    end.min(now + MAX_TAIL)
}
