//! A `command` body in Rust: pushes the cart under the pole, and raises `tilt` when that leans far.

use std::io::{Cursor, Write};
use std::process::ExitCode;

use pendulum::Estimate;
use rtsched_sdk::{Alarm, Error, Failure, Input, Start, Step, Task};

/// Newtons for each unit of position, speed, angle and spin. They put the poles of the linearised
/// loop at -2, -2, -3 and -3 per second.
const GAINS: [f64; 4] = [3.67, 6.12, 51.5, 16.1];
const MAX_FORCE: f64 = 30.0;

struct Controller {
    estimator: Input<Estimate>,
    tilt: Alarm,
    tilt_degrees: f64,
    tilted: bool,
}

impl Task for Controller {
    /// The force on the cart, in newtons.
    type Output = f64;

    fn start(start: &mut Start) -> Result<Self, Error> {
        Ok(Self {
            estimator: start.input("estimator")?,
            tilt: start.alarm("tilt")?,
            tilt_degrees: start.param("tilt-degrees")?,
            tilted: false,
        })
    }

    fn step(&mut self, step: &Step, force: &mut f64) -> Result<(), Failure> {
        let estimate = step.read(self.estimator);
        *force = if estimate.stale { 0.0 } else { feedback(estimate.value) };
        self.watch_tilt(step, estimate.value.pole.value.to_degrees());
        Ok(())
    }
}

impl Controller {
    /// Raises one alarm for each lean: the pole must come halfway back before the next.
    fn watch_tilt(&mut self, step: &Step, degrees: f64) {
        if degrees.abs() < self.tilt_degrees / 2.0 {
            self.tilted = false;
        } else if degrees.abs() > self.tilt_degrees && !self.tilted {
            self.tilted = true;
            // Formatting into an array allocates nothing; at worst the note is cut short.
            let mut note = Cursor::new([0; 48]);
            let _ = write!(note, "the pole leans {degrees:+.1} degrees");
            step.raise(self.tilt, &note.get_ref()[..note.position() as usize]);
        }
    }
}

fn feedback(Estimate { cart, pole }: &Estimate) -> f64 {
    let state = [cart.value, cart.rate, pole.value, pole.rate];
    let force: f64 = GAINS.iter().zip(state).map(|(gain, state)| gain * state).sum();
    force.clamp(-MAX_FORCE, MAX_FORCE)
}

fn main() -> ExitCode {
    rtsched_sdk::run::<Controller>()
}
