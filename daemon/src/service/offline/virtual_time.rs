//! `--virtual-time`: every job in the order of its release and its priority. Steps take no time, so
//! each reads what it would on a machine that met every deadline.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rtsched_core::scheduler::{Job, MAX_QUEUED};
use rtsched_core::{Instant, Nanos, Plan};
use rtsched_executive::Ending;
use rtsched_protocol::{Event, EventKind};
use rtsched_recording::Pace;

use super::bench::{Bench, Raise};
use crate::cli::{Options, Write};
use crate::error::Error;
use crate::rt::body::{Body, Call, Payload};
use crate::service::bodies::{BackOff, Wiring};
use crate::service::config::Config;
use crate::service::exchange::{Destination, Exchange};
use crate::service::signals::Signals;
use crate::service::stalemate;

/// The thread that steps has it only between steps, so one that hangs does not cost the recording its end.
type Shared = Arc<Mutex<Option<Exchange>>>;

fn lock(exchange: &Shared) -> MutexGuard<'_, Option<Exchange>> {
    exchange.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn run(options: &Options, signals: &Signals) -> Result<(), Error> {
    let config = Config::read(options)?;
    if let Err(flaw) = config.partition.verdict(Plan::verdict) {
        tracing::warn!("in real time this file would be refused: {}", flaw.message);
    }
    let config = config.on_one_core()?;
    let (writes, destination) = (script(options, &config)?, Destination::open(options, &config)?);
    let (end, shared) = (Instant::START + options.duration.unwrap_or_default(), Shared::default());
    let outcome = super::run((options, &config, signals), Wiring::Graph, |bodies| {
        let mut exchange = Exchange::new(&config, bodies, destination.is_some())?;
        destination.map_or(Ok(()), |destination| exchange.record(destination, Pace::Patient))?;
        exchange.start(Nanos::ZERO);
        *lock(&shared) = Some(exchange);
        let (absences, exchange) =
            (bodies.iter().map(|_| Default::default()).collect(), Arc::clone(&shared));
        let run = Run {
            exchange,
            writes,
            absences,
            waiting: VecDeque::new(),
            alarms: 0,
            first_crash: None,
        };
        Ok(move |bench: &mut Bench| run.go(bench, end))
    });
    let recording = lock(&shared).as_mut().and_then(|exchange| exchange.finish(end));
    match recording.filter(|recording| recording.lost > 0 || recording.trouble.is_some()) {
        Some(it) => outcome.and(Err(Error::host(
            format_args!("{} is not whole", it.path),
            "make room on its disk",
        ))),
        None => outcome,
    }
}

/// The writes of `--set` in their order, each with its setpoint. They are tried here, before any body starts.
fn script(options: &Options, config: &Config) -> Result<VecDeque<(usize, Write)>, Error> {
    let mut writes = options.set.clone();
    writes.sort_by_key(|write| write.at);
    let check = |write: Write| {
        let refuse = |cause: String| {
            Error::input(
                format_args!("--set at {}: {cause}", write.at),
                "see the setpoints in the task file",
            )
        };
        if options.duration.is_some_and(|duration| write.at >= Instant::START + duration) {
            let cause = format_args!("--set at {}: the run has ended by then", write.at);
            return Err(Error::input(cause, "give a longer --duration"));
        }
        let name = rtsched_core::file::composed(&write.name);
        let index = config.set.setpoints.iter().position(|setpoint| setpoint.name == name);
        let index = index.ok_or_else(|| refuse(format!("no setpoint is named {name:?}")))?;
        let setpoint = &config.set.setpoints[index];
        setpoint
            .changed(&setpoint.initial, &write.changes)
            .map_err(|refusal| refuse(refusal.to_string()))?;
        Ok((index, write))
    };
    writes.into_iter().map(check).collect()
}

struct Run {
    exchange: Shared,
    writes: VecDeque<(usize, Write)>,
    /// By body: until when a command that has died stays away.
    absences: Vec<(BackOff, Instant)>,
    /// The alarms that handlers have raised. They wait for the next release, so that no chain is endless.
    waiting: VecDeque<Raise>,
    alarms: u64,
    first_crash: Option<String>,
}

impl Run {
    fn go(mut self, bench: &mut Bench, end: Instant) -> Result<(), Error> {
        let (plan, mut now) = (Arc::clone(&bench.layout.plan), Instant::START);
        while now < end && !bench.is_stopping() {
            self.write_setpoints(now);
            std::mem::take(&mut self.waiting)
                .into_iter()
                .for_each(|raise| self.run_alarm(bench, raise, now));
            for set in plan.sets().iter().filter(|set| now.0.is_multiple_of(set.period.0)) {
                let (number, deadline) = (now.0 / set.period.0, now + set.deadline);
                set.ranks.clone().for_each(|rank| {
                    self.run_job(bench, Job { rank, number, release: now, deadline })
                });
            }
            let releases = plan.sets().iter().map(|set| (now.0 + 1).next_multiple_of(set.period.0));
            now = releases.min().map_or(end, Instant);
            bench.progress.now.set(now.min(end).0);
        }
        let tasks = Vec::from_iter(plan.tasks().iter().map(|it| &it.task));
        stalemate::warn(&tasks, |rank| {
            (bench.progress.tasks[rank].jobs.get(), bench.progress.tasks[rank].failures.get())
        });
        let jobs: u64 = bench.progress.tasks.iter().map(|tally| tally.jobs.get()).sum();
        let failures: u64 = bench.progress.tasks.iter().map(|tally| tally.failures.get()).sum();
        tracing::info!(
            "{} of virtual time: {jobs} jobs, of which {failures} failed, and {} alarms",
            now.min(end),
            self.alarms
        );
        self.first_crash.map_or(Ok(()), |crash| Err(Error::No(format!("error: {crash}"))))
    }

    fn with_exchange(&self, action: impl FnOnce(&mut Exchange)) {
        if let Some(exchange) = lock(&self.exchange).as_mut() {
            action(exchange);
        }
    }

    fn write_setpoints(&mut self, now: Instant) {
        while self.writes.front().is_some_and(|(_, write)| write.at <= now) {
            let Some((source, Write { at, changes, .. })) = self.writes.pop_front() else { break };
            self.with_exchange(|it| {
                _ = it.set(source, &changes, None, (Instant::NEVER, || at), &mut |_, _| {})
            });
        }
    }

    fn run_job(&mut self, bench: &mut Bench, job: Job) {
        let Job { rank, number, release, deadline } = job;
        if release < self.absences[rank].1 || bench.is_stopping() {
            return bench.progress.tasks[rank].skipped.add(1);
        }
        let call = Call { number, release, deadline, epoch: Nanos::ZERO, payload: &[] };
        // A process that has ended between two jobs is away for no time.
        let last = release - bench.layout.plan.tasks()[rank].task.period;
        let restarted_at = self.absences[rank].1.max(last + Nanos(1));
        let (ending, raised) = self.step(bench, rank, &call, |body| {
            let born = body.born(|_| restarted_at);
            body.ports.collect(&job);
            body.ports.collect_setpoints(&job, born, || release);
        });
        bench.bodies[rank].note(&call, ending);
        if ending == Ending::Returned(0) {
            bench.bodies[rank].ports.publish(&job);
        }
        if bench.bodies[rank].ports.tap.is_some() {
            self.drain();
        }
        raised.into_iter().for_each(|raise| self.run_alarm(bench, raise, release));
    }

    fn run_alarm(
        &mut self,
        bench: &mut Bench,
        Raise { handler, payload, .. }: Raise,
        now: Instant,
    ) {
        let (alarm, place) =
            (&bench.layout.alarms[handler], bench.layout.plan.tasks().len() + handler.index());
        if now < self.absences[place].1 || bench.is_stopping() {
            return;
        }
        let (mut aligned, deadline) =
            (Payload::default(), now + alarm.deadline.unwrap_or(alarm.wcet));
        aligned.0[..payload.len()].copy_from_slice(&payload);
        self.alarms += 1;
        let call = Call {
            number: self.alarms,
            release: now,
            deadline,
            epoch: Nanos::ZERO,
            payload: &aligned.0[..payload.len()],
        };
        bench.bodies[place].begin_alarm(&call);
        self.drain();
        let raised = self.step(bench, place, &call, |_| {}).1;
        self.waiting.extend(raised.into_iter().take(MAX_QUEUED - self.waiting.len()));
    }

    /// A command that dies is away for as long as it would be in real time.
    fn step(
        &mut self,
        bench: &mut Bench,
        place: usize,
        call: &Call,
        prepare: impl FnOnce(&mut Body),
    ) -> (Ending, Vec<Raise>) {
        let (ending, raised) = bench.step(place, call, prepare);
        if !matches!(ending, Ending::Returned(_)) && !bench.is_stopping() {
            let (name, (back_off, until)) =
                (bench.layout.name(bench.bodies[place].id), &mut self.absences[place]);
            *until = call.release + back_off.after(call.release - *until);
            let cause = format!(
                "the process of \"{name}\" died in job {}, at {}",
                call.number, call.release
            );
            let kind = EventKind::Crash { name: name.into(), cause: cause.clone() };
            self.with_exchange(|it| {
                it.tell(Event { at_ns: call.release, kind, cpu: None }, &mut |_, _| {})
            });
            self.first_crash.get_or_insert(cause);
        }
        (ending, raised)
    }

    fn drain(&self) {
        self.with_exchange(|exchange| {
            exchange.drain(&mut |_, _| {});
            while exchange.is_behind() {
                std::thread::sleep(Duration::from_millis(1));
            }
        });
    }
}
