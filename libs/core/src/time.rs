//! Lengths of time, points in time and shares of the core, all in integers.

use std::fmt;
use std::iter::Sum;
use std::ops::{Add, AddAssign, Div, Mul, Sub, SubAssign};
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// The longest period, wcet or deadline. It keeps every sum of times far inside 63 bits.
pub const MAX_DURATION: Nanos = Nanos::secs(24 * 60 * 60);

/// A length of time in nanoseconds. Arithmetic saturates at both ends.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(transparent)]
pub struct Nanos(pub u64);

impl Nanos {
    /// No time at all.
    pub const ZERO: Self = Self(0);
    /// Longer than anything else.
    pub const MAX: Self = Self(u64::MAX);

    /// So many microseconds.
    pub const fn micros(count: u64) -> Self {
        Self(count * 1_000)
    }

    /// So many milliseconds.
    pub const fn millis(count: u64) -> Self {
        Self(count * 1_000_000)
    }

    /// So many seconds.
    pub const fn secs(count: u64) -> Self {
        Self(count * 1_000_000_000)
    }

    /// Whether this is no time at all.
    pub const fn is_zero(self) -> bool {
        self.0 == 0
    }

    /// This length as a multiple of `whole`.
    pub fn ratio(self, whole: Self) -> f64 {
        self.0 as f64 / whole.0 as f64
    }

    /// For a message that sets it against `other`: with all its digits, if the two differ and would
    /// look the same.
    pub fn beside(self, other: Self) -> String {
        let is_alike = self != other && self.rounded() == other.rounded();
        if is_alike { format!("{self:#}") } else { self.to_string() }
    }

    /// Rounded up to two significant digits.
    #[must_use]
    pub fn round_up(self) -> Self {
        Self(self.0.next_multiple_of(10_u64.pow(self.0.max(10).ilog10() - 1)))
    }

    /// The worth of the unit that it is printed in, and that unit's name.
    fn unit(self) -> (u64, &'static str) {
        match self.0 {
            0..1_000 => (1, "ns"),
            1_000..1_000_000 => (1_000, "us"),
            1_000_000..1_000_000_000 => (1_000_000, "ms"),
            _ => (1_000_000_000, "s"),
        }
    }

    /// To three decimals of that unit.
    fn rounded(self) -> u64 {
        let digit = (self.unit().0 / 1_000).max(1);
        self.0.saturating_add(digit / 2) / digit * digit
    }

    /// The largest positive length up to `limit` that `holds`, which is true up to some length and
    /// false beyond it.
    pub(crate) fn largest(limit: Self, mut holds: impl FnMut(Self) -> bool) -> Option<Self> {
        let (mut good, mut most) = (0, limit.0);
        while good < most {
            let middle = good + (most - good).div_ceil(2);
            if holds(Self(middle)) { good = middle } else { most = middle - 1 }
        }
        (good > 0).then_some(Self(good))
    }
}

/// Prints in the largest unit that fits, rounded to three decimals: `2.5 ms`. Honours the width, and
/// `{:#}` rounds nothing.
impl fmt::Display for Nanos {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_zero() {
            return f.pad("0");
        }
        let ((scale, unit), length) =
            (self.unit(), if f.alternate() { self.0 } else { self.rounded() });
        let digits = format!("{}.{:02$}", length / scale, length % scale, scale.ilog10() as usize);
        f.pad(&format!("{} {unit}", digits.trim_end_matches('0').trim_end_matches('.')))
    }
}

impl From<Nanos> for Duration {
    fn from(length: Nanos) -> Self {
        Self::from_nanos(length.0)
    }
}

impl From<Duration> for Nanos {
    fn from(length: Duration) -> Self {
        Self(u64::try_from(length.as_nanos()).unwrap_or(u64::MAX))
    }
}

impl Add for Nanos {
    type Output = Self;
    #[inline]
    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl Sub for Nanos {
    type Output = Self;
    #[inline]
    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl AddAssign for Nanos {
    #[inline]
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl SubAssign for Nanos {
    #[inline]
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}

impl Mul<u64> for Nanos {
    type Output = Self;
    #[inline]
    fn mul(self, count: u64) -> Self {
        Self(self.0.saturating_mul(count))
    }
}

impl Div<u64> for Nanos {
    type Output = Self;
    #[inline]
    fn div(self, parts: u64) -> Self {
        Self(self.0 / parts)
    }
}

impl Sum for Nanos {
    fn sum<I: Iterator<Item = Self>>(lengths: I) -> Self {
        lengths.fold(Self::ZERO, Add::add)
    }
}

/// A point in time: nanoseconds since the first release.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(transparent)]
pub struct Instant(pub u64);

impl Instant {
    /// The first release.
    pub const START: Self = Self(0);
    /// Later than anything else.
    pub const NEVER: Self = Self(u64::MAX);

    /// The time from the first release to this instant.
    #[inline]
    pub const fn since_start(self) -> Nanos {
        Nanos(self.0)
    }
}

impl fmt::Display for Instant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.since_start().fmt(f)
    }
}

impl Add<Nanos> for Instant {
    type Output = Self;
    #[inline]
    fn add(self, length: Nanos) -> Self {
        Self(self.0.saturating_add(length.0))
    }
}

impl Sub<Nanos> for Instant {
    type Output = Self;
    #[inline]
    fn sub(self, length: Nanos) -> Self {
        Self(self.0.saturating_sub(length.0))
    }
}

/// The time since `earlier`, or zero if that is not earlier.
impl Sub for Instant {
    type Output = Nanos;
    #[inline]
    fn sub(self, earlier: Self) -> Nanos {
        Nanos(self.0.saturating_sub(earlier.0))
    }
}

/// A share of the core, in parts per million.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Share(u32);

impl Share {
    const MILLION: u32 = 1_000_000;
    /// None of the core.
    pub const NONE: Self = Self(0);
    /// The whole core.
    pub const ALL: Self = Self(Self::MILLION);

    /// So many parts per million, at most the whole core.
    pub const fn ppm(parts: u32) -> Self {
        Self(if parts < Self::MILLION { parts } else { Self::MILLION })
    }

    /// So many percent, at most the whole core.
    pub const fn percent(parts: u8) -> Self {
        Self::ppm(parts as u32 * 10_000)
    }

    /// This share as a number from 0 to 1.
    pub fn fraction(self) -> f64 {
        f64::from(self.0) / f64::from(Self::MILLION)
    }

    /// What this share leaves of the core.
    #[inline]
    pub const fn rest(self) -> Self {
        Self(Self::MILLION - self.0)
    }

    /// This share of `length`, rounded down.
    #[inline]
    pub fn of(self, length: Nanos) -> Nanos {
        let (share, million) = (u64::from(self.0), u64::from(Self::MILLION));
        Nanos(length.0 / million * share + length.0 % million * share / million)
    }

    /// How long `work` takes on this share of the core, rounded up.
    #[inline]
    pub fn stretch(self, work: Nanos) -> Nanos {
        let (share, million) = (u64::from(self.0.max(1)), u64::from(Self::MILLION));
        Nanos(work.0 / share) * million + Nanos((work.0 % share * million).div_ceil(share))
    }
}

impl fmt::Display for Share {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{}%", f64::from(self.0) / 1e4))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lengths_print_in_the_largest_unit_that_fits() {
        let printed = [0, 999, 100_000, 2_500_000, 1_330_000_000_000].map(|n| Nanos(n).to_string());
        assert_eq!(printed, ["0", "999 ns", "100 us", "2.5 ms", "1330 s"]);
    }

    #[test]
    fn lengths_that_differ_never_look_the_same_side_by_side() {
        let both = |a, b| [Nanos(a).beside(Nanos(b)), Nanos(b).beside(Nanos(a))];
        assert_eq!(both(3_000_030, 3_000_000), ["3.00003 ms", "3 ms"]);
        assert_eq!(both(999_999_999, 1_000_000_001), ["999.999999 ms", "1.000000001 s"]);
        assert_eq!(both(3_000_030, 1_000_000), ["3 ms", "1 ms"]);
    }

    #[test]
    fn shares_round_against_the_caller() {
        let share = Share::percent(97);
        assert_eq!(share.stretch(Nanos(100)), Nanos(104));
        assert_eq!(share.of(Nanos(103)), Nanos(99));
        assert_eq!(share.stretch(Nanos::MAX), Nanos::MAX);
        assert_eq!(Share::ALL.of(Nanos::MAX), Nanos::MAX);
    }
}
