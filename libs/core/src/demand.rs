//! The arithmetic of periodic demand, which analysis and scheduler share.
//!
//! Every load is first released at instant 0, so the work released before any instant is a sum of
//! quotients and nothing has to be tabulated over the hyperperiod.

use crate::time::{Instant, Nanos};

/// `work` released once every `period`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Load {
    pub period: Nanos,
    pub work: Nanos,
}

/// Nanoseconds as a signed number, small enough that a few can be added without overflow.
#[inline]
pub(crate) fn signed(length: Nanos) -> i64 {
    length.0.min(1 << 61) as i64
}

/// The positive part of signed nanoseconds.
#[inline]
pub(crate) fn positive(length: i64) -> Nanos {
    Nanos(length.max(0) as u64)
}

/// The work that `loads` release before `x`.
pub(crate) fn released_before(loads: &[Load], x: Instant) -> Nanos {
    loads.iter().map(|load| load.work * x.0.div_ceil(load.period.0)).sum()
}

/// What is left of the time up to `x` after all the work released before it.
pub(crate) fn surplus(loads: &[Load], x: Instant) -> i64 {
    signed(x.since_start()) - signed(released_before(loads, x))
}

pub(crate) fn utilization(loads: &[Load]) -> f64 {
    loads.iter().map(|load| load.work.ratio(load.period)).sum()
}

/// The greatest [`surplus`] in a span of time, and the last instant that has it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Peak {
    pub surplus: i64,
    pub at: Instant,
}

/// Finds the [`Peak`] in `(from, to]`, beside `sporadic` loads that each have a first release. If
/// `steps` run out, the result is a lower bound.
///
/// The surplus peaks only at releases and at `to`. Rather than visit each, this leaps to the first
/// instant that could match the best so far, as a response-time iteration does.
pub(crate) fn peak(
    (sporadic, loads): (impl Iterator<Item = (Load, Instant)> + Clone, &[Load]),
    from: Instant,
    to: Instant,
    steps: usize,
) -> Peak {
    let arrivals = |x: Instant| {
        sporadic
            .clone()
            .map(move |(load, first)| (load, first, (x - first).0.div_ceil(load.period.0)))
    };
    let released = |x| {
        let arrived: Nanos = arrivals(x).map(|(load, _, count)| load.work * count).sum();
        signed(released_before(loads, x) + arrived)
    };
    let mut best = Peak { surplus: signed(to.since_start()) - released(to), at: to };
    let mut x = from + Nanos(1);
    for _ in 0..steps {
        if x > to {
            break;
        }
        let released = released(x);
        let could_match = Instant::START + positive(best.surplus + released);
        if could_match > x {
            x = could_match;
            continue;
        }
        let releases = loads.iter().map(|load| Instant(x.0.next_multiple_of(load.period.0)));
        let turns = arrivals(x).map(|(load, first, count)| first + load.period * count);
        let at = releases.chain(turns).fold(to, Instant::min);
        best = Peak { surplus: signed(at.since_start()) - released, at };
        x = at + Nanos(1);
    }
    best
}

/// The least common multiple of the periods, if it fits in 64 bits.
pub(crate) fn hyperperiod(loads: &[Load]) -> Option<Nanos> {
    let lcm = |a: u64, b: u64| (a / gcd(a, b)).checked_mul(b);
    loads.iter().map(|load| load.period.0).try_fold(1, lcm).map(Nanos)
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn the_peak_is_the_one_that_visiting_every_instant_finds(
            loads in prop::collection::vec((1..40u64, 1..9u64), 1..5),
            from in 0..500u64,
            length in 1..200u64,
            (sporadic, first) in (0..2usize, 0..600u64),
        ) {
            let loads: Vec<_> =
                loads.iter().map(|&(t, e)| Load { period: Nanos(t), work: Nanos(e) }).collect();
            let (sporadic, loads) = loads.split_at(sporadic);
            let arrived = |x| signed(released_before(sporadic, Instant(x) - Nanos(first)));
            let visited = (from + 1..=from + length)
                .map(|x| Peak { surplus: surplus(loads, Instant(x)) - arrived(x), at: Instant(x) })
                .max_by_key(|peak| peak.surplus);
            let sporadic = sporadic.iter().map(|&load| (load, Instant(first)));
            let found = peak((sporadic, loads), Instant(from), Instant(from + length), usize::MAX);
            prop_assert_eq!(Some(found), visited);
        }
    }
}
