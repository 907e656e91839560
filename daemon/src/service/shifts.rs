//! The warnings for steps whose shifts of the time base cannot have the effect that they want.

use rtsched_core::Nanos;

use super::bodies::Bodies;
use crate::rt::linux::Cores;

/// Whether the time base keeps up is judged over this long, and at least so many shifts.
const WINDOW: Nanos = Nanos::secs(5);
const FEWEST_SHIFTS: u64 = 20;

/// It warns once.
#[derive(Default)]
pub struct ShiftWatch {
    /// When the window began, and the counts then.
    window: Option<(Nanos, [u64; 3])>,
    is_done: bool,
}

impl ShiftWatch {
    pub fn check(&mut self, cores: &Cores, bodies: &Bodies, now: Nanos) {
        let counts = |id| {
            let shifts = &cores.process(id).shifts;
            [&shifts.count, &shifts.early, &shifts.undiminished].map(|it| it.get())
        };
        let mut shifters = bodies.ids().filter(|&id| counts(id)[0] > 0);
        let Some(first) = (!self.is_done).then(|| shifters.next()).flatten() else { return };
        let name = bodies.name(first);
        if !cores.first().clock.can_shift() {
            tracing::warn!(
                "\"{name}\" asks to shift the time base, which stays as it is; allow that with \
                 `clock-slew: 0.1%` in the task file"
            );
        } else if let Some(second) = shifters.next() {
            tracing::warn!(
                "\"{name}\" and \"{}\" both shift the time base, and each shift undoes the other's; \
                 follow one clock, or run a daemon for each",
                bodies.name(second)
            );
        } else if self.lags(counts(first), now) {
            tracing::warn!(
                "\"{name}\" shifts the time base faster than `clock-slew` lets that move, so it may not \
                 stay with its device; raise `clock-slew` above the device's drift"
            );
        } else {
            return;
        }
        self.is_done = true;
    }

    /// While a loop is still locking on, its shifts are not carried out in full either, but they shrink.
    fn lags(&mut self, counts: [u64; 3], now: Nanos) -> bool {
        let (since, before) = *self.window.get_or_insert((now, counts));
        let [all, early, undiminished] = [0, 1, 2].map(|place| counts[place] - before[place]);
        let is_over = now >= since + WINDOW && all >= FEWEST_SHIFTS;
        self.window.take_if(|_| is_over).is_some()
            && early * 10 >= all * 9
            && undiminished * 5 >= all
    }
}
