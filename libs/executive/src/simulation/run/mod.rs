//! The daemon's threads as state machines on the simulated cores, around the real executive and the
//! real edges. Each does what its loop in the daemon's `rt` does.

mod guards;
mod steps;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use index_vec::{IndexVec, index_vec};
use rtsched_core::scheduler::{Ask, Checkpoint, Promise};
use rtsched_core::{Instant, Nanos};
use rtsched_edges::{Output, Ports};
use rtsched_protocol::{MAX_PAYLOAD, Verdict};

use super::board::Board;
use super::cpu::{Cpu, READ_CPU_CLOCK};
use super::scenario::{Request, Scenario};
use super::script::Op;
use crate::counters::{Counters, MOST_RETRIES, RETRY};
use crate::gate::Gate;
use crate::ids::{BodyId, HandlerId, ReservedId, TaskId, ThreadId};
use crate::kernel::Kernel;
use crate::layout::Role;
use crate::progress;
use crate::record::{Completion, Record, Source};
use crate::{Action, Executive, Outputs, Settings, StepResult, Submission, Watch};
pub use steps::Step;

/// The executive's own computing in a call, and more for each set.
const CALL: Nanos = Nanos::micros(8);
const CALL_A_SET: Nanos = Nanos(800);
/// Going from one step of a run to the next, and booking that later.
const GO_ON: Nanos = Nanos::micros(1);
const BOOK: Nanos = Nanos(500);
/// What the supervisor does without the lock, and what a round takes beyond any other call.
const GLANCE: Nanos = Nanos::micros(3);
const ROUND: Nanos = Nanos::micros(2);
const ROUND_A_SET: Nanos = Nanos(1_500);
/// A decision, and more if it has the whole effort.
const DECIDE: Nanos = Nanos::micros(15);
const LOOK_AHEAD: Nanos = Nanos::micros(45);
/// Reading and parsing a request, and writing a reply.
const READ: Nanos = Nanos::micros(45);
const REPLY: Nanos = Nanos::micros(45);

/// All that can be seen of one core's run from outside.
pub struct Evidence {
    pub steps: Vec<Step>,
    pub verdicts: Vec<(HandlerId, Ask, Verdict)>,
    /// Since when each device had been readable, every time that its guard found it so; or when another
    /// core sent each alarm.
    pub triggers: IndexVec<ReservedId, Vec<Instant>>,
    pub counters: Arc<Counters>,
    pub records: Vec<Record>,
    pub cpu: Cpu,
}

/// What a thread does when it next has the core.
enum Next {
    /// Calls the executive, with the end of a step if it has one.
    Call(Option<StepResult>),
    Block {
        until: Instant,
        is_wait: bool,
        spin_to: Instant,
    },
    /// A worker then takes an offer, if there is one.
    Spin(Instant),
    /// Sleeps for a release.
    Sleep(Instant),
    /// Begins the first step of what is left of a run.
    Begin(progress::Run),
    Step {
        index: usize,
        ops: Vec<Op>,
        run: Option<progress::Run>,
    },
    /// Calls the executive at a quiet moment, with the end of a step that was cut off.
    Return(StepResult),
    Decide(Request),
    EndRequest,
}

const WAIT: Next = Next::Block { until: Instant::NEVER, is_wait: true, spin_to: Instant::START };

struct Run<'a> {
    scenario: &'a mut Scenario,
    executive: Executive<Cpu>,
    ports: IndexVec<TaskId, Ports>,
    completions: rtrb::Consumer<Completion>,
    watch: Option<Watch>,
    /// What each guard sleeps for, unless it listens.
    looks: IndexVec<ReservedId, Option<Instant>>,
    /// How often each thread has waited for a quiet moment.
    retries: IndexVec<ThreadId, u32>,
    /// The steps that each thread has done since it last took the lock.
    unbooked: IndexVec<ThreadId, u64>,
    /// What those have left of the time that they are allowed.
    left: IndexVec<ThreadId, Nanos>,
    /// The commands that have crashed, and when each runs again.
    restarts: Vec<(BodyId, Instant)>,
    rings: Vec<rtrb::Consumer<Record>>,
    evidence: Evidence,
}

/// The core whose clock is furthest behind goes next, so that data crosses between them in order of time.
pub fn run(Board { partition, cores }: &mut Board) -> Vec<Evidence> {
    let outputs = vec![Output { size: 1, ..Output::default() }; partition.tasks.len()];
    let mut ports = Ports::connect(&partition.tasks, &outputs, &[]).unwrap().into_iter();
    let mut runs = Vec::from_iter(cores.iter_mut().map(|scenario| {
        let count = scenario.layout.plan.tasks().len();
        let mut run = prepare(scenario, ports.by_ref().take(count).collect());
        let threads = run.scenario.layout.roles.indices();
        let threads: IndexVec<ThreadId, _> = threads.map(|id| run.start(id)).collect();
        (run.schedule(), run, threads)
    }));
    while let Some((turn, run, threads)) =
        runs.iter_mut().min_by_key(|(turn, ..)| (turn.is_none(), *turn))
        && let Some((_, thread, horizon)) = *turn
    {
        let next = std::mem::replace(&mut threads[thread], WAIT);
        threads[thread] = run.go_on(thread, next, horizon);
        run.collect_records();
        *turn = run.schedule();
    }
    let close = |(_, mut run, _): (_, Run, _)| {
        run.executive.close();
        run.collect_records();
        Evidence { cpu: std::mem::take(run.cpu()), ..run.evidence }
    };
    runs.into_iter().map(close).collect()
}

fn prepare(scenario: &mut Scenario, ports: IndexVec<TaskId, Ports>) -> Run<'_> {
    let layout = Arc::clone(&scenario.layout);
    let counters = Arc::new(Counters::new(&layout));
    layout
        .alarms
        .indices()
        .for_each(|id| counters.process(BodyId::Alarm(id)).pid.store(1, Relaxed));
    let ((recorder, records), (completed, completions)) =
        (rtrb::RingBuffer::new(1024), rtrb::RingBuffer::new(512));
    let (checkpoints, _) = triple_buffer::triple_buffer(&Checkpoint::new(&layout.plan));
    let outputs = Outputs {
        counters: Arc::clone(&counters),
        records: recorder,
        completions: completed,
        checkpoints,
    };
    let Scenario { end, effort, has_other_cpu, .. } = *scenario;
    let settings = Settings { end, effort, grace: Nanos::ZERO, has_other_cpu };
    let mut cpu = Cpu::new(layout.roles.len(), scenario.bursts.clone(), scenario.has_busy_process);
    cpu.has_other_cpu = has_other_cpu;
    cpu.drift = layout.plan.machine().clock_slew;
    let mut rings = Vec::new();
    for id in layout.reserved() {
        let (verdicts, ring) = rtrb::RingBuffer::new(1024);
        cpu.gates.push(Gate::new(&layout, id, &counters, verdicts));
        rings.push(ring);
    }
    rings.push(records);
    let (steps, verdicts, triggers) =
        (Vec::new(), Vec::new(), index_vec![Vec::new(); cpu.gates.len()]);
    Run {
        executive: Executive::new(cpu, Arc::clone(&layout), settings, outputs),
        ports,
        rings,
        completions,
        watch: None,
        looks: layout.reserved().map(|_| None).collect(),
        retries: index_vec![0; layout.roles.len()],
        unbooked: index_vec![0; layout.roles.len()],
        left: index_vec![Nanos::ZERO; layout.roles.len()],
        restarts: Vec::new(),
        evidence: Evidence {
            steps,
            verdicts,
            triggers,
            counters,
            records: Vec::new(),
            cpu: Cpu::default(),
        },
        scenario,
    }
}

impl Run<'_> {
    fn cpu(&mut self) -> &mut Cpu {
        self.executive.kernel()
    }

    fn collect_records(&mut self) {
        for ring in &mut self.rings {
            self.evidence.records.extend(std::iter::from_fn(|| ring.pop().ok()));
        }
    }

    /// When a thread can next go on, which, and until when. `None` once the executive has stopped.
    fn schedule(&mut self) -> Option<(Instant, ThreadId, Instant)> {
        let is_running = !self.evidence.counters.has_stopped();
        let (thread, horizon) = is_running.then(|| self.cpu().schedule(Instant::NEVER))??;
        Some((self.cpu().now, thread, horizon))
    }

    /// Has `thread` asleep before the first release, as start-up does.
    fn start(&mut self, thread: ThreadId) -> Next {
        let (priority, layout) =
            (self.executive.priority(thread), Arc::clone(&self.scenario.layout));
        let until = match &layout.roles[thread] {
            Role::Supervisor => self.watch.insert(self.executive.first_watch()).until,
            Role::Decider | Role::IdleDecider => self.next_request(thread),
            Role::Worker(_) | Role::Spare => match self.executive.first_job(thread) {
                Action::Sleep(release) => release,
                _ => Instant::NEVER,
            },
            Role::Handler(_) => Instant::NEVER,
            &Role::Guard(id) => self.scenario.outside[id].next(),
        };
        self.cpu().start(thread, priority, until);
        Next::Spin(Instant::START)
    }

    /// Runs `thread` a little, and no further than `horizon`.
    fn go_on(&mut self, thread: ThreadId, next: Next, horizon: Instant) -> Next {
        let now = self.cpu().now();
        match next {
            Next::Call(result) => match self.scenario.layout.roles[thread] {
                Role::Supervisor => self.supervise(),
                Role::Decider | Role::IdleDecider => self.listen(thread),
                Role::Worker(_) | Role::Spare => self.work(thread, result),
                Role::Handler(handler) => match self.scenario.layout.reservation_of(handler) {
                    Some(id) => self.take_turn(id, result),
                    None => self.handle(thread, handler, result),
                },
                Role::Guard(id) => self.guard(id),
            },
            Next::Block { until, is_wait, spin_to } => {
                self.cpu().block(until, is_wait);
                Next::Spin(spin_to)
            }
            Next::Sleep(release) => {
                let is_spare = self.scenario.layout.roles[thread] == Role::Spare;
                let ahead = self.scenario.layout.plan.machine().wake_ahead;
                self.cpu().block(release - ahead, is_spare);
                Next::Spin(release)
            }
            Next::Spin(until) if until - now > self.scenario.layout.plan.machine().wake_ahead => {
                Next::Call(None)
            }
            Next::Spin(until) if now < until => {
                self.cpu().spend(until.min(horizon) - now);
                next
            }
            Next::Spin(until) => self.take_offer(thread, until == Instant::START),
            Next::Begin(run) => self.begin_job(run),
            Next::Step { index, ops, run } => self.step(thread, index, ops, run, horizon),
            Next::Return(_) | Next::Decide(_) | Next::EndRequest
                if !self.evidence.counters.is_quiet(thread, now)
                    && self.retries[thread] < MOST_RETRIES =>
            {
                self.retries[thread] += 1;
                self.cpu().block(now + RETRY, false);
                next
            }
            Next::Return(result) => {
                self.retries[thread] = 0;
                self.work(thread, Some(result))
            }
            Next::Decide(request) => self.decide(thread, request),
            Next::EndRequest => {
                self.call(|executive| executive.end_request(thread));
                Next::Call(None)
            }
        }
    }

    fn call<T>(&mut self, action: impl FnOnce(&mut Executive<Cpu>) -> T) -> T {
        let (since, plan) = (self.cpu().now(), Arc::clone(&self.scenario.layout.plan));
        let result = action(&mut self.executive);
        let rows = plan.sets().len() + plan.sets().len() * plan.reserved().len() / 4;
        self.cpu().unlock(CALL + CALL_A_SET * rows as u64);
        // Here alone, a call keeps the core from the guards.
        let now = self.cpu().now();
        self.evidence.counters.note_top(since..now, plan.machine().switch());
        result
    }

    fn supervise(&mut self) -> Next {
        let (now, layout) = (self.executive.kernel().now(), &self.scenario.layout);
        let round = ROUND + ROUND_A_SET * layout.plan.sets().len() as u64;
        if let Some(mut watch) = self.watch.take() {
            let waits_on = watch.extend(layout, &self.evidence.counters, now);
            self.cpu().settle_contention(!waits_on);
            self.watch = if waits_on {
                self.cpu().spend(GLANCE);
                Some(watch)
            } else {
                self.cpu().spend(round);
                self.call(|executive| executive.round(&mut watch)).then_some(watch)
            };
        }
        let until = self.watch.as_ref().map_or(Instant::NEVER, |watch| watch.until);
        Next::Block { until, is_wait: true, spin_to: Instant::START }
    }

    fn requests(&mut self, decider: ThreadId) -> &mut Vec<(Instant, Request)> {
        let Scenario { requests, excess, .. } = self.scenario;
        if decider == ThreadId::DECIDER { requests } else { excess }
    }

    fn next_request(&mut self, decider: ThreadId) -> Instant {
        self.requests(decider).last().map_or(Instant::NEVER, |&(at, _)| at)
    }

    /// With no other CPU, the decider reads and answers too.
    fn listen(&mut self, decider: ThreadId) -> Next {
        self.retries[decider] = 0;
        let is_server = !self.scenario.has_other_cpu;
        while self.completions.pop().is_ok() {
            if is_server {
                self.cpu().owe(REPLY);
                return Next::EndRequest;
            }
        }
        let now = self.cpu().now();
        if let Some((_, request)) = self.requests(decider).pop_if(|(at, _)| *at <= now) {
            self.cpu().owe(READ * u64::from(is_server));
            return Next::Decide(request);
        }
        Next::Block { until: self.next_request(decider), is_wait: true, spin_to: Instant::START }
    }

    fn decide(&mut self, decider: ThreadId, request: Request) -> Next {
        let has_other_cpu = self.scenario.has_other_cpu;
        if let Request::Submit { handler, ask, awaited } = request {
            let submission =
                Submission { awaited, ..submission(handler, ask, Source::User(0), decider) };
            self.submit(submission, |executive| {
                if has_other_cpu {
                    executive.kernel().notify_server();
                    executive.end_request(decider);
                }
            });
        }
        if has_other_cpu {
            return Next::Call(None);
        }
        self.cpu().owe(REPLY);
        Next::EndRequest
    }

    /// Does `then` before it lets go of the lock.
    fn submit(&mut self, submission: Submission, then: impl FnOnce(&mut Executive<Cpu>)) {
        self.restart_commands();
        if let Some(id) = self.scenario.layout.reservation_of(submission.handler) {
            return self.reserve(id, &submission);
        }
        let now = self.cpu().now();
        let looks_ahead =
            LOOK_AHEAD * self.executive.effort(&submission, now) / self.scenario.effort;
        self.cpu().defer(DECIDE + looks_ahead);
        let verdict = self.call(|executive| {
            let verdict = executive.submit(submission);
            then(executive);
            verdict
        });
        let Submission { handler, ask, .. } = submission;
        self.evidence.verdicts.extend(verdict.map(|verdict| (handler, ask, verdict)));
    }

    fn work(&mut self, thread: ThreadId, result: Option<StepResult>) -> Next {
        let now = self.cpu().now();
        let booking = BOOK * std::mem::take(&mut self.unbooked[thread]);
        self.cpu().defer(booking);
        self.left[thread] = Nanos::ZERO;
        let action = self.call(|executive| executive.next_job(thread, result.as_ref(), now));
        match action {
            Action::Run(run) => {
                let reading = READ_CPU_CLOCK * u64::from(self.cpu().take_switch());
                self.cpu().owe(reading);
                Next::Begin(run)
            }
            Action::Sleep(release) => {
                self.cpu().owe(READ_CPU_CLOCK);
                Next::Sleep(release)
            }
            Action::Wait => WAIT,
        }
    }

    /// One that `was_woken` reads its CPU clock first.
    fn take_offer(&mut self, thread: ThreadId, was_woken: bool) -> Next {
        if !matches!(self.scenario.layout.roles[thread], Role::Worker(_) | Role::Spare) {
            return Next::Call(None);
        }
        self.cpu().spend(READ_CPU_CLOCK * u64::from(was_woken) + GO_ON);
        self.cpu().take_switch();
        let (now, progress) = (self.executive.kernel().now(), &self.evidence.counters.progress);
        let run = progress.last_offer(thread);
        let cursor = progress.cursor(thread, &run);
        if !run.is_due(now) || !cursor.is_offered() {
            return Next::Call(None);
        }
        progress.stamps[TaskId::of(&run.job)].begin(now);
        assert!(cursor.take());
        self.begin_job(run)
    }

    fn handle(&mut self, thread: ThreadId, handler: HandlerId, result: Option<StepResult>) -> Next {
        let alarm = self.call(|executive| {
            result.into_iter().for_each(|result| executive.end_alarm(thread, result));
            executive.next_alarm(thread, &mut [0; MAX_PAYLOAD])
        });
        alarm.map_or(WAIT, |alarm| {
            let Promise { id, finish_by } = alarm.promise;
            self.begin(BodyId::Alarm(handler), id, finish_by, alarm.wcet, None)
        })
    }
}

fn submission(
    handler: HandlerId,
    ask: Ask,
    source: Source,
    caller: ThreadId,
) -> Submission<'static> {
    let is_over_share = caller == ThreadId::IDLE_DECIDER;
    Submission { handler, ask, payload: &[], source, caller, is_over_share, awaited: false }
}
