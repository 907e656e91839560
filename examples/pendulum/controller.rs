//! A `command` body in Rust: pushes the cart under the pole, and raises `tilt` when that leans far.

use std::io::{Cursor, Write};
use std::process::ExitCode;

use pendulum::{ControllerOutput, EstimatorOutput, TargetSetpoint};
use rtsched_sdk::{Alarm, Error, Failure, Input, Start, Step, Task};

const MAX_FORCE: f64 = 30.0;

struct Controller {
    estimator: Input<EstimatorOutput>,
    target: Input<TargetSetpoint>,
    /// Where the cart was when the target went stale, as it does when this process is restarted.
    held: Option<f64>,
    /// Newtons for each unit of position, speed, angle and spin.
    gains: [f64; 4],
    tilt: Alarm,
    tilt_degrees: f64,
    tilted: bool,
}

impl Task for Controller {
    type Output = ControllerOutput;

    fn start(start: &mut Start) -> Result<Self, Error> {
        let gain = |of: &str| start.param(&format!("gains.{of}"));
        Ok(Self {
            gains: [gain("position")?, gain("speed")?, gain("angle")?, gain("spin")?],
            estimator: start.input("estimator")?,
            target: start.input("target")?,
            held: None,
            tilt: start.alarm("tilt")?,
            tilt_degrees: start.param("tilt-degrees")?,
            tilted: false,
        })
    }

    fn step(&mut self, step: &Step, output: &mut ControllerOutput) -> Result<(), Failure> {
        let (estimate, target) = (step.read(self.estimator), step.read(self.target));
        if estimate.stale {
            output.force = 0.0;
            return Ok(());
        }
        self.held = self.held.or(Some(estimate.value.position)).filter(|_| target.stale);
        output.force = self.feedback(estimate.value, self.held.unwrap_or(target.value.position));
        self.watch_tilt(step, estimate.value.angle.to_degrees());
        Ok(())
    }
}

impl Controller {
    fn feedback(&self, now: &EstimatorOutput, target: f64) -> f64 {
        let errors = [now.position - target, now.speed, now.angle, now.spin];
        let force: f64 = self.gains.iter().zip(errors).map(|(gain, error)| gain * error).sum();
        force.clamp(-MAX_FORCE, MAX_FORCE)
    }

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

fn main() -> ExitCode {
    rtsched_sdk::run::<Controller>()
}
