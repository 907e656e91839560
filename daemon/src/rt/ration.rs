//! The intake's share of the core while it is above the tasks.

use rtsched_core::{Instant, Machine, Nanos, Share};

/// A token bucket of CPU time. Its rate comes out of the headroom and its burst out of the margin,
/// so requests take nothing that the analysis has promised to anyone.
#[derive(Debug)]
pub struct Ration {
    rate: Share,
    burst: Nanos,
    /// When the bucket will be full again.
    full_at: Instant,
}

impl Ration {
    pub fn new(machine: &Machine) -> Self {
        let rate = Share::ppm((machine.headroom.of(Nanos(1_000_000)).0 as u32 / 4).max(100));
        Self { rate, burst: machine.margin / 2, full_at: Instant::START }
    }

    /// Takes `used` from the bucket. If that leaves too little for the same again, returns when
    /// there will be enough, and at least half a bucket.
    pub fn spend(&mut self, now: Instant, used: Nanos) -> Option<Instant> {
        let (filling, cost) = (self.rate.stretch(self.burst), self.rate.stretch(used));
        self.full_at = self.full_at.max(now) + cost;
        (self.full_at - now + cost > filling)
            .then(|| self.full_at - (filling - cost).min(filling / 2))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_past_half_the_margin_must_wait_for_a_quarter_of_the_headroom_to_repay_it() {
        let mut machine = Machine::IDEAL;
        (machine.margin, machine.headroom) = (Nanos::micros(400), Share::percent(4));
        let mut ration = Ration::new(&machine);
        let mut spend = || ration.spend(Instant::START, Nanos::micros(60));
        assert_eq!(
            [spend(), spend(), spend()],
            [None, None, Some(Instant::START + Nanos::millis(8))]
        );
    }
}
