//! The code that runs on ordinary threads: starting up, slow replies, logs, and stopping.

mod affinity;
pub mod bodies;
mod claim;
mod conduct;
mod config;
mod drift;
mod exchange;
mod grant;
mod history;
pub mod last_resort;
mod launch;
pub mod log;
mod offline;
mod private_files;
mod recorder;
mod report;
mod responder;
mod session;
pub mod signals;
mod socket;
mod status;
mod systemd;
mod threads;
mod triggers;
mod tty;
mod turn;

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use affinity::AffinityWatch;
use bodies::{Bodies, Home, Wiring};
use conduct::ConductWatch;
use config::Config;
use exchange::{Destination, Exchange};
use grant::Grant;
use launch::Running;
use report::Report;
use responder::Responder;
use rtsched_core::{Diagnostic, Instant, Nanos};
use rtsched_recording::Pace;
use sd_notify::NotifyState;
use signals::Signals;
use socket::Sockets;
use systemd::notify;

use crate::cli::Options;
use crate::error::Error;
use crate::executive::Halt;
use crate::executive::counters::Counters;
use crate::executive::ids::{BodyId, TaskId};
use crate::rt::linux::Runtime;
use crate::rt::shared::Shared;
use crate::sys;
use crate::sys::memory::SpareHeap;

/// After a stop, a step that is under way has this long to end, and twice its wcet.
const STEP_GRACE: Nanos = Nanos::millis(200);
const LONGEST_STEP_GRACE: Nanos = Nanos::secs(2);

/// The daemon's whole life.
pub fn run(options: &Options, signals: &Signals) -> Result<(), Error> {
    match &options.replay {
        Some(recording) => offline::replay::run(options, recording, signals),
        None if options.virtual_time => offline::virtual_time::run(options, signals),
        None => run_live(options, signals),
    }
}

fn run_live(options: &Options, signals: &Signals) -> Result<(), Error> {
    let config = Config::load(options)?;
    let grant = Grant::obtain(&config, options.best_effort)?;
    let mut layout = config.layout(grant.ceiling)?;
    let sockets = Sockets::bind(options)?;
    let destination = Destination::open(options, &config)?;
    let report = options.report.as_deref().map(|path| Report::open(path, &config)).transpose()?;

    let counters = Arc::new(Counters::new(&layout));
    // From here on, whatever happens, dropping `bodies` runs the stop hooks.
    let home = Home { cpu: Some(grant.cpu), files: grant.files.clone() };
    let (mut bodies, notices) = Bodies::new(&config, home, &counters)?;
    let mut spare_heap = SpareHeap::default();
    let Some(mut started) = bodies.start(signals, Wiring::Graph, &mut spare_heap)? else {
        tracing::info!("stopping: {}", signals.stop().unwrap_or_default());
        return bodies.finish();
    };
    let mut exchange = Exchange::new(&config, &mut started, destination.is_some())?;
    layout.plan = config.plan_with_outputs(&started)?;
    destination.map_or(Ok(()), |destination| exchange.record(destination, Pace::Live))?;
    let helpers = sys::thread::of_process("self").unwrap_or_default();
    tty::warn_if_starved(grant.cpu, &bodies);
    let (layout, duration) = (Arc::new(layout), options.duration);
    let setting = launch::Setting {
        layout,
        grant: &grant,
        counters,
        sockets: &sockets,
        duration,
        spare_heap,
    };
    let (running, ends) = launch::launch(setting, started)?;

    let runtime = running.runtime;
    exchange.start(runtime.shared.clock.first_epoch_of_day());
    let mut responder = Responder::new(runtime, ends, exchange, notices, grant.cpu);
    let affinity = AffinityWatch::new(runtime.shared, &grant, &bodies);
    let conduct = ConductWatch::new(runtime, &grant, &bodies, signals, helpers);
    serve(&mut responder, runtime.shared, affinity, conduct, signals);
    let halt = stop(running, &mut responder, signals);
    drop(sockets);
    let mut status = responder.status();
    // Writing the report can block, and so can any hook after a thread is frozen inside `malloc`.
    bodies.stop_but_for_stuck_libraries(stuck_steps(runtime, &bodies));
    status.recording = responder.end_recording();
    let reported = report.map_or(Ok(()), |report| report.write(&status));
    // With the lock held, no thread can be frozen while it holds it.
    runtime.executive.with(|executive| {
        executive
            .in_step()
            .for_each(|(body, on)| bodies.abandon(body, runtime.shared.threads[on].tid));
    });
    let stopped = bodies.finish();
    match halt {
        Halt::Asked => reported.and(stopped),
        Halt::Overrun(task) => Err(overran(&config, task)),
    }
}

/// Runs the responder until it is time to stop, and keeps systemd informed.
fn serve(
    responder: &mut Responder,
    shared: &Shared,
    mut affinity: AffinityWatch,
    mut conduct: ConductWatch,
    signals: &Signals,
) {
    let feeding = sd_notify::watchdog_enabled().map(|timeout| Nanos::from(timeout) / 8);
    let longest = shared.layout.plan.sets().iter().map(|set| set.period).max().unwrap_or_default();
    let (mut ready, mut fed_at) = (false, Instant::START);
    while signals.stop().is_none() && !shared.counters.has_stopped() {
        responder.turn();
        affinity.check();
        conduct.check();
        if !ready
            && shared.counters.progress.stamps.iter().any(|it| it.began(Instant::START).is_some())
        {
            ready = true;
            tracing::info!("running");
            notify(NotifyState::Ready);
        }
        let now = shared.clock.now();
        let jobs_end = now - Instant(shared.counters.last_job_end.get()) <= longest * 2;
        if jobs_end && feeding.is_some_and(|interval| now > fed_at + interval) {
            fed_at = now;
            notify(NotifyState::Watchdog);
        }
    }
    conduct.check_forks();
}

/// Stops the executive and takes leave of every client.
fn stop(running: Running, responder: &mut Responder, signals: &Signals) -> Halt {
    last_resort::arm();
    let Runtime { shared, executive } = running.runtime;
    let halt = executive.with(|executive| executive.stop(Halt::Asked));
    shared.server_notifier.notify();
    notify(NotifyState::Stopping);
    running.server.join();
    responder.close();
    match (halt, signals.stop()) {
        (Halt::Overrun(task), _) => {
            tracing::info!("stopping: \"{}\" overran", shared.layout.name(BodyId::Task(task)))
        }
        (Halt::Asked, signal) => {
            tracing::info!("stopping: {}", signal.unwrap_or("--duration has passed"))
        }
    }
    halt
}

/// Gives the steps that are under way time to end, and returns the bodies still in one.
fn stuck_steps(runtime: Runtime, bodies: &Bodies) -> Vec<BodyId> {
    let in_step = || -> Vec<_> {
        let all: Vec<_> = runtime.executive.with(|executive| executive.in_step().collect());
        all.into_iter().filter_map(|(body, _)| Some((body, bodies.wcet_of_code(body)?))).collect()
    };
    let longest = in_step().iter().map(|&(_, wcet)| wcet).max().unwrap_or_default();
    wait_for((STEP_GRACE + longest * 2).min(LONGEST_STEP_GRACE), || in_step().is_empty());
    in_step().iter().map(|&(body, _)| body).collect()
}

/// The directory that holds `path`, which is `.` for a bare name.
fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."))
}

fn is_same_file(one: &Path, other: &Path) -> bool {
    let identity = |path: &Path| path.metadata().ok().map(|file| (file.dev(), file.ino()));
    identity(one).is_some_and(|file| Some(file) == identity(other))
}

fn wait_for(limit: Nanos, mut done: impl FnMut() -> bool) {
    let deadline = sys::monotonic() + limit;
    while !done() && sys::monotonic() < deadline {
        std::thread::sleep(Duration::from_millis(1));
    }
}

fn overran(config: &Config, task: TaskId) -> Error {
    let task = &config.plan.tasks()[task.index()].task;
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
