//! Loading a `library` body, and its start and stop hooks. Each hook gets a thread of its own, so
//! that one which never returns can be left behind.

use std::borrow::Cow;
use std::ffi::{CStr, CString, c_char, c_void};
use std::path::{Path, PathBuf};
use std::ptr;

use crossbeam_channel::{Receiver, bounded};
use libloading::os::unix::{Library as SharedObject, RTLD_LOCAL, RTLD_NOW};
use rtsched_core::{Diagnostic, Nanos};
use rtsched_sdk::{abi, wire};

use super::Declared;
use crate::rt::body::LibraryStep;

const HOOK_STACK: usize = 2 << 20;

/// A library whose start hook has succeeded, and whose stop hook is owed.
pub struct Library {
    stop: Option<unsafe extern "C" fn(*mut c_void, u32)>,
    state: *mut c_void,
    why: u32,
}

// SAFETY: the ABI tells a library that its hooks run on different threads, one at a time.
unsafe impl Send for Library {}

/// A start hook that returned 0. What it declared may still be impossible.
type Success = (Library, LibraryStep, Result<Declared, Diagnostic>);

/// Loads the library at `path` and runs its start hook.
pub(super) fn start(
    path: PathBuf,
    hello: wire::Hello,
) -> Result<Receiver<Result<Success, Diagnostic>>, Diagnostic> {
    on_own_thread(move || run_start(&load(&path)?, &hello)).map_err(|error| {
        Diagnostic::new(format!("cannot get a thread for its start hook: {error}"))
    })
}

impl Library {
    pub fn mark_abandoned(&mut self) {
        self.why = abi::STOP_ABANDONED;
    }

    /// Runs the stop hook, and says whether it returned within `limit`. No step may be running.
    pub fn stop(self, limit: Nanos) -> bool {
        self.stop.is_none()
            || on_own_thread(move || self.run_stop())
                .is_ok_and(|done| done.recv_timeout(limit.into()).is_ok())
    }

    fn run_stop(self) {
        if let Some(stop) = self.stop {
            // SAFETY: the library is never unloaded, `state` is its own, and this consumes `self`.
            unsafe { stop(self.state, self.why) }
        }
    }
}

fn on_own_thread<T: Send + 'static>(
    hook: impl FnOnce() -> T + Send + 'static,
) -> std::io::Result<Receiver<T>> {
    let (done, result) = bounded(1);
    let thread = std::thread::Builder::new().name("hook".into()).stack_size(HOOK_STACK);
    thread.spawn(move || done.send(hook()).is_ok()).map(|_| result)
}

fn load(path: &Path) -> Result<abi::Body, Diagnostic> {
    let rebuild = "build it against this release's rtsched.h or rtsched-sdk";
    // Every symbol is bound now, so that none is looked up, or found missing, during a step.
    // SAFETY: loading runs the library's initialisers, which the task file asks for.
    let object =
        unsafe { SharedObject::open(Some(path), RTLD_NOW | RTLD_LOCAL) }.map_err(|error| {
            let cause = std::error::Error::source(&error).unwrap_or(&error).to_string();
            Diagnostic::new(format!("cannot load its library: {cause}"))
                .help("the path is relative to the task file")
        })?;
    // SAFETY: the symbol's type is only relied on once its version has been read.
    let body = unsafe { object.get::<*const abi::Body>(abi::SYMBOL) }.map(|symbol| *symbol);
    let body = body.map_err(|_| {
        let (path, symbol) = (path.display(), abi::SYMBOL.to_string_lossy());
        Diagnostic::new(format!("has the wrong ABI: {path} does not export {symbol}")).help(rebuild)
    })?;
    std::mem::forget(object);
    // SAFETY: every version of the structure begins with its version, and it stays loaded.
    match unsafe { body.cast::<u32>().read() } {
        // SAFETY: it says that it is this version.
        abi::VERSION => Ok(unsafe { body.read() }),
        other => Err(Diagnostic::new(format!(
            "has the wrong ABI: its library is version {other}, and this daemon knows {}",
            abi::VERSION
        ))
        .help(rebuild)),
    }
}

/// What the start hook sees, followed by what its callbacks need.
#[repr(C)]
struct Context<'a> {
    start: abi::Start,
    hello: &'a wire::Hello,
    values: Vec<CString>,
    declared: Declared,
    flaw: Option<Diagnostic>,
    failure: Option<String>,
}

fn run_start(body: &abi::Body, hello: &wire::Hello) -> Result<Success, Diagnostic> {
    let step = body.step.ok_or_else(|| Diagnostic::new("has a library with no step hook"))?;
    let (name, period_ns, wcet_ns) = (c_string(&hello.name), hello.period_ns, hello.wcet_ns);
    let start =
        abi::Start { name: name.as_ptr(), period_ns, wcet_ns, param, output, input, alarm, fail };
    let values = hello.params.values().map(|value| c_string(value)).collect();
    let mut context =
        Context { start, hello, values, declared: Declared::default(), flaw: None, failure: None };
    let mut state = ptr::null_mut();
    // SAFETY: the hook gets what the ABI promises it, all of which outlives the call.
    let code =
        body.start.map_or(0, |hook| unsafe { hook((&raw mut context).cast(), &raw mut state) });
    if code != 0 {
        let why = context.failure.unwrap_or_else(|| format!("its start hook returned {code}"));
        return Err(Diagnostic::new(format!("failed to start: {why}")));
    }
    let library = Library { stop: body.stop, state, why: abi::STOP_CLEAN };
    // SAFETY: the library is never unloaded, and `state` is what its start hook gave.
    let step = unsafe { LibraryStep::new(step, state) };
    Ok((library, step, context.flaw.map_or(Ok(context.declared), Err)))
}

/// C would stop reading at a NUL anyway.
fn c_string(text: &str) -> CString {
    CString::new(text.split('\0').next().unwrap_or_default()).unwrap_or_default()
}

/// # Safety
///
/// `start` must be what the running start hook was given, and `text` null or a C string.
unsafe fn arguments<'a>(
    start: *mut abi::Start,
    text: *const c_char,
) -> (&'a mut Context<'a>, Cow<'a, str>) {
    // SAFETY: the caller vouches for both.
    unsafe {
        let text = if text.is_null() { c"" } else { CStr::from_ptr(text) };
        (&mut *start.cast(), text.to_string_lossy())
    }
}

fn position<'a>(mut names: impl Iterator<Item = &'a String>, name: &str) -> Option<usize> {
    names.position(|each| each == name)
}

unsafe extern "C" fn param(start: *mut abi::Start, key: *const c_char) -> *const c_char {
    // SAFETY: the ABI asks this of the library.
    let (context, key) = unsafe { arguments(start, key) };
    position(context.hello.params.keys(), &key)
        .map_or(ptr::null(), |index| context.values[index].as_ptr())
}

unsafe extern "C" fn output(start: *mut abi::Start, size: usize) {
    // SAFETY: the ABI asks this of the library.
    unsafe { arguments(start, ptr::null()) }.0.declared.output = size;
}

unsafe extern "C" fn input(start: *mut abi::Start, name: *const c_char, size: usize) -> i32 {
    // SAFETY: the ABI asks this of the library.
    let (context, name) = unsafe { arguments(start, name) };
    context.declared.inputs.insert(name.to_string(), size);
    position(context.hello.inputs.iter(), &name).map_or(-1, |index| index as i32)
}

unsafe extern "C" fn alarm(start: *mut abi::Start, name: *const c_char) -> i32 {
    // SAFETY: the ABI asks this of the library.
    let (context, name) = unsafe { arguments(start, name) };
    position(context.hello.alarms.iter(), &name).map_or_else(
        || {
            let flaw = Diagnostic::new(format!("raises \"{name}\", which is not an alarm"));
            context.flaw = Some(flaw.help("list it under alarms"));
            -1
        },
        |index| index as i32,
    )
}

unsafe extern "C" fn fail(start: *mut abi::Start, why: *const c_char) {
    // SAFETY: the ABI asks this of the library.
    let (context, why) = unsafe { arguments(start, why) };
    context.failure = Some(why.into_owned());
}
