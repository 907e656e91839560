// Written by `rtsched-ctl types`. Change the task file, and run that again.

/// The setpoint `target`.
#[allow(dead_code, missing_docs)]
#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(C)]
pub struct TargetSetpoint {
    pub position: f64,
}
const _: () = assert!(size_of::<TargetSetpoint>() == 8);
// SAFETY: it has only numbers, and nothing between them.
unsafe impl rtsched_sdk::Zeroable for TargetSetpoint {}
// SAFETY: as above.
unsafe impl rtsched_sdk::Pod for TargetSetpoint {}
impl Default for TargetSetpoint {
    fn default() -> Self {
        rtsched_sdk::Zeroable::zeroed()
    }
}

/// The output of `plant`.
#[allow(dead_code, missing_docs)]
#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(C)]
pub struct PlantOutput {
    pub time: f64,
    pub position: f64,
    pub angle: f64,
}
const _: () = assert!(size_of::<PlantOutput>() == 24);
// SAFETY: it has only numbers, and nothing between them.
unsafe impl rtsched_sdk::Zeroable for PlantOutput {}
// SAFETY: as above.
unsafe impl rtsched_sdk::Pod for PlantOutput {}
impl Default for PlantOutput {
    fn default() -> Self {
        rtsched_sdk::Zeroable::zeroed()
    }
}

/// The output of `estimator`.
#[allow(dead_code, missing_docs)]
#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(C)]
pub struct EstimatorOutput {
    pub position: f64,
    pub speed: f64,
    pub angle: f64,
    pub spin: f64,
}
const _: () = assert!(size_of::<EstimatorOutput>() == 32);
// SAFETY: it has only numbers, and nothing between them.
unsafe impl rtsched_sdk::Zeroable for EstimatorOutput {}
// SAFETY: as above.
unsafe impl rtsched_sdk::Pod for EstimatorOutput {}
impl Default for EstimatorOutput {
    fn default() -> Self {
        rtsched_sdk::Zeroable::zeroed()
    }
}

/// The output of `controller`.
#[allow(dead_code, missing_docs)]
#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(C)]
pub struct ControllerOutput {
    pub force: f64,
}
const _: () = assert!(size_of::<ControllerOutput>() == 8);
// SAFETY: it has only numbers, and nothing between them.
unsafe impl rtsched_sdk::Zeroable for ControllerOutput {}
// SAFETY: as above.
unsafe impl rtsched_sdk::Pod for ControllerOutput {}
impl Default for ControllerOutput {
    fn default() -> Self {
        rtsched_sdk::Zeroable::zeroed()
    }
}
