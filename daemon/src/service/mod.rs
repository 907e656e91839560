//! The code that runs on ordinary threads: starting up, slow replies, logs, and stopping.

pub mod bodies;
mod config;
mod crew;
mod desk;
mod grant;
mod history;
mod launch;
mod layout;
pub mod log;
mod recorder;
mod report;
mod socket;
mod status;
mod visit;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bodies::Bodies;
use config::Config;
use desk::Desk;
use grant::Grant;
use launch::Running;
use layout::Layout;
use report::Report;
use rtsched_core::{Diagnostic, Nanos};
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use socket::Socket;

use crate::cli::Options;
use crate::error::Error;
use crate::rt::counters::Counters;
use crate::rt::executive::Halt;
use crate::rt::{Board, Core};
use crate::sys;

/// After a stop, a step that is under way has this long to end, and twice its wcet.
const STEP_GRACE: Nanos = Nanos::millis(200);
const LONGEST_STEP_GRACE: Nanos = Nanos::secs(2);
/// Whatever a user's code does, the process is gone this many seconds after a stop.
const LAST_RESORT: u32 = 10;

/// The daemon's whole life.
pub fn run(options: &Options) -> Result<(), Error> {
    let signalled = catch_signals()?;
    let config = Config::load(options)?;
    let grant = Grant::obtain(&config, options.best_effort)?;
    let layout = Layout::new(&config, grant.ceiling)?;
    let socket = Socket::bind(&options.socket)?;
    let report = options.report.as_deref().map(|path| Report::open(path, &config)).transpose()?;

    let counters = Arc::new(Counters::new(config.plan.tasks().len(), config.alarms.len()));
    // From here on, whatever happens, dropping `bodies` runs the stop hooks.
    let (mut bodies, notices) = Bodies::new(&config, &grant, &counters)?;
    let Some(started) = bodies.start(&signalled)? else { return Ok(()) };
    let setting = launch::Setting { config: &config, grant: &grant, layout: &layout, counters };
    let (running, wiring) = launch::launch(setting, started, &socket, options.duration)?;

    let mut desk = Desk::new(running.core, wiring, notices);
    serve(&mut desk, running.core.board, &signalled);
    let halt = stop(&running, &mut desk);
    drop(socket);
    let status = desk.last_status();
    // Writing the report can block, and so can anything after a thread is frozen inside `malloc`.
    bodies.stop_all_but(&stuck_steps(running.core, &bodies));
    let reported = report.map_or(Ok(()), |report| report.write(&status));
    // With the lock held, no thread can be frozen while it holds it.
    running.core.executive.with(|executive| {
        executive.in_step().for_each(|(thread, body)| bodies.abandon(body, thread));
    });
    drop(bodies);
    match halt {
        Halt::Asked => reported,
        Halt::Overrun(rank) => Err(overran(&config, rank)),
    }
}

fn catch_signals() -> Result<Arc<AtomicBool>, Error> {
    let signalled = Arc::new(AtomicBool::new(false));
    let hangup = (!sys::process::ignore_hangup()).then_some(SIGHUP);
    for signal in [SIGTERM, SIGINT].into_iter().chain(hangup) {
        signal_hook::flag::register(signal, Arc::clone(&signalled))
            .map_err(Error::cannot("catch signals"))?;
    }
    Ok(signalled)
}

/// Runs the desk until it is time to stop, and keeps systemd informed.
fn serve(desk: &mut Desk, board: &Board, signalled: &AtomicBool) {
    let feeding = sd_notify::watchdog_enabled().map(|timeout| Nanos::from(timeout) / 8);
    let (mut ready, mut fed_at) = (false, 0);
    while !signalled.load(Relaxed) && !board.stopping.load(Relaxed) {
        desk.turn();
        if !ready && desk.has_seen_a_job() {
            ready = true;
            tracing::info!("running");
            notify(NotifyState::Ready);
        }
        let pulse = board.pulse.load(Relaxed);
        if feeding.is_some_and(|interval| pulse > fed_at + interval.0) {
            fed_at = pulse;
            notify(NotifyState::Watchdog);
        }
    }
}

fn notify(state: NotifyState) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!("cannot notify the service manager: {error}");
    }
}

/// Stops the executive and takes leave of every client.
fn stop(running: &Running, desk: &mut Desk) -> Halt {
    nix::unistd::alarm::set(LAST_RESORT);
    let halt = running.core.executive.with(|executive| executive.stop(Halt::Asked));
    notify(NotifyState::Stopping);
    wait_for(Nanos::millis(300), || running.intake.is_finished());
    desk.close();
    tracing::info!("stopping");
    halt
}

/// Gives the libraries' steps that are under way time to end, and returns the bodies still in one.
fn stuck_steps(core: Core, bodies: &Bodies) -> Vec<usize> {
    let in_step = || -> Vec<_> {
        let all: Vec<_> = core.executive.with(|executive| executive.in_step().collect());
        all.into_iter().filter_map(|(_, body)| Some((body, bodies.library_wcet(body)?))).collect()
    };
    let longest = in_step().iter().map(|&(_, wcet)| wcet).max().unwrap_or_default();
    wait_for((STEP_GRACE + longest * 2).min(LONGEST_STEP_GRACE), || in_step().is_empty());
    in_step().iter().map(|&(body, _)| body).collect()
}

/// The directory that holds `path`, which is `.` for a bare name.
fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."))
}

fn wait_for(limit: Nanos, mut done: impl FnMut() -> bool) {
    let deadline = sys::monotonic() + limit;
    while !done() && sys::monotonic() < deadline {
        std::thread::sleep(Duration::from_millis(1));
    }
}

fn overran(config: &Config, rank: usize) -> Error {
    let task = &config.plan.tasks()[rank].task;
    let diagnostic = Diagnostic::new(format!("\"{}\" passed its wcet of {}", task.name, task.wcet))
        .at(task.line)
        .note("its `on-overrun` is `stop`")
        .help("mend the task or raise its wcet, or choose `skip` or `catch-up`");
    Error::No(config.render(&diagnostic))
}

/// Starts an ordinary thread of our own. Its stack is small, because all of it will be locked.
fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> std::io::Result<std::thread::JoinHandle<T>> {
    std::thread::Builder::new().name(name.into()).stack_size(128 << 10).spawn(work)
}
