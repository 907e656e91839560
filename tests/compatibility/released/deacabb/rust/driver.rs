//! What driver.c does, with all that the docs show of the Rust SDK.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::process::ExitCode;
use std::time::Duration;

use rtsched_sdk::{Alarm, Error, Failure, Input, Start, Step, Task};

/// As `rtsched-ctl types` writes it.
#[derive(Clone, Copy)]
#[repr(C)]
struct DriveOutput {
    torque: f64,
}
// SAFETY: it is one number.
unsafe impl rtsched_sdk::Zeroable for DriveOutput {}
// SAFETY: as above.
unsafe impl rtsched_sdk::Pod for DriveOutput {}

const PERIOD: Duration = Duration::from_millis(50);

enum Driver {
    Drive { target: Input<f64>, gain: f64, brake: Alarm },
    Button(File),
}

impl Task for Driver {
    type Output = DriveOutput;

    fn start(start: &mut Start) -> Result<Self, Error> {
        if start.name() == "button" {
            let path: String = start.param("device")?;
            let device =
                File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open(path)?;
            start.trigger(&device)?;
            return Ok(Self::Button(device));
        }
        assert_eq!((start.period(), start.wcet()), (PERIOD, Duration::from_millis(5)));
        assert_eq!(start.param_keys("gains")?, ["hip"]);
        assert_eq!(start.param_count("gains.hip")?, 2);
        assert_eq!(start.param_list::<u8>("gains.hip")?, [2, 3]);
        assert_eq!(start.param::<String>("gains.hip")?, r#"["2","3"]"#);
        let gain = start.param::<f64>("gains.hip.1")? * start.param_or("scale", 1.0)?;
        Ok(Self::Drive { target: start.input("target")?, gain, brake: start.alarm("brake")? })
    }

    fn step(&mut self, step: &Step, output: &mut DriveOutput) -> Result<(), Failure> {
        match self {
            Self::Button(device) => {
                let _ = device.read(&mut [0]);
                Err(Failure::new(42))
            }
            Self::Drive { target, gain, brake } => {
                assert_eq!(step.release(), PERIOD * step.job() as u32);
                assert_eq!(step.deadline(), step.release() + PERIOD);
                assert!(step.epoch() > Duration::ZERO && step.payload().is_empty());
                let target = step.read(*target);
                if target.job != Some(1) || target.stale {
                    return Err(Failure::new(1));
                }
                output.torque = *gain * target.value;
                step.shift(1000);
                step.raise(*brake, b"ok");
                Ok(())
            }
        }
    }

    fn stop(self) {}

    fn abandoned() {}
}

rtsched_sdk::export!(Driver);

/// The last line of the same body as a `command`.
pub fn main() -> ExitCode {
    rtsched_sdk::run::<Driver>()
}
