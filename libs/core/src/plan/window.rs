//! How much more work fits before a deadline.

use super::response::{Analyst, Exhausted, Search};
use crate::demand::{self, Load, positive, signed};
use crate::time::{Instant, Nanos};

/// What a division costs, in the terms of a search.
const DIVISION_COST: u64 = 6;

/// What a search costs to set up and to follow up, in its own rounds.
const SEARCH_COST: u64 = 32;

/// The time from the first release to `end`, in which `loads` must at some point leave a surplus
/// of `need`. A set's first deadline ends one, and the kernel's first second another.
pub(super) struct Window<'a> {
    loads: &'a [Load],
    end: Nanos,
    need: i64,
    /// Times that have been good so far, each with its surplus beyond the `need`.
    best_times: Vec<(Nanos, i64)>,
}

impl<'a> Window<'a> {
    pub fn new(loads: &'a [Load], end: Nanos, need: Nanos) -> Self {
        let mut window = Self { loads, end, need: signed(need), best_times: Vec::new() };
        window.best_times.push(window.at(end));
        window
    }

    /// Work that is sure to fit once every `period`; negative if some may have to go.
    pub fn known_room(&self, period: Nanos) -> i64 {
        self.best_times.iter().map(|&time| room_at(time, period)).fold(i64::MIN, i64::max)
    }

    /// Searches until the [known room](Self::known_room) is all that there is, or is `enough`.
    /// Room below `least` is not worth finding.
    fn explore(
        &mut self,
        period: Nanos,
        (least, enough): (i64, i64),
        analyst: &mut Analyst,
    ) -> Result<(), Exhausted> {
        let mut loads = [self.loads, &[Load { period, work: Nanos::ZERO }]].concat();
        let (mut known, mut most) = (self.known_room(period).max(least - 1), enough);
        let (mut from, mut halve, slot) = (Nanos(1), false, self.best_times.len());
        // Asking for a nanosecond more mostly ends the search. Halving bounds it when it does not.
        while known < most {
            let work = known + if halve { (most - known + 1) / 2 } else { 1 };
            loads[self.loads.len()].work = positive(work);
            analyst.spend(SEARCH_COST, loads.len())?;
            match analyst.search(&loads, self.need + work.min(0), from, self.end)? {
                Search::Passed(_) => most = work - 1,
                Search::Found(time) => {
                    let best = self.at(self.next_release(&loads, time));
                    (known, from) = (room_at(best, period), best.0);
                    self.best_times.truncate(slot);
                    self.best_times.push(best);
                }
            }
            halve = !halve;
        }
        Ok(())
    }

    /// The greatest surplus beyond the need, which may be negative. Understated if effort runs out.
    pub fn spare(&mut self, analyst: &mut Analyst) -> i64 {
        let (once, range) = (self.end, (-signed(Nanos::MAX), signed(self.end)));
        let _understated = self.explore(once, range, analyst);
        self.known_room(once)
    }

    fn at(&self, time: Nanos) -> (Nanos, i64) {
        (time, demand::surplus(self.loads, Instant::START + time) - self.need)
    }

    /// Up to then the surplus only grows.
    fn next_release(&self, loads: &[Load], time: Nanos) -> Nanos {
        let releases = loads.iter().map(|load| Nanos(time.0.next_multiple_of(load.period.0)));
        releases.fold(self.end, Nanos::min)
    }
}

fn room_at((time, spare): (Nanos, i64), period: Nanos) -> i64 {
    spare.div_euclid(time.0.div_ceil(period.0) as i64)
}

/// The most work that fits into all the `windows` once every `period`; negative if none does.
///
/// Only a window that is not known to have as much room as the tightest so far takes a search.
pub(super) fn room(
    windows: &mut [Window],
    period: Nanos,
    analyst: &mut Analyst,
) -> Result<i64, Exhausted> {
    analyst.spend(DIVISION_COST * 4, windows.iter().map(|each| each.best_times.len()).sum())?;
    let mut tightest_first: Vec<_> =
        windows.iter_mut().map(|window| (window.known_room(period), window)).collect();
    tightest_first.sort_by_key(|&(known, _)| known);
    let mut room = signed(period);
    for (known, window) in tightest_first {
        if known >= room || room < 0 {
            break;
        }
        window.explore(period, (0, room), analyst)?;
        room = room.min(window.known_room(period));
    }
    Ok(room)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn the_room_is_what_visiting_every_instant_finds(
            loads in prop::collection::vec((5..200u64, 1..12u64), 1..7),
            (end, need, period) in (1..900u64, 0..20u64, 1..900u64),
        ) {
            let loads: Vec<_> =
                loads.iter().map(|&(t, e)| Load { period: Nanos(t), work: Nanos(e) }).collect();
            let mut windows = [Window::new(&loads, Nanos(end), Nanos(need))];
            let times: Vec<_> = (1..=end).map(|x| windows[0].at(Nanos(x))).collect();
            let visited = times.iter().map(|&time| room_at(time, Nanos(period))).max().unwrap();
            let found = room(&mut windows, Nanos(period), &mut Analyst::new()).unwrap();
            prop_assert_eq!(found.max(-1), visited.max(-1));
            let spare = times.iter().map(|time| time.1).max();
            prop_assert_eq!(Some(windows[0].spare(&mut Analyst::new())), spare);
        }
    }

    #[test]
    fn a_million_rising_peaks_take_a_few_thousand_rounds() {
        let load = |period, work| Load { period, work };
        let loads = [load(Nanos(500), Nanos(100)), load(Nanos::millis(900), Nanos::millis(500))];
        let mut window = Window::new(&loads, Nanos::secs(1), Nanos::ZERO);
        assert_eq!(window.spare(&mut Analyst::with_effort(100_000)), 220_000_000);
    }
}
