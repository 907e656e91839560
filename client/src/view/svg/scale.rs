//! From instants to pixels.

use std::ops::Range;

use rtsched_core::{Instant, Nanos};

pub(super) struct Scale {
    pub part: Range<Instant>,
    pub pixels: Range<f64>,
}

impl Scale {
    pub fn length(&self) -> Nanos {
        (self.part.end - self.part.start).max(Nanos(1))
    }

    pub fn width(&self, length: Nanos) -> f64 {
        length.ratio(self.length()) * (self.pixels.end - self.pixels.start)
    }

    /// An instant out of view is at the nearer edge.
    pub fn x(&self, at: Instant) -> f64 {
        self.pixels.start + self.width(at.min(self.part.end) - self.part.start)
    }

    pub fn shows(&self, at: Instant) -> bool {
        (self.part.start..=self.part.end).contains(&at)
    }

    /// The pixels of what is in view of `span`, at least one.
    pub fn span(&self, span: Range<Instant>) -> Option<Range<f64>> {
        let (left, right) = (self.x(span.start), self.x(span.end));
        (span.start < self.part.end && span.end > self.part.start)
            .then(|| left..right.max(left + 1.0))
    }

    /// The multiples of `step` that are in view.
    pub fn multiples(&self, step: Nanos) -> impl Iterator<Item = Instant> + use<> {
        let step = step.0.max(1);
        (self.part.start.0.div_ceil(step)..=self.part.end.0 / step).map(move |n| Instant(n * step))
    }

    /// Round instants with their labels, exact however long the daemon has run.
    pub fn ticks(&self) -> Vec<(Instant, String)> {
        let step = round_up(self.length() / 10);
        let (digits, unit) = match self.part.end.0 {
            ..1_000_000 => (3, "us"),
            1_000_000..1_000_000_000 => (6, "ms"),
            _ => (9, "s"),
        };
        let decimals = (digits as usize).saturating_sub(step.0.ilog10() as usize);
        let label = |at: Instant| {
            let (whole, rest) = (at.0 / 10u64.pow(digits), at.0 % 10u64.pow(digits));
            let fraction = format!(".{rest:00$}", digits as usize);
            format!("{whole}{} {unit}", fraction[..=decimals].trim_end_matches('.'))
        };
        self.multiples(step).map(|at| (at, label(at))).collect()
    }
}

/// The next of 1, 2, 5, 10, 20 and so on.
fn round_up(length: Nanos) -> Nanos {
    let decade = Nanos(10u64.pow(length.0.max(1).ilog10()));
    [1, 2, 5].map(|n| decade * n).into_iter().find(|&step| step >= length).unwrap_or(decade * 10)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_stay_distinct_after_a_year() {
        let start = Instant::START + Nanos::secs(31_536_000);
        let ticks = Scale { part: start..start + Nanos::millis(2), pixels: 0.0..700.0 }.ticks();
        assert_eq!([&ticks[0].1, &ticks[1].1], ["31536000.0000 s", "31536000.0002 s"]);
    }
}
