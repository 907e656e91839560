//! Periods that were written with too few decimals. `333.33Hz` beside `1kHz` means a third of it.
//!
//! Such a period is taken for a whole multiple or part of another, if that differs from what was
//! written by less than one in its last digit.

use super::periods::Period;

/// The most periods that one is compared with, which keeps a huge file quick to read.
const MOST_COMPARED: usize = 256;

#[derive(Clone, Copy)]
pub(super) struct Written {
    pub period: Period,
    /// Its digits as one number, if it has decimals.
    pub digits: Option<u64>,
    pub is_rate: bool,
}

/// How sure a guess has to be.
#[derive(Clone, Copy)]
pub(super) enum Guess {
    /// The file would be refused without it, so three digits will do.
    Needed,
    /// Only a rate, whose digits would match by chance once in fifty times or less.
    Sure,
}

/// The period that each of `written` stands for.
pub(super) fn meant(written: &[Written], guess: Guess) -> Vec<Period> {
    let mut periods: Vec<_> = written.iter().map(|each| each.period).collect();
    // The fewer its digits, the likelier that a period is exact.
    let mut order: Vec<_> = (0..written.len()).collect();
    order.sort_by_key(|&index| written[index].digits);
    let mut settled = Vec::new();
    for index in order {
        periods[index] = written[index].beside(&settled, guess).unwrap_or(periods[index]);
        if settled.len() < MOST_COMPARED && !settled.contains(&periods[index]) {
            settled.push(periods[index]);
        }
    }
    periods
}

impl Written {
    /// What it stands for beside the nearest of `others` that it matches.
    fn beside(self, others: &[Period], guess: Guess) -> Option<Period> {
        // Past a billion, a digit is worth less than a nanosecond a second.
        let digits = self.digits?.min(1_000_000_000) as f64;
        let matching = |&other: &Period| {
            let times = self.period.ratio(other).max(other.ratio(self.period));
            let is_allowed = match guess {
                Guess::Needed => digits >= 100.0,
                Guess::Sure => self.is_rate && digits >= 1_000.0 && digits >= times.round() * 100.0,
            };
            let meant = is_allowed.then(|| other.harmonic_near(self.period))??;
            let change =
                if self.is_rate { self.period.ratio(meant) } else { meant.ratio(self.period) };
            ((change - 1.0).abs() * digits < 0.99).then_some((times, meant))
        };
        others.iter().filter_map(matching).min_by(|a, b| a.0.total_cmp(&b.0)).map(|best| best.1)
    }
}
