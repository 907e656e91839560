//! The code that runs on ordinary threads: starting up, slow replies, logs, and stopping.

mod affinity;
pub mod bodies;
mod claim;
mod conduct;
mod config;
mod drift;
mod events;
mod exchange;
mod grant;
mod history;
mod journal;
mod json;
pub mod last_resort;
mod launch;
pub mod log;
mod offline;
mod paths;
mod private_files;
mod recorder;
mod report;
mod responder;
mod session;
mod shifts;
pub mod signals;
mod socket;
mod stalemate;
mod status;
mod stop;
mod systemd;
mod threads;
mod trace;
mod triggers;
mod tty;
mod turn;

use std::sync::Arc;

use bodies::{Bodies, Home, Wiring};
use conduct::ConductWatch;
use config::Config;
use exchange::{Destination, Exchange};
use grant::Grant;
use report::Report;
use responder::Responder;
use rtsched_core::{Diagnostic, Instant, Nanos, Task};
use rtsched_executive::counters::Counters;
use rtsched_recording::Pace;
use sd_notify::NotifyState;
use signals::Signals;
use socket::Sockets;
use stop::Stop;
use systemd::notify;
use triggers::TriggerWatch;

use crate::cli::Options;
use crate::error::Error;
use crate::rt::linux::Cores;
use crate::rt::shared::Shared;
use crate::sys;
use crate::sys::memory::SpareHeap;

/// The daemon's whole life.
pub fn run(options: &Options, signals: &Signals) -> Result<(), Error> {
    match &options.replay {
        Some(recording) => offline::replay::run(options, recording, signals),
        None if options.virtual_time => offline::virtual_time::run(options, signals),
        None => run_live(options, signals),
    }
}

fn run_live(options: &Options, signals: &Signals) -> Result<(), Error> {
    let mut gauge = sys::ntp::Gauge::new();
    let config = Config::load(options)?;
    let grant = Grant::obtain(&config, options.best_effort)?;
    let mut layouts = config.layouts(grant.ceiling)?;
    let sockets = Sockets::bind(options)?;
    let destination = Destination::open(options, &config)?;
    let report = options.report.as_deref().map(|path| Report::open(path, &config)).transpose()?;

    let counters = Counters::for_cores(&layouts);
    // From here on, whatever happens, dropping `bodies` runs the stop hooks.
    let home =
        Home { cpus: grant.cpus.clone(), counters: counters.clone(), files: grant.files.clone() };
    let (mut bodies, notices) = Bodies::new(&config, home)?;
    let mut spare_heap = SpareHeap::default();
    let Some(mut started) = bodies.start(signals, Wiring::Graph, &mut spare_heap)? else {
        tracing::info!("stopping: {}", signals.stop().unwrap_or_default());
        return bodies.finish();
    };
    let mut exchange = Exchange::new(&config, &mut started, destination.is_some())?;
    for (core, layout) in layouts.iter_mut_enumerated() {
        layout.plan = config.plan_with_outputs(core, &started)?;
    }
    destination.map_or(Ok(()), |destination| exchange.record(destination, Pace::Live))?;
    let helpers = sys::thread::of_process("self").unwrap_or_default();
    tty::warn_if_starved(&grant.cpus.raw, &bodies);
    let setting = launch::Setting {
        partition: &config.partition,
        layouts: layouts.into_iter().map(Arc::new).collect(),
        grant: &grant,
        counters,
        sockets: &sockets,
        duration: options.duration,
        spare_heap,
    };
    gauge.measure();
    let (running, ends) = launch::launch(setting, started)?;

    let cores = running.cores;
    exchange.start(cores.first().clock.first_epoch_of_day());
    let mut responder = Responder::new(cores, ends, exchange, notices);
    let conduct = ConductWatch::new(cores, &grant, &bodies, signals, helpers);
    let mut triggers = TriggerWatch::new(cores);
    serve((&mut responder, &mut triggers), cores, conduct, signals);
    let (culprit, ended) =
        Stop::new(running, responder, triggers, sockets, report).run(bodies, signals);
    culprit.map_or(ended, |task| Err(overran(&config, task)))
}

/// Runs the responder until it is time to stop, and keeps systemd informed. Its watchdog is fed while jobs
/// end on any core, so that a fault on one does not end the others.
fn serve(
    (responder, triggers): (&mut Responder, &mut TriggerWatch),
    cores: Cores,
    mut conduct: ConductWatch,
    signals: &Signals,
) {
    let feeding = sd_notify::watchdog_enabled().map(|timeout| Nanos::from(timeout) / 8);
    let has_begun = |core: &Shared| {
        core.counters.progress.stamps.iter().any(|it| it.began(Instant::START).is_some())
    };
    let (mut ready, mut fed_at) = (false, Instant::START);
    while signals.stop().is_none() && !cores.is_stopping() {
        responder.turn();
        triggers.check();
        conduct.check();
        if !ready && cores.iter().any(has_begun) {
            ready = true;
            tracing::info!("running");
            notify(NotifyState::Ready);
        }
        let now = cores.first().clock.now();
        let jobs_end = |core: &Shared| {
            let since = now - Instant(core.counters.last_job_end.get());
            core.layout.plan.sets().iter().any(|set| since <= set.period * 2)
        };
        if feeding.is_some_and(|interval| now > fed_at + interval) && cores.iter().any(jobs_end) {
            fed_at = now;
            notify(NotifyState::Watchdog);
        }
    }
    conduct.check_forks();
}

fn overran(config: &Config, task: &Task) -> Error {
    let diagnostic = Diagnostic::new(format!("\"{}\" passed its wcet of {}", task.name, task.wcet))
        .at(task.line)
        .note("its `on-overrun` is `stop`")
        .help("mend the task or raise its wcet, or choose `skip` or `catch-up`");
    Error::No(config.render(&diagnostic))
}
