//! Exact response-time analysis for fixed priorities and a common first release.

use std::collections::HashMap;

use super::curve::Curve;
use crate::demand::{Load, released_before, signed, surplus, utilization};
use crate::time::{Instant, Nanos};

/// The most terms that one analysis may sum: a tenth or two of a second's work.
pub(super) const MAX_ANALYSIS_TERMS: u64 = 200_000_000;

/// Once a deadline is lost, the search for how badly gives up after this many rounds.
const ROUNDS_PAST_DEADLINE: u32 = 200;

/// The terms for the exact responses of jobs that are known to fit, or that lie below a miss.
const OPTIONAL_TERMS: u64 = 30_000_000;

/// The fewest and the most rounds between two leaps, each of which costs several rounds.
const LEAP_INTERVALS: (u32, u32) = (4, 1024);

/// What a round costs beside its terms, in terms.
const ROUND_COST: u64 = 32;

/// The analyst's effort ran out.
#[derive(Debug)]
pub(super) struct Exhausted;

/// Analyses priority orders, all from one allowance of effort.
pub(super) struct Analyst {
    terms_left: u64,
    optional_left: u64,
    round_cost: u64,
}

impl Analyst {
    /// For a verdict. Its effort says which files load, and so must never shrink.
    pub fn new() -> Self {
        Self { terms_left: MAX_ANALYSIS_TERMS, optional_left: OPTIONAL_TERMS, round_cost: 1 }
    }

    /// For a figure that can be left out or understated.
    pub fn with_effort(terms: u64) -> Self {
        Self { terms_left: terms, optional_left: 0, round_cost: ROUND_COST }
    }

    /// Pays for so many `rounds` over so many `loads`.
    pub fn spend(&mut self, rounds: u64, loads: usize) -> Result<(), Exhausted> {
        let terms = rounds * (loads as u64 + self.round_cost);
        self.terms_left = self.terms_left.checked_sub(terms).ok_or(Exhausted)?;
        Ok(())
    }

    /// When the first job of each load ends. The loads are in priority order, each with its deadline and
    /// delayed by `blocking`. `None` is a job that misses its deadline by more than was worth finding out, or one
    /// below a miss whose end was not worth finding. A job that is known to fit gets an upper
    /// bound if its end is not worth finding.
    pub fn responses(
        &mut self,
        loads: &[(Load, Nanos)],
        blocking: Nanos,
    ) -> Result<Vec<Option<Nanos>>, Exhausted> {
        // Loads of one period are summed, so the cost grows with the periods and not the tasks.
        let mut above: Vec<Load> = Vec::new();
        let mut places = HashMap::new();
        let mut responses = Vec::with_capacity(loads.len());
        let (mut earliest, mut missed) = (blocking, false);
        for &(load, deadline) in loads {
            let (own, guess) = (blocking + load.work, earliest + load.work);
            let settle = |analyst: &mut Self| analyst.settle(&above, own, deadline, guess);
            let bound = upper_bound(&above, own, deadline);
            let exact = match missed || bound.is_some() {
                true => self.if_quick(above.len(), settle)?,
                false => Some(settle(self)?),
            };
            let response = exact.unwrap_or(bound);
            earliest = exact.map_or(guess, |response| response.unwrap_or(blocking));
            missed |= response.is_none_or(|response| response > deadline);
            responses.push(response);
            let place = *places.entry(load.period).or_insert_with(|| {
                above.push(Load { period: load.period, work: Nanos::ZERO });
                above.len() - 1
            });
            above[place].work += load.work;
        }
        Ok(responses)
    }

    /// Makes a `search`, over so many `loads`, that no verdict hangs on. It gets what is left of
    /// [`OPTIONAL_TERMS`], and a few rounds in any case. `None` if that is too little.
    fn if_quick<T>(
        &mut self,
        loads: usize,
        search: impl FnOnce(&mut Self) -> Result<T, Exhausted>,
    ) -> Result<Option<T>, Exhausted> {
        let (few, cost) = (2 * u64::from(ROUNDS_PAST_DEADLINE), loads as u64 + ROUND_COST);
        let lent = self.optional_left + few * cost;
        let mut borrower = Self::with_effort(lent);
        let found = search(&mut borrower).ok();
        let used = lent - borrower.terms_left;
        let beyond = used.saturating_sub(self.optional_left);
        self.optional_left -= used - beyond;
        self.spend(beyond / cost, loads).map(|()| found)
    }

    /// Iterates from `guess`, which is no later than the answer, to the least fixed point.
    fn settle(
        &mut self,
        above: &[Load],
        own: Nanos,
        deadline: Nanos,
        mut guess: Nanos,
    ) -> Result<Option<Nanos>, Exhausted> {
        let mut rounds_left = ROUNDS_PAST_DEADLINE;
        if guess <= deadline {
            match self.search(above, signed(own), guess, deadline)? {
                Search::Found(response) => return Ok(Some(response)),
                Search::Passed(last) => guess = own + released_before(above, Instant::START + last),
            }
            rounds_left -= 1;
        }
        while rounds_left > 0 && guess < Nanos::MAX {
            self.spend(1, above.len())?;
            let next = own + released_before(above, Instant::START + guess);
            if next == guess {
                return Ok(Some(next));
            }
            (guess, rounds_left) = (next, rounds_left - 1);
        }
        Ok(None)
    }

    /// Looks for the first time, `from` up to `limit`, at which `loads` leave a surplus of `need`.
    pub fn search(
        &mut self,
        loads: &[Load],
        need: i64,
        from: Nanos,
        limit: Nanos,
    ) -> Result<Search, Exhausted> {
        let (curve, need, limit) = (Curve::new(loads), need as f64, limit.0 as f64);
        let (mut x, mut interval) = (from.0 as f64, LEAP_INTERVALS.0);
        loop {
            let start = x;
            for _ in 0..interval {
                self.spend(1, loads.len())?;
                match need + curve.released_before(x) {
                    next if next <= x => return Ok(Search::Found(Nanos(x as u64))),
                    next if next > limit => return Ok(Search::Passed(Nanos(x as u64))),
                    next => x = next,
                }
            }
            let reach = curve.leap(need, x, limit);
            let paid_off = reach - x > 4.0 * (x - start);
            interval = if paid_off { interval / 2 } else { interval * 2 };
            (x, interval) = (reach, interval.clamp(LEAP_INTERVALS.0, LEAP_INTERVALS.1));
        }
    }
}

/// A time up to `deadline` by which `work` is done below `above`, if one can be seen at once.
fn upper_bound(above: &[Load], work: Nanos, deadline: Nanos) -> Option<Nanos> {
    let burst = work + above.iter().map(|load| load.work).sum();
    let at_a_steady_rate = Nanos((burst.0 as f64 / (1.0 - utilization(above))) as u64);
    let is_done = |&time: &Nanos| surplus(above, Instant::START + time) >= signed(work);
    [at_a_steady_rate.min(deadline), deadline].into_iter().find(is_done)
}

/// How a [search](Analyst::search) ended.
pub(super) enum Search {
    /// The first time that has the surplus.
    Found(Nanos),
    /// There is none. This is the last that was tried.
    Passed(Nanos),
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::MAX_DURATION;

    /// The last response of these `(period, work)` loads, and the terms that all of them took.
    fn last_response(loads: &[(u64, u64)]) -> (Option<Nanos>, u64) {
        let load = |&(t, e)| (Load { period: Nanos(t), work: Nanos(e) }, Nanos(t));
        let loads: Vec<_> = loads.iter().map(load).collect();
        let mut analyst = Analyst::new();
        let last = analyst.responses(&loads, Nanos::ZERO).unwrap().pop().unwrap();
        (last, MAX_ANALYSIS_TERMS - analyst.terms_left + OPTIONAL_TERMS - analyst.optional_left)
    }

    #[test]
    fn a_job_that_gets_a_millionth_of_the_core_takes_a_few_rounds() {
        let (response, terms) = last_response(&[(1_000_000, 999_999), (MAX_DURATION.0, 1_000_000)]);
        assert_eq!(response, Some(Nanos::secs(1_000)));
        assert!(terms < 100_000, "{terms}");
    }

    #[test]
    fn a_job_that_gets_none_of_the_core_is_not_followed_to_its_deadline() {
        let (response, terms) = last_response(&[(1_000, 500), (2_000, 1_000), (MAX_DURATION.0, 1)]);
        assert!(response.is_none() && terms < 100_000, "{terms}");
    }

    #[test]
    fn little_is_spent_on_the_jobs_below_a_miss() {
        let periods = [1_000_003, 1_100_009, 1_200_007, 1_300_021, 1_400_017, 1_500_007];
        let mut loads = periods.map(|period| (period, period / 6)).to_vec();
        loads.push((MAX_DURATION.0, 1));
        assert!(last_response(&loads).1 < OPTIONAL_TERMS + 10_000);
    }

    #[test]
    fn a_job_that_plainly_fits_gets_a_bound_if_its_end_is_hard_to_find() {
        let above = [(5_000_000, 2_500_000), (5_000_001, 2_500_000)];
        let (response, terms) = last_response(&[above[0], above[1], (MAX_DURATION.0, 2_000_000)]);
        let above = above.map(|(t, e)| Load { period: Nanos(t), work: Nanos(e) });
        assert!(surplus(&above, Instant::START + response.unwrap()) >= 2_000_000);
        assert!(terms < OPTIONAL_TERMS + 10_000, "{terms}");
    }
}
