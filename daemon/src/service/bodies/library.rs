//! Loading a `library` body, and its start and stop hooks.

use std::borrow::Cow;
use std::collections::HashMap;
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::io;
use std::path::{Path, PathBuf};
use std::ptr;
use std::sync::OnceLock;

use crossbeam_channel::Receiver;
use rtsched_core::Diagnostic;
use rtsched_core::file::composed;
use rtsched_executive::ids::BodyId;
use rtsched_sdk::{Params, abi, wire};

use super::hook::{self, Hooks};
use super::spec::Declared;
use super::{stopwatch, unread};
use crate::rt::body::LibraryStep;
use crate::sys::{FloatModes, Foreign, detach, loader};

/// A library whose start hook has succeeded, and whose stop hook is owed.
#[derive(Clone, Copy)]
pub struct Library {
    stop: Option<unsafe extern "C" fn(*mut c_void, u32)>,
    failed_stops: Option<FailedStops>,
    pub(super) state: *mut c_void,
    why: u32,
}

/// [`abi::FAILED_STOPS`].
type FailedStops = extern "C" fn() -> u32;
type Exports = (abi::Body, Option<FailedStops>);

// SAFETY: the ABI tells a library that its hooks run on different threads, one at a time.
unsafe impl Send for Library {}

/// What the cause of a start hook's failure follows.
pub(super) const FAILED: &str = "failed to start: ";

/// A start hook that returned 0.
pub(super) struct Started {
    pub library: Library,
    pub step: unsafe extern "C" fn(*mut c_void, *const abi::Step) -> i32,
    /// What it declared may still be impossible.
    pub declared: Result<Declared, Diagnostic>,
    pub unread: wire::Unread,
}

type Success = (Library, LibraryStep, Result<Declared, Diagnostic>);
pub(super) type Starting = Receiver<Result<Success, Diagnostic>>;

/// Starts the library at this `path` on a thread of its own.
pub(super) fn start(
    hooks: &mut Hooks,
    id: BodyId,
    path: PathBuf,
    hello: wire::Hello,
    is_live: bool,
) -> Result<Starting, Diagnostic> {
    // Read here, since merely loading a library can change them.
    let (name, modes) = (hello.name.clone(), FloatModes::get());
    let start = move || {
        let Started { library, step, declared, unread } = start_here(&path, &hello, is_live)?;
        unread::warn(&hello.name, &unread);
        let label = hook::label("step", &hello.name);
        // SAFETY: the library is never unloaded, and that state is what its start hook gave.
        let mut step = unsafe { LibraryStep::new(step, library.state, id, label, modes) };
        step.device = declared.as_ref().ok().and_then(|it| it.device).and_then(Foreign::new);
        Ok((library, step, declared))
    };
    hooks.run("start hook", &name, start).map_err(|error| {
        Diagnostic::new(format!("cannot get a thread for its start hook: {error}"))
    })
}

/// Loads the library at `path`, and runs its start hook. Unless the run `is_live` it stays on its file, where
/// profilers look for it.
pub(super) fn start_here(
    path: &Path,
    hello: &wire::Hello,
    is_live: bool,
) -> Result<Started, Diagnostic> {
    let built_in = stopwatch::library(path);
    run_start(&built_in.map_or_else(|| load(path, is_live), |body| Ok((body, None)))?, hello)
}

impl Library {
    pub fn mark_abandoned(&mut self) {
        self.why = abi::STOP_ABANDONED;
    }

    /// Begins the stop hook, if it has one. No step may be running.
    pub(super) fn stop(
        self,
        hooks: &mut Hooks,
        name: &str,
    ) -> Option<io::Result<Receiver<Result<(), String>>>> {
        self.stop.is_some().then(|| hooks.run("stop hook", name, move || self.run_stop()))
    }

    pub(super) fn run_stop(self) -> Result<(), String> {
        let failures = || self.failed_stops.map(|count| count());
        let before = failures();
        // SAFETY: the library is never unloaded, `state` is its own, and its owner stops it once.
        self.stop.inspect(|stop| unsafe { stop(self.state, self.why) });
        if failures() == before { Ok(()) } else { Err("did not run to its end".into()) }
    }
}

fn load(path: &Path, is_live: bool) -> Result<Exports, Diagnostic> {
    let before = is_live.then(detach::Before::note);
    let rebuild = "build it against this release's rtsched.h or rtsched-sdk";
    // SAFETY: the task file asks for it.
    let (object, is_shown) = unsafe { loader::load(path) }.map_err(|error| {
        let cause = std::error::Error::source(&error).unwrap_or(&error).to_string();
        Diagnostic::new(format!("cannot load its library: {cause}"))
            .help("the path is relative to the task file")
    })?;
    let object = std::mem::ManuallyDrop::new(object);
    if let Some(Err(error)) = before.map(detach::Before::detach) {
        let path = path.display();
        tracing::warn!(
            "copying over {path} would crash the daemon, since {error}; replace it with `install` or `mv`"
        );
    }
    if is_shown {
        warn_of_other_host(path);
    }
    let body = loader::address(&object, abi::SYMBOL).ok_or_else(|| {
        let (path, symbol) = (path.display(), abi::SYMBOL.to_string_lossy());
        Diagnostic::new(format!("has the wrong ABI: {path} does not export {symbol}")).help(rebuild)
    })?;
    // SAFETY: every version of the structure begins with its version, and it stays loaded.
    let body = match unsafe { body.cast::<u32>().read() } {
        // SAFETY: it says that it is this version.
        abi::VERSION => unsafe { body.cast::<abi::Body>().read() },
        other => {
            let known = abi::VERSION;
            let cause = format!(
                "has the wrong ABI: its library is version {other}, and this daemon knows {known}"
            );
            return Err(Diagnostic::new(cause).help(rebuild));
        }
    };
    let hooks =
        [body.start.map(|it| it as _), body.step.map(|it| it as _), body.stop.map(|it| it as _)];
    match hooks.into_iter().flatten().find_map(|hook| loader::displaced(&object, hook)) {
        Some(name) => Err(Diagnostic::new(format!(
            "has a hook named `{name}`, and would get another library's function of that name"
        ))
        .help("declare the hook `static`, or link with -Wl,-Bsymbolic")),
        // SAFETY: the ABI gives that function this type.
        None => Ok((body, unsafe { object.get(abi::FAILED_STOPS) }.ok().map(|function| *function))),
    }
}

fn warn_of_other_host(path: &Path) {
    static FIRST: OnceLock<PathBuf> = OnceLock::new();
    let first = FIRST.get_or_init(|| path.into());
    if first != path {
        tracing::warn!(
            "{} and {} can both load plug-ins, so a plug-in of the second gets the first's function if \
             their names are the same; build with -fvisibility=hidden, or isolate one",
            first.display(),
            path.display()
        );
    }
}

/// What the start hook sees, followed by what its callbacks need.
#[repr(C)]
struct Context<'a> {
    start: abi::Start,
    hello: &'a wire::Hello,
    params: Params<'a>,
    /// The place of each input.
    inputs: HashMap<&'a str, i32>,
    /// All that it has been given of them.
    values: Vec<CString>,
    declared: Declared,
    flaw: Option<Diagnostic>,
    failure: Option<String>,
}

fn run_start((body, failed_stops): &Exports, hello: &wire::Hello) -> Result<Started, Diagnostic> {
    let step = body.step.ok_or_else(|| Diagnostic::new("has a library with no step hook"))?;
    let (name, period_ns, wcet_ns) = (c_string(&hello.name), hello.period_ns, hello.wcet_ns);
    let start = abi::Start {
        name: name.as_ptr(),
        period_ns,
        wcet_ns,
        param,
        output,
        input,
        alarm,
        fail,
        trigger,
    };
    let (params, values) = (Params::new(&hello.params), Vec::new());
    let mut context = Context {
        start,
        hello,
        params,
        inputs: hello.inputs.iter().map(String::as_str).zip(0..).collect(),
        values,
        declared: Declared::default(),
        flaw: None,
        failure: None,
    };
    let mut state = ptr::null_mut();
    // SAFETY: the hook gets what the ABI promises it, all of which outlives the call.
    let code =
        body.start.map_or(0, |hook| unsafe { hook((&raw mut context).cast(), &raw mut state) });
    if code != 0 {
        let why = context.failure.unwrap_or_else(|| format!("its start hook returned {code}"));
        return Err(Diagnostic::new(format!("{FAILED}{why}")));
    }
    let library =
        Library { stop: body.stop, failed_stops: *failed_stops, state, why: abi::STOP_CLEAN };
    let (unread, declared) =
        (context.params.unread(), context.flaw.map_or(Ok(context.declared), Err));
    Ok(Started { library, step, declared, unread })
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

unsafe extern "C" fn param(start: *mut abi::Start, key: *const c_char) -> *const c_char {
    // SAFETY: the ABI asks this of the library.
    let (context, key) = unsafe { arguments(start, key) };
    let Some(value) = context.params.get(&key).map(|value| c_string(&value)) else {
        return ptr::null();
    };
    let text = value.as_ptr();
    context.values.push(value);
    text
}

unsafe extern "C" fn output(start: *mut abi::Start, size: usize) {
    // SAFETY: the ABI asks this of the library.
    unsafe { arguments(start, ptr::null()) }.0.declared.output = size;
}

unsafe extern "C" fn input(start: *mut abi::Start, name: *const c_char, size: usize) -> i32 {
    // SAFETY: the ABI asks this of the library.
    let (context, name) = unsafe { arguments(start, name) };
    let name = composed(&name);
    context.declared.inputs.insert(name.to_string(), size);
    context.inputs.get(&*name).copied().unwrap_or(-1)
}

unsafe extern "C" fn alarm(start: *mut abi::Start, name: *const c_char) -> i32 {
    // SAFETY: the ABI asks this of the library.
    let (context, name) = unsafe { arguments(start, name) };
    let wanted = composed(&name);
    context.hello.alarms.iter().position(|each| *each == wanted).map_or_else(
        || {
            let flaw = Diagnostic::new(format!("raises \"{name}\", which is not an alarm"));
            context.flaw = Some(flaw.help("list it under alarms"));
            -1
        },
        |index| index as i32,
    )
}

unsafe extern "C" fn trigger(start: *mut abi::Start, fd: c_int) {
    // SAFETY: the ABI asks this of the library.
    let context = unsafe { arguments(start, ptr::null()) }.0;
    if context.declared.device.replace(fd).is_some_and(|other| other != fd) {
        let flaw = Diagnostic::new("names two descriptors as its trigger");
        context.flaw = Some(flaw.help("give each device an alarm of its own"));
    }
}

unsafe extern "C" fn fail(start: *mut abi::Start, why: *const c_char) {
    // SAFETY: the ABI asks this of the library.
    let (context, why) = unsafe { arguments(start, why) };
    context.failure = Some(why.into_owned());
}
