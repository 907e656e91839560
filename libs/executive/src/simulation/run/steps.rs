//! The bodies' steps on the simulated core, and the record that they keep.

use std::sync::atomic::Ordering::Relaxed;

use rtsched_core::model::Body;
use rtsched_core::scheduler::{Ask, Job};
use rtsched_core::{Instant, Nanos};

use super::{GO_ON, Next, Run, submission};
use crate::ids::{BodyId, TaskId, ThreadId};
use crate::kernel::Kernel;
use crate::record::Source;
use crate::simulation::cpu::READ_CPU_CLOCK;
use crate::simulation::script::{Behaviour, Fault, INTERRUPT_ROOM, Op};
use crate::{Ending, StepResult, progress};

/// The way to a command's process and back.
const ROUND_TRIP: Nanos = Nanos::micros(150);
const RESTART: Nanos = Nanos::millis(100);

/// What a body saw of one step.
#[derive(Clone, Debug)]
pub struct Step {
    pub body: BodyId,
    pub number: u64,
    pub deadline: Instant,
    pub start: Instant,
    pub end: Option<Instant>,
    pub cpu_time: Nanos,
    pub fault: Option<Fault>,
    /// For each input: the job that it was told of, whether that is stale, and the data.
    pub reads: Vec<(i64, bool, u8)>,
}

impl Run<'_> {
    pub(super) fn begin_job(&mut self, run: progress::Run) -> Next {
        let (job, task) = (run.job, TaskId::of(&run.job));
        self.evidence.counters.progress.stamps[task].begin(self.executive.kernel().now());
        self.ports[task].collect(&job);
        let wcet = self.scenario.layout.task(task).task.wcet;
        self.begin(BodyId::Task(task), job.number, job.deadline, wcet, Some(run))
    }

    pub(super) fn begin(
        &mut self,
        body: BodyId,
        number: u64,
        deadline: Instant,
        wcet: Nanos,
        run: Option<progress::Run>,
    ) -> Next {
        self.restart_commands();
        let start = self.cpu().now();
        if self.restarts.iter().any(|&(down, _)| down == body) {
            return Next::Call(Some(StepResult::plain(Ending::Absent, start, start)));
        }
        let (behaviour, wcet) = match self.scenario.layout.code(body) {
            Body::Burn => (Behaviour::default(), wcet + INTERRUPT_ROOM),
            Body::Library(_) => (*self.scenario.behaviour(body), wcet),
            Body::Command(_) => (*self.scenario.behaviour(body), wcet + ROUND_TRIP),
        };
        let script = behaviour.script(&mut self.scenario.random, number, wcet);
        let reads = run.map_or(Vec::new(), |run| {
            let ports = &self.ports[TaskId::of(&run.job)];
            let inputs = ports.inputs.iter().zip(&ports.readers);
            inputs.map(|(input, reader)| (input.job, input.stale != 0, reader.bytes()[0])).collect()
        });
        let (end, cpu_time, fault) = (None, Nanos::ZERO, script.fault);
        self.evidence.steps.push(Step {
            body,
            number,
            deadline,
            start,
            end,
            cpu_time,
            fault,
            reads,
        });
        self.cpu().set_step_time(Some(Nanos::ZERO));
        Next::Step { index: self.evidence.steps.len() - 1, ops: script.ops, run }
    }

    pub(super) fn step(
        &mut self,
        thread: ThreadId,
        index: usize,
        mut ops: Vec<Op>,
        run: Option<progress::Run>,
        horizon: Instant,
    ) -> Next {
        let (now, used, body) =
            (self.cpu().now(), self.cpu().step_time(), self.evidence.steps[index].body);
        while ops.pop_if(|op| matches!(op, Op::RunTo(time) if *time <= used)).is_some() {}
        match ops.pop() {
            None => return self.end_step(thread, index, run, Ending::Returned(0)),
            Some(Op::Crash) => {
                self.restarts.push((body, now + RESTART));
                self.evidence.counters.process(body).pid.store(0, Relaxed);
                return self.end_step(thread, index, run, Ending::Crashed);
            }
            Some(Op::RunTo(time)) => {
                self.cpu().run_to(time, horizon);
                ops.push(Op::RunTo(time));
            }
            Some(Op::Sleep(length)) => self.cpu().block(now + length, false),
            Some(Op::Raise(handler)) => {
                let alarm = &self.scenario.layout.alarms[handler];
                let ask = Ask { wcet: alarm.wcet, deadline: alarm.deadline };
                self.submit(submission(handler, ask, Source::Body(body), thread), |_| ());
            }
        }
        Next::Step { index, ops, run }
    }

    fn end_step(
        &mut self,
        thread: ThreadId,
        index: usize,
        run: Option<progress::Run>,
        ending: Ending,
    ) -> Next {
        let (end, cpu_time) = (self.cpu().now(), self.cpu().step_time());
        self.cpu().set_step_time(None);
        let step = &mut self.evidence.steps[index];
        (step.end, step.cpu_time) = (Some(end), cpu_time);
        let (start, mut is_plain) = (step.start, !self.cpu().take_switch());
        if let Some(run) = run {
            let (task, allowed) =
                (TaskId::of(&run.job), self.scenario.layout.allowed(TaskId::of(&run.job)));
            if ending == Ending::Returned(0) {
                self.ports[task].output()[0] = (run.job.number + 1) as u8;
                self.ports[task].publish(&run.job);
            }
            self.evidence.counters.progress.stamps[task].end(end);
            self.left[thread] += allowed;
            is_plain &= cpu_time <= self.scenario.layout.tolerated(task).min(self.left[thread]);
            self.left[thread] -= cpu_time + GO_ON;
            let has_time_to_share = run.is_awaited
                && allowed - cpu_time > self.scenario.layout.plan.machine().request();
            if is_plain && task + 1 < run.end && !has_time_to_share {
                self.cpu().spend(GO_ON);
                if self.evidence.counters.progress.cursor(thread, &run).go_on() {
                    self.unbooked[thread] += 1;
                    return self.begin_job(progress::Run {
                        job: Job { rank: run.job.rank + 1, ..run.job },
                        ..run
                    });
                }
            }
        }
        self.cpu().owe(READ_CPU_CLOCK * u64::from(!is_plain));
        let result = StepResult {
            cpu_time,
            process_time: cpu_time,
            ..StepResult::plain(ending, start, end)
        };
        match run.is_some_and(|run| self.evidence.counters.progress.is_cut_off(thread, &run)) {
            true => Next::Return(result),
            false => Next::Call(Some(result)),
        }
    }

    pub(super) fn restart_commands(&mut self) {
        let now = self.cpu().now();
        for (body, _) in self.restarts.extract_if(.., |(_, at)| *at <= now) {
            self.evidence.counters.process(body).pid.store(1, Relaxed);
        }
    }
}
