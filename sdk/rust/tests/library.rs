//! Calls an exported task through the C ABI, as the daemon does.

mod probe;

use std::cell::{Cell, RefCell};
use std::ffi::{CStr, c_char, c_void};
use std::ptr::{null, null_mut};

use probe::{ALLOCATIONS, STOPS};
use rtsched_sdk::abi;

rtsched_sdk::export!(probe::Probe);

const BELL: i32 = 3;

thread_local! {
    static GAIN: Cell<*const c_char> = const { Cell::new(null()) };
    /// The sizes declared for the output and the input.
    static SIZES: Cell<(usize, usize)> = const { Cell::new((0, 0)) };
    static REFUSAL: RefCell<String> = const { RefCell::new(String::new()) };
    /// The latest alarm's handle and payload size.
    static RAISED: Cell<Option<(i32, usize)>> = const { Cell::new(None) };
}

extern "C" fn param(_: *mut abi::Start, _: *const c_char) -> *const c_char {
    GAIN.get()
}

extern "C" fn output(_: *mut abi::Start, size: usize) {
    SIZES.set((size, SIZES.get().1));
}

extern "C" fn input(_: *mut abi::Start, _: *const c_char, size: usize) -> i32 {
    SIZES.set((SIZES.get().0, size));
    0
}

extern "C" fn alarm(_: *mut abi::Start, _: *const c_char) -> i32 {
    BELL
}

unsafe extern "C" fn fail(_: *mut abi::Start, why: *const c_char) {
    // SAFETY: the ABI passes a C string.
    REFUSAL.set(unsafe { CStr::from_ptr(why) }.to_string_lossy().into_owned());
}

extern "C" fn raise(_: *const abi::Step, alarm: i32, _: *const c_void, size: usize) {
    RAISED.set(Some((alarm, size)));
}

extern "C" fn trigger(_: *mut abi::Start, _: i32) {}

extern "C" fn shift(_: *const abi::Step, _: i64) {}

struct Started {
    state: *mut c_void,
    output: [u64; 7],
}

fn start(gain: Option<&'static CStr>) -> Result<Started, String> {
    GAIN.set(gain.map_or(null(), CStr::as_ptr));
    let name = c"probe".as_ptr();
    let mut start =
        abi::Start { name, period_ns: 1, wcet_ns: 1, param, output, input, alarm, fail, trigger };
    let mut state = null_mut();
    // SAFETY: both pointers are valid for the call.
    match unsafe { RTSCHED_BODY.start.unwrap()(&mut start, &mut state) } {
        0 => Ok(Started { state, output: [0; 7] }),
        _ => Err(REFUSAL.take()),
    }
}

impl Started {
    fn step(&mut self, payload: &[u8]) -> i32 {
        let value = 21_u64;
        let input = abi::Input { data: (&raw const value).cast(), size: 8, job: 4, stale: 1 };
        let step = abi::Step {
            job: 10,
            release_ns: 11,
            deadline_ns: 12,
            epoch_ns: 13,
            inputs: &input,
            input_count: 1,
            output: self.output.as_mut_ptr().cast(),
            output_size: size_of_val(&self.output),
            payload: if payload.is_empty() { null() } else { payload.as_ptr().cast() },
            payload_size: payload.len(),
            raise,
            shift,
        };
        // SAFETY: the state came from the start hook, and `step` points to live values.
        unsafe { RTSCHED_BODY.step.unwrap()(self.state, &step) }
    }

    /// Returns how often `stop` and `abandoned` ran.
    fn stop(self, why: u32) -> (u32, u32) {
        // SAFETY: the state came from the start hook, and is not used again.
        unsafe { RTSCHED_BODY.stop.unwrap()(self.state, why) };
        STOPS.take()
    }
}

#[test]
fn the_body_is_exported_under_the_abi_symbol() {
    unsafe extern "C" {
        safe static rtsched_body_v1: abi::Body;
    }
    assert_eq!(rtsched_body_v1.abi_version, abi::VERSION);
}

#[test]
fn a_step_sees_its_job_its_input_and_its_previous_output() {
    let mut probe = start(Some(c"2")).unwrap();
    assert_eq!(SIZES.get(), (56, 8));
    assert_eq!((probe.step(b""), probe.step(b"")), (0, 0));
    assert_eq!(probe.output, [84, 5, 1, 10, 11, 12, 13]);
    assert_eq!(probe.stop(abi::STOP_CLEAN), (1, 0));
}

#[test]
fn stepping_raising_and_failing_allocate_nothing() {
    let mut probe = start(Some(c"2")).unwrap();
    let before = ALLOCATIONS.get();
    assert!(before > 0, "the allocator counts");
    let codes = [&b""[..], b"raise", b"fail"].map(|payload| probe.step(payload));
    assert_eq!(ALLOCATIONS.get(), before);
    assert_eq!((codes, RAISED.get()), ([0, 0, 7], Some((BELL, 4))));
}

#[test]
fn a_failed_start_says_why() {
    assert_eq!(start(None).err().unwrap(), r#"needs "gain" under params"#);
    let refusal = start(Some(c"loud")).err().unwrap();
    assert_eq!(refusal, r#"parameter "gain" is "loud": invalid digit found in string"#);
    assert_eq!(start(Some(c"0")).err().unwrap(), "panicked: no gain");
}

#[test]
fn after_a_panic_every_step_fails_and_the_stop_hook_still_runs() {
    let mut probe = start(Some(c"2")).unwrap();
    assert_eq!((probe.step(b"crash"), probe.step(b"")), (101, 101));
    assert_eq!(probe.output, [0; 7]);
    assert_eq!(probe.stop(abi::STOP_CLEAN), (1, 0));
}

#[test]
fn a_panic_in_the_stop_hook_stays_in_the_library() {
    assert_eq!(start(Some(c"13")).unwrap().stop(abi::STOP_CLEAN), (1, 0));
}

#[test]
fn an_abandoned_task_gets_its_own_hook_in_place_of_stop() {
    assert_eq!(start(Some(c"2")).unwrap().stop(abi::STOP_ABANDONED), (0, 1));
}
