//! A `library` body in Rust: turns coarse encoder readings into positions and speeds.

use pendulum::{EstimatorOutput, PlantOutput};
use rtsched_sdk::{Error, Failure, Input, Start, Step, Task};

/// The gains of an alpha-beta filter: how much of a surprise goes to the value, and to the rate.
const ALPHA: f64 = 0.75;
const BETA: f64 = 0.4;

struct Estimator {
    plant: Input<PlantOutput>,
    /// Of the latest measurement used.
    time: Option<f64>,
}

impl Task for Estimator {
    type Output = EstimatorOutput;

    fn start(start: &mut Start) -> Result<Self, Error> {
        Ok(Self { plant: start.input("plant")?, time: None })
    }

    /// The output outlives the step, so it is the filter's state as well.
    fn step(&mut self, step: &Step, estimate: &mut EstimatorOutput) -> Result<(), Failure> {
        let plant = step.read(self.plant);
        if plant.stale {
            // Delivering nothing passes the staleness on to the controller.
            return Err(Failure::new(1));
        }
        let PlantOutput { time, position, angle } = *plant.value;
        if let Some(before) = self.time.replace(time) {
            track(&mut estimate.position, &mut estimate.speed, position, time - before);
            track(&mut estimate.angle, &mut estimate.spin, angle, time - before);
        } else {
            (estimate.position, estimate.angle) = (position, angle);
        }
        Ok(())
    }
}

fn track(value: &mut f64, rate: &mut f64, measured: f64, elapsed: f64) {
    let predicted = *value + *rate * elapsed;
    *value = predicted + ALPHA * (measured - predicted);
    *rate += BETA * (measured - predicted) / elapsed;
}

rtsched_sdk::export!(Estimator);
