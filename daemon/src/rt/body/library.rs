//! The step of a `library` body, through the C ABI.

use std::cell::Cell;
use std::ffi::c_void;
use std::ptr;

use rtsched_core::signal::Effects;
use rtsched_edges::Ports;
use rtsched_executive::ids::BodyId;
use rtsched_executive::step::Ending;
use rtsched_sdk::abi;

use super::call::{Call, Caller};
use crate::sys::{FloatModes, Foreign, last_words};

type Hook = unsafe extern "C" fn(*mut c_void, *const abi::Step) -> i32;

pub struct LibraryStep {
    hook: Hook,
    state: *mut c_void,
    context: Context,
    /// What the log calls it if it crashes.
    label: &'static str,
    /// The daemon's, and its own once it has changed any, which last from step to step.
    usual_modes: FloatModes,
    modes: Option<FloatModes>,
    /// The descriptor that its start hook named.
    pub device: Option<Foreign>,
}

// SAFETY: the ABI tells a library that its hooks run on different threads, one at a time.
unsafe impl Send for LibraryStep {}

/// What the library sees, followed by what its callbacks need. Little of it changes between steps.
#[repr(C)]
struct Context {
    step: abi::Step,
    body: BodyId,
    /// A `&dyn Caller`, for as long as the step lasts.
    caller: *const c_void,
    effects: Cell<Effects>,
}

impl LibraryStep {
    /// # Safety
    ///
    /// `hook` must stay loaded, and `state` be what the same library's start hook gave.
    pub unsafe fn new(
        hook: Hook,
        state: *mut c_void,
        body: BodyId,
        label: &'static str,
        usual_modes: FloatModes,
    ) -> Self {
        let step = abi::Step::blank(raise, shift);
        let context = Context { step, body, caller: ptr::null(), effects: Cell::default() };
        Self { hook, state, context, label, usual_modes, modes: None, device: None }
    }

    /// Gives it what every step is told.
    pub fn connect(&mut self, ports: &Ports) {
        let step = &mut self.context.step;
        (step.inputs, step.input_count) = (ports.inputs.as_ptr(), ports.inputs.len());
        step.output_size = ports.channel.size;
    }

    pub(super) fn effects(&mut self) -> &mut Effects {
        self.context.effects.get_mut()
    }

    /// Gives it the `payload` of the alarm that it is about to run.
    pub(super) fn give(&mut self, payload: &[u8]) {
        let step = &mut self.context.step;
        (step.payload, step.payload_size) = (payload.as_ptr().cast(), payload.len());
    }

    /// The `ports` must be those that it was connected to.
    #[inline(always)]
    pub(super) fn run(&mut self, caller: &&dyn Caller, call: &Call, ports: &Ports) -> Ending {
        let step = &mut self.context.step;
        (step.job, step.release_ns, step.deadline_ns) =
            (call.number, call.release.0, call.deadline.0);
        (step.output, step.epoch_ns) = (ports.output_address().cast(), call.epoch.0);
        self.context.caller = ptr::from_ref(caller).cast();
        // SAFETY: see `new`; and everything that `context` points to outlives the call.
        let step = || unsafe { (self.hook)(self.state, (&raw const self.context).cast()) };
        Ending::Returned(last_words::within(self.label, || {
            self.usual_modes.lend(&mut self.modes, step)
        }))
    }
}

unsafe extern "C" fn raise(
    step: *const abi::Step,
    alarm: i32,
    payload: *const c_void,
    size: usize,
) {
    // SAFETY: the library passes back the pointer that its step was given, which is a `Context`.
    let context = unsafe { &*step.cast::<Context>() };
    let payload = match payload.is_null() {
        true => &[],
        // SAFETY: the library vouches for `size` bytes at `payload`.
        false => unsafe { std::slice::from_raw_parts(payload.cast(), size) },
    };
    // SAFETY: the caller outlives the step.
    if unsafe { *context.caller.cast::<&dyn Caller>() }.raise(context.body, alarm, payload) {
        let mut effects = context.effects.get();
        effects.note_raise(alarm, payload);
        context.effects.set(effects);
    }
}

unsafe extern "C" fn shift(step: *const abi::Step, by: i64) {
    // SAFETY: as in `raise`.
    unsafe {
        let context = &*step.cast::<Context>();
        (*context.caller.cast::<&dyn Caller>()).shift(context.body, by);
        context.effects.update(|effects| Effects { shift_ns: by, ..effects });
    }
}
