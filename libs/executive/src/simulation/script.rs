//! What a simulated body does in each of its steps.

use rand::Rng;
use rtsched_core::Nanos;

use crate::ids::HandlerId;

/// What a raise can take of its caller's CPU time.
const RAISE_ROOM: Nanos = Nanos::micros(300);
/// Interrupts are charged to the step that they fall in, so a true wcet has room for one or two.
pub const INTERRUPT_ROOM: Nanos = Nanos::micros(20);
/// What it takes to wake from a sleep, which is part of the wcet.
const WAKE_UP: Nanos = Nanos::micros(22);

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// Runs this much longer.
    Overrun(Nanos),
    /// Sleeps for this long, at some point of its usual work.
    Sleep(Nanos),
    Loop,
    Hang,
    /// Its process dies.
    Crash,
}

/// A body's habits. Without a fault, it keeps to its wcet.
#[derive(Clone, Copy, Debug, Default)]
pub struct Behaviour {
    /// Whether a step takes any share of the wcet, rather than all of it.
    pub varies: bool,
    /// The share of that which it spends asleep.
    pub sleeps: f64,
    /// An alarm, and how likely each step is to raise it.
    pub raises: Option<(HandlerId, f64)>,
    /// A fault, which comes in the steps from the first of these numbers on, the second apart.
    pub fault: Option<(Fault, u64, u64)>,
}

#[derive(Clone, Copy, Debug)]
pub enum Op {
    /// Compute until the step's CPU time is this.
    RunTo(Nanos),
    Sleep(Nanos),
    Raise(HandlerId),
    Crash,
}

/// One step.
#[derive(Debug)]
pub struct Script {
    /// The last is done first.
    pub ops: Vec<Op>,
    pub fault: Option<Fault>,
}

impl Behaviour {
    /// Step `number` of a body that has this `wcet`.
    pub fn script(&self, random: &mut impl Rng, number: u64, wcet: Nanos) -> Script {
        let part = |length: Nanos, share: f64| Nanos((length.0 as f64 * share) as u64);
        let due = |&(_, first, apart): &(Fault, u64, u64)| {
            number >= first && (number - first).is_multiple_of(apart)
        };
        let fault = self.fault.filter(due).map(|(fault, ..)| fault);
        let most = wcet - INTERRUPT_ROOM;
        let total = if self.varies && fault.is_none() { part(most, random.random()) } else { most };
        let nap = part(total, self.sleeps);
        let work = total - nap;
        let mut ops = vec![(work, Op::RunTo(work))];
        // Often at the very start or the very end.
        let mut some_point =
            |of: Nanos| part(of, random.random_range(-0.3..1.3_f64).clamp(0.0, 1.0));
        let (napping, faulting, raising) =
            (some_point(work), some_point(work), some_point(work - RAISE_ROOM));
        ops.extend((nap > WAKE_UP).then(|| (napping, Op::Sleep(nap - WAKE_UP))));
        ops.extend(fault.map(|fault| match fault {
            Fault::Overrun(more) => (work, Op::RunTo(work + INTERRUPT_ROOM + more)),
            Fault::Sleep(length) => (faulting, Op::Sleep(length)),
            Fault::Loop => (faulting, Op::RunTo(Nanos::MAX)),
            Fault::Hang => (faulting, Op::Sleep(Nanos::MAX)),
            Fault::Crash => (faulting, Op::Crash),
        }));
        let raise = self.raises.filter(|&(_, odds)| work > RAISE_ROOM && random.random_bool(odds));
        ops.extend(raise.map(|(handler, _)| (raising, Op::Raise(handler))));
        ops.sort_by_key(|&(at, _)| at);
        Script { ops: ops.iter().rev().flat_map(|&(at, op)| [op, Op::RunTo(at)]).collect(), fault }
    }
}
