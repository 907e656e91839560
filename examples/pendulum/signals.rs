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

// By these, rtschedd refuses code that was built from other types than its task file has.
const _: () = {
    #[used]
    #[rustfmt::skip]
    static STAMPS: [[u8; 45]; 4] = [
        *b"rtsched-type-16f3e46051eee3e8f168a618855d3863",
        *b"rtsched-type-fd5e014e1660fc72478f047210d3ff33",
        *b"rtsched-type-8251b7a21c3649d5b5fa7c94aa10684c",
        *b"rtsched-type-18b8de5b56f6d021ae7d5e03178583fd",
    ];
};
