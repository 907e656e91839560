//! A live daemon's stop. Jobs end at once, and reserved alarms are served until the tasks' stop hooks
//! have run.

use rtsched_core::{Nanos, Task};
use rtsched_executive::Halt;
use rtsched_executive::ids::Address;
use rtsched_protocol::Status;
use sd_notify::NotifyState;

use super::bodies::{Bodies, Stage};
use super::exchange::judge_recording;
use super::last_resort;
use super::launch::Running;
use super::report::Report;
use super::responder::Responder;
use super::signals::Signals;
use super::socket::Sockets;
use super::systemd::notify;
use super::triggers::TriggerWatch;
use super::writes::Writes;
use crate::error::Error;
use crate::rt::linux::{Cores, Runtime};
use crate::sys;
use crate::sys::stack::Thread;

/// After a stop, a step that is under way has this long to end, and twice its wcet.
const STEP_GRACE: Nanos = Nanos::millis(200);
const LONGEST_STEP_GRACE: Nanos = Nanos::secs(2);

pub struct Stop {
    cores: Cores,
    responder: Responder,
    triggers: TriggerWatch,
    /// Until it has taken leave of the clients.
    server: Option<(Thread, Writes, Sockets)>,
    /// The file for the report, and then how that and the recording went.
    report: Option<Report>,
    reported: Option<Result<(), Error>>,
}

impl Stop {
    pub fn new(
        running: Running,
        responder: Responder,
        triggers: TriggerWatch,
        (writes, sockets): (Writes, Sockets),
        report: Option<Report>,
    ) -> Self {
        let Running { cores, server } = running;
        Self {
            cores,
            responder,
            triggers,
            server: Some((server, writes, sockets)),
            report,
            reported: None,
        }
    }

    /// Also returns the task whose overrun asked for it, if one did.
    pub fn run(
        mut self,
        mut bodies: Bodies,
        signals: &Signals,
    ) -> (Option<Task>, Result<(), Error>) {
        let culprit = self.end_jobs(signals);
        self.stop_bodies(&mut bodies, Stage::Tasks);
        self.close();
        self.stop_bodies(&mut bodies, Stage::Reserved);
        self.report();
        self.responder.end_streams();
        (culprit, self.reported.unwrap_or(Ok(())).and(bodies.finish()))
    }

    fn end_jobs(&self, signals: &Signals) -> Option<Task> {
        last_resort::arm();
        let stop = |Runtime { shared, executive }: &Runtime| match executive
            .with(|it| it.stop(Halt::Asked))
        {
            Halt::Overrun(task) => Some(shared.layout.task(task).task.clone()),
            Halt::Asked => None,
        };
        let culprit = self.cores.0.iter().map(stop).fold(None, Option::or);
        notify(NotifyState::Stopping);
        match &culprit {
            Some(task) => tracing::info!("stopping: \"{}\" overran", task.name),
            None => {
                tracing::info!("stopping: {}", signals.stop().unwrap_or("--duration has passed"))
            }
        }
        culprit
    }

    /// Ends the reserved alarms too, and takes leave of every client that has no stream.
    fn close(&mut self) {
        self.cores.0.iter().for_each(|core| core.close());
        self.cores.first().common.server_notifier.notify();
        if let Some((server, writes, _sockets)) = self.server.take() {
            server.join();
            writes.end(&self.cores);
            self.responder.close();
        }
    }

    fn stop_bodies(&mut self, bodies: &mut Bodies, stage: Stage) {
        bodies.stop_restarting(stage);
        let stuck = self.stuck_steps(bodies, stage);
        if bodies.stop(stage, stuck, &mut || self.serve()) {
            return;
        }
        // Writing the report can block, and so can any hook after a thread is frozen inside `malloc`.
        self.report();
        for Runtime { shared, executive } in self.cores.0.iter() {
            // With the lock held, no thread can be frozen while it holds it.
            executive.with(|executive| {
                for (body, thread) in executive.in_step() {
                    if let Some(id) =
                        shared.address(body).filter(|&id| bodies.wcet_of_code(id, stage).is_some())
                    {
                        bodies.abandon(id, shared.threads[thread].tid);
                    }
                }
            });
        }
        bodies.stop(stage, Vec::new(), &mut || self.serve());
    }

    /// Gives the steps of this `stage` that are under way time to end, and returns the bodies still in one.
    fn stuck_steps(&mut self, bodies: &Bodies, stage: Stage) -> Vec<Address> {
        let of_core = |Runtime { shared, executive }: &Runtime| -> Vec<_> {
            executive.with(|it| it.in_step().filter_map(|(body, _)| shared.address(body)).collect())
        };
        let cores = self.cores.clone();
        let in_step = || -> Vec<_> {
            let all = cores.0.iter().flat_map(of_core);
            all.filter_map(|body| Some((body, bodies.wcet_of_code(body, stage)?))).collect()
        };
        let longest = in_step().iter().map(|&(_, wcet)| wcet).max().unwrap_or_default();
        sys::thread::wait_for((STEP_GRACE + longest * 2).min(LONGEST_STEP_GRACE), || {
            self.serve();
            in_step().is_empty()
        });
        in_step().iter().map(|&(body, _)| body).collect()
    }

    /// Does what reserved alarms and streams need of this thread.
    fn serve(&mut self) {
        self.responder.glance();
        if self.server.is_some() {
            self.triggers.check();
        }
    }

    /// Ends the recording and writes the report, once.
    fn report(&mut self) {
        if self.reported.is_none() {
            let recording = self.responder.end_recording();
            let status = Status { recording, ..self.responder.status() };
            let written = self.report.take().map_or(Ok(()), |report| report.write(&status));
            self.reported = Some(written.and(judge_recording(status.recording.as_ref())));
        }
    }
}
