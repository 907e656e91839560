//! Periodic demand in a form that is quick to evaluate many times over.
//!
//! In floating point a quotient is a product, and several are worked out at once. The results are
//! exact for instants up to 2^49 ns, which is six times the longest deadline.

use crate::demand::Load;

const LANES: usize = 4;

/// Adding this and taking it away again rounds to the nearest whole number.
const ROUNDER: f64 = (3_u64 << 51) as f64;

/// The most passes over the loads that one leap makes.
const LEAP_PASSES: usize = 6;

/// The work that some loads release before any instant.
pub(super) struct Curve(Vec<Lanes>);

/// A few loads side by side. A lane that is not in use is all zero.
#[derive(Default)]
struct Lanes {
    period: [f64; LANES],
    rate: [f64; LANES],
    work: [f64; LANES],
}

impl Lanes {
    fn new(loads: &[Load]) -> Self {
        let mut lanes = Self::default();
        for (lane, load) in loads.iter().enumerate() {
            lanes.period[lane] = load.period.0 as f64;
            lanes.rate[lane] = 1.0 / lanes.period[lane];
            lanes.work[lane] = load.work.0 as f64;
        }
        lanes
    }

    /// Half a nanosecond before `x` is never near enough to a release for rounding to cross it.
    #[inline]
    fn releases_before(&self, lane: usize, x: f64) -> f64 {
        (x - 0.5) * self.rate[lane] + 0.5 + ROUNDER - ROUNDER
    }
}

impl Curve {
    pub fn new(loads: &[Load]) -> Self {
        Self(loads.chunks(LANES).map(Lanes::new).collect())
    }

    #[inline]
    pub fn released_before(&self, x: f64) -> f64 {
        let mut sums = [0.0; LANES];
        for lanes in &self.0 {
            for (lane, sum) in sums.iter_mut().enumerate() {
                *sum += lanes.releases_before(lane, x) * lanes.work[lane];
            }
        }
        (sums[0] + sums[2]) + (sums[1] + sums[3])
    }

    /// An instant, from `x` to `limit`, before which none from `x` on has a surplus of `need`.
    ///
    /// From `x` on, a load has released no less than it had by `x`, and no less than its share of
    /// the time. Each pass takes the share for the loads that are released again within the leap.
    pub fn leap(&self, need: f64, x: f64, limit: f64) -> f64 {
        let mut reach = x;
        for _ in 0..LEAP_PASSES {
            let (work, share) = self.split(x, reach);
            let rounding = (self.0.len() * LANES + 4) as f64 * f64::EPSILON;
            let idle = (1.0 - share + rounding).max(f64::EPSILON);
            let further = ((need + work) / idle).floor().min(limit);
            if further <= reach {
                break;
            }
            reach = further;
        }
        reach
    }

    /// The work before `x` of the loads with no release from `x` up to `end`, and the others' share.
    fn split(&self, x: f64, end: f64) -> (f64, f64) {
        let (mut work, mut share) = (0.0, 0.0);
        for lanes in &self.0 {
            for lane in 0..LANES {
                let releases = lanes.releases_before(lane, x);
                if releases * lanes.period[lane] < end {
                    share += lanes.work[lane] * lanes.rate[lane];
                } else {
                    work += lanes.work[lane] * releases;
                }
            }
        }
        (work, share)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::demand::{released_before, surplus};
    use crate::model::MAX_DURATION;
    use crate::time::{Instant, Nanos};

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn the_curve_is_exact_on_either_side_of_a_release(
            period in 1u64..MAX_DURATION.0,
            shift in 0..46u32,
            near in 1u64..MAX_DURATION.0,
        ) {
            let period = Nanos(u64::max(period >> shift, 1));
            let loads = [Load { period, work: period }; 5];
            let release = near.next_multiple_of(period.0);
            for x in [release - 1, release, release + 1] {
                let exact = released_before(&loads, Instant(x)).0 as f64;
                prop_assert_eq!(Curve::new(&loads).released_before(x as f64), exact);
            }
        }

        #[test]
        fn a_leap_passes_no_instant_that_has_the_surplus(
            loads in prop::collection::vec((1..60u64, 1..9u64), 1..7),
            need in -20..60i64,
            from in 1..300u64,
        ) {
            let loads: Vec<_> =
                loads.iter().map(|&(t, e)| Load { period: Nanos(t), work: Nanos(e) }).collect();
            let reach = Curve::new(&loads).leap(need as f64, from as f64, 2000.0) as u64;
            prop_assert!((from..reach).all(|x| surplus(&loads, Instant(x)) < need));
        }
    }
}
