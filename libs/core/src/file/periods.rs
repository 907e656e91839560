//! Exact periods, and their rounding to nanoseconds.
//!
//! 60 Hz divides 30 Hz, but 16,666,667 ns does not divide 33,333,333 ns. So tasks joined by inputs
//! round their common measure once, and take whole multiples of it.

use crate::Nanos;
use crate::model::MAX_DURATION;

/// Rounding a group may change its periods by one part in this many, as a crystal's error might.
const TOLERANCE: u128 = 10_000;

/// So many nanoseconds over so many parts, in lowest terms. From 1 ns to [`MAX_DURATION`].
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Period {
    nanos: u128,
    parts: u128,
}

impl Period {
    pub fn new(nanos: u128, parts: u128) -> Self {
        let common = gcd(nanos, parts);
        Self { nanos: nanos / common, parts: parts / common }
    }

    pub fn rounded(self) -> Nanos {
        Nanos(nearest(self.nanos, self.parts) as u64)
    }

    pub fn is_harmonic_with(self, other: Self) -> bool {
        self.divides(other) || other.divides(self)
    }

    /// How many times as long as `other` it is.
    pub fn ratio(self, other: Self) -> f64 {
        self.nanos as f64 / self.parts as f64 * (other.parts as f64 / other.nanos as f64)
    }

    /// The whole multiple or whole part of it that is nearest to `aim`.
    pub fn harmonic_near(self, aim: Self) -> Option<Self> {
        let (nanos, parts) = match aim.ratio(self) {
            times if times >= 1.0 => (self.nanos.checked_mul(times.round() as u128)?, self.parts),
            part => (self.nanos, self.parts.checked_mul(part.recip().round() as u128)?),
        };
        (1..=MAX_DURATION.0.into()).contains(&(nanos / parts)).then(|| Self::new(nanos, parts))
    }

    fn divides(self, longer: Self) -> bool {
        longer.nanos.is_multiple_of(self.nanos) && self.parts.is_multiple_of(longer.parts)
    }
}

/// Rounds periods so that each still divides those that it did. `None` if that moves them too far.
pub(super) fn round_together(periods: &[Period]) -> Option<Vec<Nanos>> {
    if let [alone] = periods {
        return Some(vec![alone.rounded()]);
    }
    let nanos = periods.iter().fold(0, |common, period| gcd(common, period.nanos));
    let lcm = |all: u128, period: &Period| (all / gcd(all, period.parts)).checked_mul(period.parts);
    let parts = periods.iter().try_fold(1, lcm)?;
    let measure = nearest(nanos, parts);
    if measure.checked_mul(parts)?.abs_diff(nanos) > nanos / TOLERANCE {
        return None;
    }
    let round = |period: &Period| {
        let multiple = (period.nanos / nanos).checked_mul(parts / period.parts)?;
        let length = Nanos(multiple.checked_mul(measure)?.try_into().ok()?);
        (length <= MAX_DURATION).then_some(length)
    };
    periods.iter().map(round).collect()
}

/// The integer nearest to a fraction.
pub(super) fn nearest(above: u128, below: u128) -> u128 {
    above / below + u128::from(above % below >= below.div_ceil(2))
}

fn gcd(a: u128, b: u128) -> u128 {
    if b == 0 { a } else { gcd(b, a % b) }
}
