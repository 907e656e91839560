//! The bodies on the thread that steps them, and what the thread that watches it can see.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64};
use std::time::Duration;

use rtsched_core::Instant;
use rtsched_executive::counters::Counter;
use rtsched_executive::ids::{BodyId, HandlerId};
use rtsched_executive::layout::Layout;
use rtsched_executive::step::Ending;
use rtsched_protocol::{MAX_PAYLOAD, Status, TaskStatus};

use crate::rt::body::{Body, Call, Caller, Step};

/// An alarm that a step has raised.
pub struct Raise {
    pub handler: HandlerId,
    pub payload: Vec<u8>,
}

thread_local! {
    static RAISED: RefCell<Vec<Raise>> = const { RefCell::new(Vec::new()) };
}

/// Knows how many alarms there are.
struct Offline(usize);

impl Caller for Offline {
    fn raise(&self, _: BodyId, alarm: i32, payload: &[u8]) -> bool {
        let handler =
            usize::try_from(alarm).ok().filter(|&it| it < self.0 && payload.len() <= MAX_PAYLOAD);
        let raise =
            handler.map(|handler| Raise { handler: handler.into(), payload: payload.into() });
        raise.map(|raise| RAISED.with_borrow_mut(|raised| raised.push(raise))).is_some()
    }

    /// There is no clock to shift.
    fn shift(&self, _: BodyId, _: i64) {}
}

#[derive(Default)]
pub struct Tally {
    pub jobs: Counter,
    pub failures: Counter,
    pub crashes: Counter,
    pub skipped: Counter,
}

impl Tally {
    pub fn has_delivered(&self) -> bool {
        self.jobs.get() > self.failures.get()
    }
}

#[derive(Default)]
pub struct Progress {
    pub thread: AtomicI32,
    pub is_stopping: AtomicBool,
    /// By rank.
    pub tasks: Vec<Tally>,
    pub now: Counter,
    /// Odd while a step is under way.
    turn: AtomicU64,
    /// That step's place among the bodies, and its job.
    place: Counter,
    job: Counter,
}

impl Progress {
    pub fn new(layout: &Layout) -> Self {
        Self { tasks: layout.tasks().map(|_| Tally::default()).collect(), ..Self::default() }
    }

    /// The step under way: what tells it from others, its body's place and its job.
    pub fn current(&self) -> Option<(u64, usize, u64)> {
        let turn = Some(self.turn.load(SeqCst)).filter(|turn| turn % 2 == 1)?;
        Some((turn, self.place.get() as usize, self.job.get()))
    }

    pub fn status(&self, layout: &Layout) -> Status {
        let task = |(rank, tally): (usize, &Tally)| {
            let task = &layout.plan.tasks()[rank].task;
            TaskStatus {
                name: task.name.clone(),
                priority: rank + 1,
                period_ns: task.period,
                wcet_ns: task.wcet,
                deadline_ns: task.due(),
                jobs: tally.jobs.get(),
                failures: tally.failures.get(),
                crashes: tally.crashes.get(),
                skipped: tally.skipped.get(),
                ..TaskStatus::default()
            }
        };
        Status {
            now_ns: Instant(self.now.get()),
            best_effort: true,
            tasks: self.tasks.iter().enumerate().map(task).collect(),
            ..Status::default()
        }
    }
}

pub struct Bench {
    pub layout: Arc<Layout>,
    /// The tasks' by rank, and then the alarms'.
    pub bodies: Vec<Body>,
    pub progress: Arc<Progress>,
    caller: &'static Offline,
}

impl Bench {
    pub fn new(layout: Arc<Layout>, bodies: Vec<Body>, progress: Arc<Progress>) -> Self {
        Self { caller: Box::leak(Box::new(Offline(layout.alarms.len()))), layout, bodies, progress }
    }

    pub fn is_stopping(&self) -> bool {
        self.progress.is_stopping.load(Relaxed)
    }

    /// Runs a step of the body at this `place`, once a command has a process and `prepare` has seen to its
    /// inputs. Returns how that ended, and what it raised. One with no code takes no time.
    pub fn step(
        &mut self,
        place: usize,
        call: &Call,
        prepare: impl FnOnce(&mut Body),
    ) -> (Ending, Vec<Raise>) {
        let (progress, body) = (&self.progress, &mut self.bodies[place]);
        progress.place.set(place as u64);
        progress.job.set(call.number);
        progress.turn.fetch_add(1, SeqCst);
        while let Step::Process(process) = &mut body.step
            && !process.is_present()
            && !progress.is_stopping.load(Relaxed)
        {
            std::thread::sleep(Duration::from_millis(1));
        }
        prepare(body);
        let ending = body.call(&(self.caller as &dyn Caller), call).unwrap_or(Ending::Returned(0));
        progress.turn.fetch_add(1, SeqCst);
        if let Some(tally) = progress.tasks.get(place) {
            tally.jobs.add(1);
            tally.failures.add((ending != Ending::Returned(0)).into());
            tally.crashes.add((!matches!(ending, Ending::Returned(_))).into());
        }
        (ending, RAISED.take())
    }
}
