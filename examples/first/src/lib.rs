use rtsched_sdk::{Error, Failure, Input, Start, Step, Task};

struct Square(Input<f64>);

impl Task for Square {
    type Output = f64;

    fn start(start: &mut Start) -> Result<Self, Error> {
        Ok(Self(start.input("count")?))
    }

    fn step(&mut self, step: &Step, output: &mut f64) -> Result<(), Failure> {
        let count = step.read(self.0);
        if count.stale {
            return Err(Failure::new(1));
        }
        *output = count.value.powi(2);
        Ok(())
    }
}

rtsched_sdk::export!(Square);
