//! The C ABI of a `library` body. `sdk/include/rtsched.h` defines it; this is its mirror.

use std::ffi::{CStr, c_char, c_int, c_void};

/// The version of the ABI, as [`Body::abi_version`] must state it.
pub const VERSION: u32 = 1;
/// The name under which a library exports its [`Body`].
pub const SYMBOL: &CStr = c"rtsched_body_v1";
/// A function that a library may export, since a stop hook returns nothing: how many of its stop hooks have failed.
pub const FAILED_STOPS: &CStr = c"rtsched_failed_stops_v1";
/// The most bytes in a task's output.
pub const OUTPUT_LIMIT: usize = 16 << 20;
/// The most bytes in an alarm's payload.
pub const MAX_PAYLOAD: usize = 1024;
/// Tells [`Body::stop`] that no step is under way.
pub const STOP_CLEAN: u32 = 0;
/// Tells [`Body::stop`] that a step never returned, and that its thread is frozen for good.
pub const STOP_ABANDONED: u32 = 1;

/// What the start hook is told, and how it declares what it reads, writes and raises.
#[derive(Debug)]
#[repr(C)]
pub struct Start {
    /// The name of the task or alarm.
    pub name: *const c_char,
    /// 0 for an alarm.
    pub period_ns: u64,
    /// The most CPU time that a step may need.
    pub wcet_ns: u64,
    /// The text of a parameter in the task file, or null.
    pub param: unsafe extern "C" fn(start: *mut Start, key: *const c_char) -> *const c_char,
    /// Declares the size of this task's output.
    pub output: unsafe extern "C" fn(start: *mut Start, size: usize),
    /// Declares the size expected of an input. Returns its index in [`Step::inputs`], or -1.
    pub input: unsafe extern "C" fn(start: *mut Start, name: *const c_char, size: usize) -> i32,
    /// Returns the handle for [`Step::raise`], or -1.
    pub alarm: unsafe extern "C" fn(start: *mut Start, name: *const c_char) -> i32,
    /// Says why the start hook is about to return non-zero.
    pub fail: unsafe extern "C" fn(start: *mut Start, why: *const c_char),
    /// For a reserved alarm: names the descriptor that triggers it.
    pub trigger: unsafe extern "C" fn(start: *mut Start, fd: c_int),
}

/// One input of one job.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Input {
    /// Aligned to 64 bytes; zeros until the producer has delivered.
    pub data: *const c_void,
    /// The bytes at `data`.
    pub size: usize,
    /// The producer's job that wrote `data`, or -1.
    pub job: i64,
    /// Non-zero if `data` is not to be acted on.
    pub stale: u32,
}

/// One job of a task, or one run of an alarm. Instants count from the first release.
#[derive(Debug)]
#[repr(C)]
pub struct Step {
    /// The release divided by the period; for an alarm, its id.
    pub job: u64,
    /// For an alarm, its arrival.
    pub release_ns: u64,
    /// For an alarm, the finish that was promised.
    pub deadline_ns: u64,
    /// `CLOCK_MONOTONIC` at the first release, plus all shifts of the time base so far.
    pub epoch_ns: u64,
    /// Inputs, then delayed inputs, in the task file's order.
    pub inputs: *const Input,
    /// The entries at `inputs`.
    pub input_count: usize,
    /// Aligned to 64 bytes; holds what the previous step left there.
    pub output: *mut c_void,
    /// The bytes at `output`.
    pub output_size: usize,
    /// An alarm's data.
    pub payload: *const c_void,
    /// The bytes at `payload`.
    pub payload_size: usize,
    /// Submits an alarm and returns without waiting for it.
    pub raise:
        unsafe extern "C" fn(step: *const Step, alarm: i32, payload: *const c_void, size: usize),
    /// Shifts the time base.
    pub shift: unsafe extern "C" fn(step: *const Step, ns: i64),
}

impl Step {
    /// One with these callbacks, and no data.
    pub fn blank(
        raise: unsafe extern "C" fn(*const Self, i32, *const c_void, usize),
        shift: unsafe extern "C" fn(*const Self, i64),
    ) -> Self {
        Self {
            job: 0,
            release_ns: 0,
            deadline_ns: 0,
            epoch_ns: 0,
            inputs: std::ptr::null(),
            input_count: 0,
            output: std::ptr::null_mut(),
            output_size: 0,
            payload: b"".as_ptr().cast(),
            payload_size: 0,
            raise,
            shift,
        }
    }
}

/// What a library exports as [`SYMBOL`].
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Body {
    /// Must be [`VERSION`].
    pub abi_version: u32,
    /// Optional. Returns 0 and may set `*state`; anything else stops start-up.
    pub start: Option<unsafe extern "C" fn(start: *mut Start, state: *mut *mut c_void) -> i32>,
    /// Returns 0 to deliver the output.
    pub step: Option<unsafe extern "C" fn(state: *mut c_void, step: *const Step) -> i32>,
    /// Optional. Runs exactly once if `start` returned 0.
    pub stop: Option<unsafe extern "C" fn(state: *mut c_void, why: u32)>,
}
