//! `--virtual-time`: every job in the order of its release and its priority. Steps take no time, so
//! each reads what it would on a machine that met every deadline.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rtsched_core::scheduler::{Job, MAX_QUEUED};
use rtsched_core::{Instant, Nanos, printable};
use rtsched_executive::step::Ending;
use rtsched_protocol::{Event, EventKind};
use rtsched_recording::Pace;

use super::Setting;
use super::bench::{Bench, Raise, Tally};
use crate::cli::{Options, Write};
use crate::error::Error;
use crate::rt::body::{Body, Call, Payload};
use crate::service::bodies::{BackOff, Wiring};
use crate::service::config::Config;
use crate::service::exchange::{Exchange, judge_recording};
use crate::service::writes::Setpoints;
use crate::service::{open_recording, stalemate};

/// The thread that steps has it only between steps, so one that hangs does not cost the recording its end.
type Shared = Arc<Mutex<Option<Exchange>>>;

fn lock(exchange: &Shared) -> MutexGuard<'_, Option<Exchange>> {
    exchange.lock().unwrap_or_else(PoisonError::into_inner)
}

/// All the tasks of its `config` must be in one plan.
pub fn run(setting @ Setting { options, config, .. }: Setting) -> Result<(), Error> {
    let (writes, sink) = (script(options, config)?, open_recording(options, config)?);
    let (end, shared) = (Instant::START + options.duration.unwrap_or_default(), Shared::default());
    let outcome = super::run(setting, Wiring::Graph, |bodies| {
        let (setpoints, written) = Setpoints::connect(config, bodies);
        let mut exchange = Exchange::new(config, bodies, written, sink.is_some())?;
        sink.map_or(Ok(()), |sink| exchange.record(sink, Pace::Patient))?;
        exchange.start(Nanos::ZERO);
        *lock(&shared) = Some(exchange);
        let (absences, exchange) =
            (bodies.iter().map(|_| Default::default()).collect(), Arc::clone(&shared));
        let (waiting, alarms, first_fault) = Default::default();
        let run =
            VirtualRun { exchange, setpoints, writes, absences, waiting, alarms, first_fault };
        Ok(move |bench: &mut Bench| run.go(bench, end))
    });
    let recording = lock(&shared).as_mut().and_then(|exchange| {
        exchange.drain(None, &mut |_, _| {});
        exchange.finish(end)
    });
    outcome.and(judge_recording(recording.as_ref()))
}

/// The writes of `--set` in their order, each with its setpoint. They are tried here, before any body
/// starts.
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

struct VirtualRun {
    exchange: Shared,
    setpoints: Setpoints,
    writes: VecDeque<(usize, Write)>,
    /// By body: until when a command that has died stays away.
    absences: Vec<(BackOff, Instant)>,
    /// The alarms that handlers have raised. They wait for the next release, so that no chain is endless.
    waiting: VecDeque<Raise>,
    alarms: u64,
    /// Why the run does not pass.
    first_fault: Option<String>,
}

impl VirtualRun {
    fn go(mut self, bench: &mut Bench, end: Instant) -> Result<(), Error> {
        let plan = Arc::clone(&bench.layout.plan);
        let mut releases =
            BinaryHeap::from_iter((0..plan.sets().len()).map(|set| Reverse((Instant::START, set))));
        let mut last = None;
        while let Some(Reverse((now, index))) =
            releases.pop().filter(|it| it.0.0 < end && !bench.is_stopping())
        {
            if last.replace(now) != Some(now) {
                bench.progress.now.set(now.0);
                self.write_setpoints(now);
                std::mem::take(&mut self.waiting)
                    .into_iter()
                    .for_each(|raise| self.run_alarm(bench, raise, now));
            }
            let set = &plan.sets()[index];
            let number = now.0 / set.period.0;
            set.ranks.clone().for_each(|rank| self.run_job(bench, Job::new(&plan, rank, number)));
            releases.push(Reverse((now + set.period, index)));
        }
        if !bench.is_stopping() {
            bench.progress.now.set(end.0);
            self.write_setpoints(end);
        }
        self.conclude(bench)
    }

    fn conclude(self, bench: &Bench) -> Result<(), Error> {
        let tasks = Vec::from_iter(bench.layout.plan.tasks().iter().map(|it| &it.task));
        let tallies = Vec::from_iter(
            bench.progress.tasks.iter().map(|it| (it.jobs.get(), it.failures.get())),
        );
        stalemate::warn(&tasks, |rank| tallies[rank]);
        let (jobs, failures) =
            tallies.iter().fold((0, 0), |all, each| (all.0 + each.0, all.1 + each.1));
        let (length, alarms) = (Nanos(bench.progress.now.get()), self.alarms);
        tracing::info!(
            "{length} of virtual time: {jobs} jobs, of which {failures} failed, and {alarms} alarms"
        );
        let barren = tasks
            .iter()
            .zip(&bench.progress.tasks)
            .find(|(_, it)| it.jobs.get() > 0 && !it.has_delivered());
        let fault = self
            .first_fault
            .or(barren.map(|(task, _)| format!("every job of \"{}\" failed", task.name)));
        fault.map_or(Ok(()), |fault| Err(Error::No(printable(&format!("error: {fault}")))))
    }

    fn with_exchange(&self, action: impl FnOnce(&mut Exchange)) {
        if let Some(exchange) = lock(&self.exchange).as_mut() {
            action(exchange);
        }
    }

    fn write_setpoints(&mut self, now: Instant) {
        while self.writes.front().is_some_and(|(_, write)| write.at <= now) {
            let Some((index, Write { at, changes, .. })) = self.writes.pop_front() else { break };
            let _ = self.setpoints.set(index, &changes, None, (Instant::NEVER, || at));
        }
    }

    fn run_job(&mut self, bench: &mut Bench, job: Job) {
        let Job { rank, number, release, deadline, .. } = job;
        if release < self.absences[rank].1 || bench.is_stopping() {
            bench.progress.tasks[rank].skipped.add(1);
            return;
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
            self.drain(rank);
        }
        raised.into_iter().for_each(|raise| self.run_alarm(bench, raise, release));
    }

    fn run_alarm(&mut self, bench: &mut Bench, Raise { handler, payload }: Raise, now: Instant) {
        let (alarm, place) =
            (&bench.layout.alarms[handler], bench.layout.plan.tasks().len() + handler.index());
        if now < self.absences[place].1 || bench.is_stopping() {
            return;
        }
        let (mut aligned, deadline) =
            (Payload::default(), now + alarm.deadline.unwrap_or(alarm.wcet));
        aligned.0[..payload.len()].copy_from_slice(&payload);
        self.alarms += 1;
        let payload = &aligned.0[..payload.len()];
        let call =
            Call { number: self.alarms, release: now, deadline, epoch: Nanos::ZERO, payload };
        bench.bodies[place].begin_alarm(&call);
        self.drain(place);
        let (_, raised) = self.step(bench, place, &call, |_| {});
        self.waiting.extend(raised);
        if self.waiting.len() > MAX_QUEUED {
            self.waiting.truncate(MAX_QUEUED);
            self.first_fault
                .get_or_insert(format!("at {now}, handlers had raised more alarms than can wait"));
        }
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
        let (body, &Call { number, release, .. }) = (&bench.bodies[place], call);
        let name = bench.layout.name(body.id);
        // A task may refuse to begin until it has all its inputs.
        let is_waiting = |it: &Tally| {
            !it.has_delivered() && body.ports.inputs.iter().any(|input| input.stale != 0)
        };
        match ending {
            Ending::Returned(0) => {}
            _ if bench.is_stopping() => {}
            Ending::Returned(_) if bench.progress.tasks.get(place).is_some_and(is_waiting) => {}
            Ending::Returned(code) => {
                let fault =
                    || format!("\"{name}\" failed in job {number}, at {release}, with code {code}");
                self.first_fault.get_or_insert_with(fault);
            }
            Ending::Crashed | Ending::Absent => {
                let (back_off, until) = &mut self.absences[place];
                *until = release + back_off.after(release - *until);
                let cause = format!("the process of \"{name}\" died in job {number}, at {release}");
                let kind = EventKind::Crash { name: name.into(), cause: cause.clone() };
                self.with_exchange(|it| {
                    it.tell(Event { at_ns: release, kind, cpu: None }, &mut |_, _| {})
                });
                self.first_fault.get_or_insert(cause);
            }
        }
        (ending, raised)
    }

    fn drain(&self, place: usize) {
        self.with_exchange(|exchange| {
            exchange.drain_body(place);
            while exchange.is_behind() {
                std::thread::sleep(Duration::from_millis(1));
            }
        });
    }
}
