//! The code that runs on ordinary threads: starting up, slow replies, logs, and stopping.

mod affinity;
mod blame;
pub mod bodies;
mod claim;
mod conduct;
pub mod config;
pub mod drift;
pub mod events;
mod exchange;
mod grant;
mod history;
mod journal;
mod json;
pub mod last_resort;
mod launch;
pub mod log;
mod offline;
mod outbox;
mod paths;
mod private_files;
pub mod recorder;
mod report;
mod responder;
mod session;
mod shifts;
pub mod signals;
mod socket;
mod stalemate;
pub mod status;
mod stop;
mod systemd;
mod threads;
mod trace;
mod triggers;
mod tty;
mod turn;
mod writes;

use std::sync::Arc;

use bodies::{Bodies, Home, Wiring};
use conduct::ConductWatch;
use config::Config;
use exchange::Exchange;
use grant::Grant;
use report::Report;
use responder::Responder;
use rtsched_core::{Diagnostic, Instant, Nanos, Task};
use rtsched_executive::counters::Counters;
use rtsched_host::Inputs;
use rtsched_recording::{Pace, Sink};
use sd_notify::NotifyState;
use session::WayBack;
use signals::Signals;
use socket::Sockets;
use stop::Stop;
use systemd::notify;
use triggers::TriggerWatch;
use writes::{Setpoints, Writes};

use crate::cli::Options;
use crate::error::Error;
use crate::rt::linux::Cores;
use crate::rt::shared::Shared;
use crate::sys;
use crate::sys::memory::SpareHeap;

/// The daemon's whole life.
pub fn run(options: &Options, signals: &Signals) -> Result<(), Error> {
    let config = Config::read(options);
    // The last run's report goes even if this one gets no further. A fault of this file is told in its
    // turn.
    let report = options
        .report
        .as_deref()
        .map(|path| Report::create(path, &inputs(options, config.as_ref().ok())));
    let (config, report) = (config?, report.transpose());
    match &options.replay {
        Some(recording) => offline::replay::run(
            offline::Setting { options, config: &config, signals, report: report? },
            recording,
        ),
        None if options.virtual_time => {
            let config = &config.for_virtual_time()?;
            offline::virtual_time::run(offline::Setting {
                options,
                config,
                signals,
                report: report?,
            })
        }
        None => run_live(options, &config.fitting()?, report, signals),
    }
}

fn inputs(options: &Options, config: Option<&Config>) -> Inputs {
    let of_file =
        Config::path(options).map(|path| Inputs::of_task_file(path, config.map(|it| &it.set)));
    of_file.unwrap_or_default().and("the recording to be replayed", options.replay.as_deref())
}

/// Call before any body starts, so that a bad path moves no machine.
fn open_recording(options: &Options, config: &Config) -> Result<Option<Sink>, Error> {
    let Some(path) = &options.record else { return Ok(None) };
    let inputs = inputs(options, Some(config)).and("the --report", options.report.as_deref());
    Sink::open(path, options.overwrite, &inputs)
        .map(Some)
        .map_err(|flaw| Error::in_file(path, flaw))
}

fn run_live(
    options: &Options,
    config: &Config,
    report: Result<Option<Report>, Error>,
    signals: &Signals,
) -> Result<(), Error> {
    let mut gauge = sys::ntp::Gauge::new();
    let grant = Grant::obtain(config, options.best_effort)?;
    let mut layouts = config.layouts(grant.ceiling)?;
    let sockets = Sockets::bind(options)?;
    let (report, sink) = (report?, open_recording(options, config)?);

    let counters = Counters::for_cores(&layouts.raw);
    // From here on, whatever happens, dropping `bodies` runs the stop hooks.
    let home = Home { cpus: grant.cpus.clone(), counters: counters.clone() };
    let (mut bodies, notices) = Bodies::new(config, home)?;
    let mut spare_heap = SpareHeap::default();
    let Some(mut started) = bodies.start(signals, Wiring::Graph, &mut spare_heap)? else {
        tracing::info!("stopping: {}", signals.stop().unwrap_or_default());
        return bodies.finish();
    };
    let (setpoints, written) = Setpoints::connect(config, &mut started);
    let mut exchange = Exchange::new(config, &mut started, written, sink.is_some())?;
    for (core, layout) in layouts.iter_mut_enumerated() {
        layout.plan = config.plan_with_outputs(core, &layout.plan, &started)?;
    }
    sink.map_or(Ok(()), |sink| exchange.record(sink, Pace::Live))?;
    let (writes, newcomers) = Writes::start(setpoints).map_err(Error::cannot("start a thread"))?;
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

    let cores = running.cores.clone();
    let way_back = WayBack::new(ends.to_server, Arc::clone(&cores.first().common));
    writes.connect((cores.clone(), ends.from_server, way_back.clone()));
    let mut responder =
        Responder::new((cores.clone(), ends.recorders), (newcomers, way_back), exchange, notices);
    let conduct = ConductWatch::new(cores.clone(), &grant, &bodies, signals, helpers);
    let mut triggers = TriggerWatch::new(cores.clone());
    serve((&mut responder, &mut triggers), cores, conduct, signals);
    let (culprit, ended) =
        Stop::new(running, responder, triggers, (writes, sockets), report).run(bodies, signals);
    culprit.map_or(ended, |task| Err(overran(config, &task)))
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
        core.counters.progress.tasks.iter().any(|it| it.began.get() != Instant::NEVER)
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
    conduct.finish();
}

fn overran(config: &Config, task: &Task) -> Error {
    let diagnostic = Diagnostic::new(format!("\"{}\" passed its wcet of {}", task.name, task.wcet))
        .at(task.line)
        .note("its `on-overrun` is `stop`")
        .help("mend the task or raise its wcet, or choose `skip` or `catch-up`");
    Error::No(config.render(&diagnostic))
}
