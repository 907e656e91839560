//! Exact response-time analysis for fixed priorities and a common first release.

use std::collections::HashMap;

use crate::demand::{Load, released_before};
use crate::time::{Instant, Nanos};

/// The most terms that one analysis may sum: about a second's work.
pub const MAX_ANALYSIS_TERMS: u64 = 200_000_000;

/// Once a deadline is lost, the search for how badly gives up after this many rounds.
const ROUNDS_PAST_DEADLINE: u32 = 200;

/// The analysis needed more than [`MAX_ANALYSIS_TERMS`].
#[derive(Debug)]
pub(super) struct Exhausted;

/// Analyses priority orders, all from one allowance of effort.
pub(super) struct Analyst {
    terms_left: u64,
}

impl Analyst {
    pub fn new() -> Self {
        Self { terms_left: MAX_ANALYSIS_TERMS }
    }

    /// When the first job of each load ends, the loads being in priority order and each delayed by
    /// `blocking`. `None` is a job that misses its deadline by more than was worth finding out.
    pub fn responses(
        &mut self,
        loads: &[Load],
        blocking: Nanos,
    ) -> Result<Vec<Option<Nanos>>, Exhausted> {
        // Loads of one period are summed, so the cost grows with the periods and not the tasks.
        let mut above: Vec<Load> = Vec::new();
        let mut places = HashMap::new();
        let mut responses = Vec::with_capacity(loads.len());
        let mut previous = Some(blocking);
        for &load in loads {
            previous = match previous {
                Some(previous) => self.settle(&above, load, blocking, previous + load.work)?,
                None => self.settle(&above, load, blocking, blocking + load.work)?,
            };
            responses.push(previous);
            let place = *places.entry(load.period).or_insert_with(|| {
                above.push(Load { period: load.period, work: Nanos::ZERO });
                above.len() - 1
            });
            above[place].work += load.work;
        }
        Ok(responses)
    }

    /// Iterates from `guess`, which is no later than the answer, to the least fixed point.
    fn settle(
        &mut self,
        above: &[Load],
        load: Load,
        blocking: Nanos,
        mut guess: Nanos,
    ) -> Result<Option<Nanos>, Exhausted> {
        let mut rounds_past_deadline = 0;
        while rounds_past_deadline < ROUNDS_PAST_DEADLINE && guess < Nanos::MAX {
            let terms = above.len() as u64 + 1;
            self.terms_left = self.terms_left.checked_sub(terms).ok_or(Exhausted)?;
            let next = blocking + load.work + released_before(above, Instant::START + guess);
            if next == guess {
                return Ok(Some(next));
            }
            guess = next;
            rounds_past_deadline += u32::from(guess > load.period);
        }
        Ok(None)
    }
}
