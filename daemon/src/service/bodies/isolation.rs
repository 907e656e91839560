//! The process of a library with `isolate`. It is the daemon's own program, and from the outside a `command`.

use std::ffi::OsString;
use std::hint::black_box;
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nix::sys::signal::{SigHandler, Signal, signal};
use nix::unistd::Pid;
use rtsched_core::Diagnostic;
use rtsched_core::model::Needs;
use rtsched_sdk::host::Host;
use rtsched_sdk::{Failure, wire};

use super::library::{self, Library, Started};
use super::start::SPARE_HEAP;
use super::{hook, stamps, trigger};
use crate::sys::memory::{self, SpareHeap};
use crate::sys::{FloatModes, loader, stack};

/// It stands in the place of a command's program.
pub(super) const FLAG: &str = "--isolate";

/// The stack is brought in so much at a time.
const PIECE: usize = 16 << 10;

/// The arguments of that process, and the limit of its stack.
pub(super) fn command(library: &Path, needs: &Needs, is_live: bool) -> (Vec<OsString>, usize) {
    let words =
        [FLAG.into(), library.into(), needs.stack().to_string().into(), is_live.to_string().into()];
    (words.into(), needs.stack().max(hook::LEAST_STACK) + stack::OWN)
}

/// Given the `arguments` that follow the flag, returns the exit status.
pub(super) fn run(arguments: &[OsString]) -> Result<i32, rtsched_sdk::Error> {
    let [library, stack, is_live] = arguments else { return Err("bad arguments".into()) };
    let (stack, is_live) = (stack.to_string_lossy().parse()?, is_live == "true");
    let host = Host::connect()?;
    prepare(&host.hello.name)?;
    let (modes, mut spare) = (FloatModes::get(), SpareHeap::default());
    let Started { library: hooks, step, declared, unread } =
        match library::start_here(library.as_ref(), &host.hello, is_live) {
            Ok(started) => started,
            Err(flaw) => return refuse(host, flaw),
        };
    let checked = declared.and_then(|declared| {
        declared.device.map_or(Ok(()), |fd| trigger::check(&host.hello.name, fd)).map(|()| declared)
    });
    let declared = match checked {
        Ok(declared) => declared,
        Err(flaw) => {
            let _ = hooks.run_stop();
            return refuse(host, flaw);
        }
    };
    spare.hold_what_was_freed();
    spare.hold(SPARE_HEAP);
    drop(spare);
    loader::allocate_thread_locals();
    modes.set();
    touch_stack(if is_live { stack } else { 0 });
    let stamps = Some(stamps::in_program(library).into_iter().map(|stamp| stamp.0).collect());
    let (output, inputs) = (declared.output, declared.inputs);
    let ready = wire::Ready { output, inputs, stamps, unread, ..wire::Ready::default() };
    let (state, mut abandoned) = (hooks.state, hooks);
    abandoned.mark_abandoned();
    // SAFETY: the library is never unloaded, that is its state, and the host keeps to the ABI.
    let step = |call| ControlFlow::Continue(unsafe { step(state, call) });
    let served = host.serve(ready, declared.device, step, move || _ = abandoned.run_stop());
    modes.set();
    let status = stop(hooks).map_or(Failure::PANIC.code(), |()| 0);
    // The daemon no longer listens, so the cause goes to the log.
    Ok(served.inspect_err(|error| eprintln!("error: {error}")).map_or(2, |()| status))
}

/// A hook that calls `exit` has not run to its end, whatever status it gives.
fn stop(hooks: Library) -> Result<(), String> {
    static HAS_RETURNED: AtomicBool = AtomicBool::new(false);
    static PROCESS: LazyLock<Pid> = LazyLock::new(Pid::this);
    extern "C" fn on_exit() {
        if !HAS_RETURNED.load(Relaxed) && *PROCESS == Pid::this() {
            eprintln!("error: a call of exit in its stop hook");
            signal_hook::low_level::exit(Failure::PANIC.code());
        }
    }
    LazyLock::force(&PROCESS);
    // SAFETY: it has no precondition.
    unsafe { libc::atexit(on_exit) };
    let result = hooks.run_stop();
    HAS_RETURNED.store(true, Relaxed);
    result
}

/// Makes this process as the daemon's is to a library.
fn prepare(name: &str) -> Result<(), rtsched_sdk::Error> {
    memory::keep_one_heap();
    nix::sys::prctl::set_name(&std::ffi::CString::new(stack::shortened(name))?)?;
    tracing_subscriber::fmt().without_time().with_target(false).with_writer(std::io::stderr).init();
    // SAFETY: it installs no handler.
    Ok(unsafe { signal(Signal::SIGPIPE, SigHandler::SigIgn) }.map(drop)?)
}

fn refuse(host: Host, flaw: Diagnostic) -> Result<i32, rtsched_sdk::Error> {
    let why = flaw.message.strip_prefix(library::FAILED).unwrap_or(&flaw.message);
    Ok(host.refuse(why.into(), flaw.help).map(|()| 1)?)
}

/// Has the kernel grow the stack by this `size`, so that it is locked with the rest.
#[inline(never)]
fn touch_stack(size: usize) {
    let piece = [0_u8; PIECE];
    black_box(&piece);
    if size > PIECE {
        touch_stack(size - PIECE);
    }
    black_box(&piece);
}
