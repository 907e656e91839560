//! Running real bodies with no clock: no rights, no socket and no waiting. One ordinary thread calls
//! their steps, in the order that [`replay`] or [`virtual_time`] chooses. What a task reads does not
//! depend on its core, so all are taken as if they had one.

mod bench;
pub mod replay;
pub mod virtual_time;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use bench::{Bench, Progress};
use crossbeam_channel::{RecvTimeoutError, bounded};
use index_vec::IndexVec;
use nix::unistd::{Pid, gettid};
use rtsched_core::partition::Partition;
use rtsched_core::{Diagnostic, Nanos};
use rtsched_executive::counters::Counters;
use rtsched_executive::ids::Address;
use rtsched_executive::layout::Layout;

use super::bodies::{Bodies, Home, Stage, Wiring};
use super::config::Config;
use super::report::Report;
use super::signals::Signals;
use crate::cli::Options;
use crate::error::Error;
use crate::rt::body::Body;
use crate::sys::memory::SpareHeap;
use crate::sys::stack::Stack;

/// Time is counted in these, so that none passes while a debugger holds the process.
const TICK: Duration = Duration::from_millis(20);
/// After a signal, the step that is under way has this long to end.
const GRACE: Nanos = Nanos::secs(2);

pub struct Setting<'a> {
    pub options: &'a Options,
    pub config: &'a Config,
    pub signals: &'a Signals,
    pub report: Option<Report>,
}

/// Starts the bodies, has a thread do the work that `prepare` returns, and stops them.
fn run<W>(
    Setting { options, config, signals, report }: Setting,
    wiring: Wiring,
    prepare: impl FnOnce(&mut [Body]) -> Result<W, Error>,
) -> Result<(), Error>
where
    W: FnOnce(&mut Bench) -> Result<(), Error> + Send + 'static,
{
    let Partition { cores, alarms, .. } = &*config.partition;
    let layout =
        Arc::new(Layout::new(Arc::clone(&cores[0].plan), alarms, super::config::HIGHEST_PRIORITY));
    let (cpus, counters) = (IndexVec::new(), Counters::for_cores(std::slice::from_ref(&*layout)));
    let (mut bodies, _notices) = Bodies::new(config, Home { cpus, counters })?;
    let Some(mut started) = bodies.start(signals, wiring, &mut SpareHeap::default())? else {
        return bodies.finish().and(Err(interrupted(signals)));
    };
    let (work, progress) = (prepare(&mut started)?, Arc::new(Progress::new(&layout)));
    let mut bench = Bench::new(Arc::clone(&layout), started, Arc::clone(&progress));
    let (done, result) = bounded(1);
    let stack = layout.roles.indices().filter_map(|thread| layout.stack_of(thread)).max();
    let life = move || {
        bench.progress.thread.store(gettid().as_raw(), SeqCst);
        let _ = done.send((work(&mut bench), bench));
    };
    let thread = Stack::new(stack.unwrap_or(1 << 20)).and_then(|stack| stack.spawn("steps", life));
    thread.map_err(Error::cannot("start a thread"))?;

    let (mut seen, mut waited) = (None, Nanos::ZERO);
    // A command takes the end of its socket for the sign to stop, so the bench stays until its turn.
    let (outcome, _bench) = loop {
        match result.recv_timeout(TICK) {
            Ok((outcome, bench)) => break (outcome, Some(bench)),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => unreachable!("a panic on that thread aborts"),
        }
        let (step, is_stopping) = (progress.current(), signals.stop().is_some());
        progress.is_stopping.store(is_stopping, SeqCst);
        waited = if std::mem::replace(&mut seen, step) == step {
            waited + TICK.into()
        } else {
            Nanos::ZERO
        };
        if let Some((_, place, job)) =
            step.filter(|_| waited >= if is_stopping { GRACE } else { options.step_timeout })
        {
            let body = Address::at(&config.partition, place);
            progress.is_stopping.store(true, SeqCst);
            bodies.stop(Stage::Tasks, vec![body], &mut || {});
            bodies.abandon(body, Pid::from_raw(progress.thread.load(SeqCst)));
            let cause =
                format!("job {job} of \"{}\" has not ended after {waited}", bodies.name(body));
            let flaw =
                Diagnostic::new(cause).help("if it needs longer, pass a longer --step-timeout");
            break (Err(Error::No(config.render(&flaw))), None);
        }
    };
    let reported = report.map_or(Ok(()), |report| report.write(&progress.status(&layout)));
    let outcome = if signals.stop().is_some() { Err(interrupted(signals)) } else { outcome };
    outcome.and(bodies.finish()).and(reported)
}

/// A run that did not reach its end must not pass for one that did.
fn interrupted(signals: &Signals) -> Error {
    Error::No(format!("error: stopped before the end, by {}", signals.stop().unwrap_or_default()))
}
