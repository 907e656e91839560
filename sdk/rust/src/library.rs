//! A [`Task`] behind the C ABI. Each hook here relies on the daemon to keep to `rtsched.h`.

use std::ffi::{CStr, CString, c_void};
use std::os::fd::RawFd;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::edge::edge_size;
use crate::start::Declarations;
use crate::step::{Message, slice_at};
use crate::task::Guarded;
use crate::{Start, Step, Task, abi};

/// Exports a [`Task`] from a `cdylib`, which makes that a `library` body. One task a library.
#[macro_export]
macro_rules! export {
    ($task:ty) => {
        #[cfg(panic = "abort")]
        compile_error!("with panic = \"abort\", a panic in this library would end rtschedd");

        #[unsafe(export_name = "rtsched_body_v1")]
        static RTSCHED_BODY: $crate::abi::Body = $crate::abi::Body::of::<$task>();
    };
}

impl abi::Body {
    /// The hooks that run `T`, as [`export!`] exports them.
    pub const fn of<T: Task>() -> Self {
        Self {
            abi_version: abi::VERSION,
            start: Some(start::<T>),
            step: Some(step::<T>),
            stop: Some(stop::<T>),
        }
    }
}

unsafe extern "C" fn start<T: Task>(raw: *mut abi::Start, state: *mut *mut c_void) -> i32 {
    // SAFETY: `raw` and its name are valid until we return, and `output` takes `raw`.
    let (name, period_ns, wcet_ns) = unsafe {
        ((*raw).output)(raw, edge_size::<T::Output>());
        (CStr::from_ptr((*raw).name).to_string_lossy(), (*raw).period_ns, (*raw).wcet_ns)
    };
    let file = &mut Callbacks(raw);
    match Guarded::<T>::start(&mut Start { name: &name, period_ns, wcet_ns, file }) {
        Ok(task) => {
            // SAFETY: `state` is ours to set.
            unsafe { *state = Box::into_raw(Box::new(task)).cast() };
            0
        }
        Err(why) => {
            file.fail(&why);
            1
        }
    }
}

pub(crate) unsafe extern "C" fn step<T: Task>(state: *mut c_void, raw: *const abi::Step) -> i32 {
    // SAFETY: `state` came from `start::<T>`, and no other hook of it runs. `raw` is valid.
    let (task, job) = unsafe { (&mut *state.cast::<Guarded<T>>(), &*raw) };
    // SAFETY: both take the very pointer that we were given, and `raise` copies the payload.
    let tell = |message: Message| unsafe {
        match message {
            Message::Raise(alarm, data) => {
                (job.raise)(raw, alarm, data.as_ptr().cast(), data.len())
            }
            Message::Shift(by) => (job.shift)(raw, by),
        }
    };
    let step = Step {
        job: job.job,
        release_ns: job.release_ns,
        deadline_ns: job.deadline_ns,
        epoch_ns: job.epoch_ns,
        // SAFETY: the inputs and their data stay unchanged until we return.
        inputs: unsafe { slice_at(job.inputs.cast(), job.input_count) },
        // SAFETY: so does the payload.
        payload: unsafe { slice_at(job.payload, job.payload_size) },
        tell: &tell,
    };
    let empty = size_of::<T::Output>() == 0;
    let output = if empty { NonNull::dangling().as_ptr() } else { job.output.cast() };
    // SAFETY: the output is ours until we return, has the size that `start` declared and the
    // alignment that `edge_size` checked, and any bytes are a valid `Pod`.
    task.step(&step, unsafe { &mut *output })
}

unsafe extern "C" fn stop<T: Task>(state: *mut c_void, why: u32) {
    if why != abi::STOP_CLEAN {
        return Guarded::<T>::abandon();
    }
    // SAFETY: `state` is the box of `start::<T>`, no step borrows it, and we run only once.
    if !unsafe { Box::from_raw(state.cast::<Guarded<T>>()) }.stop() {
        FAILED_STOPS.fetch_add(1, Relaxed);
    }
}

static FAILED_STOPS: AtomicU32 = AtomicU32::new(0);

/// This is [`abi::FAILED_STOPS`].
#[unsafe(no_mangle)]
extern "C" fn rtsched_failed_stops_v1() -> u32 {
    FAILED_STOPS.load(Relaxed)
}

/// The daemon's callbacks. Exists only during the start hook that was given this pointer.
struct Callbacks(*mut abi::Start);

impl Callbacks {
    fn fail(&mut self, why: &str) {
        let why = CString::new(why.replace('\0', " ")).unwrap_or_default();
        // SAFETY: the start hook is under way, and the string outlives the call.
        unsafe { ((*self.0).fail)(self.0, why.as_ptr()) }
    }
}

impl Declarations for Callbacks {
    fn param(&self, key: &str) -> Option<String> {
        let key = CString::new(key).ok()?;
        // SAFETY: as in `fail`. The answer is null, or a string that lasts as long as the hook.
        unsafe {
            let text = ((*self.0).param)(self.0, key.as_ptr());
            (!text.is_null()).then(|| CStr::from_ptr(text).to_string_lossy().into_owned())
        }
    }

    fn input(&mut self, name: &str, size: usize) -> Option<usize> {
        let name = CString::new(name).ok()?;
        // SAFETY: as in `fail`.
        unsafe { ((*self.0).input)(self.0, name.as_ptr(), size) }.try_into().ok()
    }

    fn alarm(&mut self, name: &str) -> Option<i32> {
        let name = CString::new(name).ok()?;
        // SAFETY: as in `fail`.
        let handle = unsafe { ((*self.0).alarm)(self.0, name.as_ptr()) };
        (handle >= 0).then_some(handle)
    }

    fn trigger(&mut self, fd: RawFd) -> bool {
        // SAFETY: as in `fail`.
        unsafe { ((*self.0).trigger)(self.0, fd) };
        true
    }
}
