//! The state behind the lock: the scheduler, and what it takes to make threads obey it.
//!
//! Workers and handlers report here and ask what to do next. Only the supervisor, which nothing of
//! ours can preempt, moves an alarm up or down.

mod alarms;
mod faults;
mod jobs;
mod policing;
mod rounds;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use alarms::Pending;
pub use alarms::{Ended, Submission};
use faults::Late;
pub use jobs::{Turn, Woken};
use nix::unistd::Pid;
use policing::Suspect;
use rtsched_core::scheduler::{MAX_QUEUED, Scheduler, Snapshot};
use rtsched_core::{Instant, Nanos};
use rtsched_protocol::{MAX_CONNECTIONS, Outcome};

use super::Board;
use super::edges::Edges;
use super::record::{Fact, Record, Runner};
use super::seat::Seat;

/// Why the executive stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Halt {
    /// By a signal, or at the end of `--duration`.
    Asked,
    /// The task of this rank overran, and its policy is `stop`.
    Overrun(usize),
}

/// What an [`Executive`] is made from.
pub struct Parts {
    pub scheduler: Scheduler,
    pub edges: Edges,
    /// The workers, then a handler for each named alarm, then one for synthetic loads.
    pub seats: Vec<Seat>,
    /// Each task's seat, by rank.
    pub seat_of: Vec<usize>,
    pub intake: Seat,
    pub witness: Seat,
    pub records: rtrb::Producer<Record>,
    pub end: Instant,
}

pub struct Executive {
    board: &'static Board,
    scheduler: Scheduler,
    edges: Edges,
    seats: Vec<Seat>,
    seat_of: Vec<usize>,
    records: rtrb::Producer<Record>,
    /// For each set, whether its current job has begun.
    begun: Vec<bool>,
    /// For each worker, the job that it was cut off in and has not got out of.
    late: Vec<Option<Late>>,
    /// For each task, when it last overran or was kept waiting by one that did.
    troubled_at: Vec<Option<Instant>>,
    /// The scheduler's queue, with what the handlers need.
    queue: VecDeque<Pending>,
    /// For each handler, whether it is still in an alarm that was cut off.
    straggling: Vec<bool>,
    /// The ends that clients are waiting to hear of.
    ended: VecDeque<Ended>,
    /// The head of the queue when it was last placed, and whether that was on top.
    placed: Option<(u64, bool)>,
    runner: Option<Runner>,
    intake: Seat,
    /// When the intake gets its priority back.
    intake_returns: Instant,
    intakes_call: bool,
    witness: Seat,
    suspect: Option<Suspect>,
    /// When the supervisor will wake by itself.
    next_round: Instant,
    stalled_at: Option<Instant>,
    last_job_end: Instant,
    end: Instant,
    halt: Option<Halt>,
}

impl Executive {
    pub fn new(board: &'static Board, parts: Parts) -> Self {
        let Parts { scheduler, edges, seats, seat_of, intake, witness, records, end } = parts;
        let (plan, handlers) = (Arc::clone(&board.plan), board.alarms.len() + 1);
        Self {
            board,
            scheduler,
            edges,
            seat_of,
            records,
            begun: vec![false; plan.sets().len()],
            late: vec![None; seats.len() - handlers],
            seats,
            troubled_at: vec![None; plan.tasks().len()],
            queue: VecDeque::with_capacity(MAX_QUEUED),
            straggling: vec![false; handlers],
            ended: VecDeque::with_capacity(MAX_QUEUED + MAX_CONNECTIONS),
            placed: None,
            runner: None,
            intake,
            intake_returns: Instant::NEVER,
            intakes_call: false,
            witness,
            suspect: None,
            next_round: Instant::START,
            stalled_at: None,
            last_job_end: Instant::START,
            end,
            halt: None,
        }
    }

    /// Begins nothing more, and takes real-time priority from whatever is still running.
    /// Returns the first reason that was given.
    pub fn stop(&mut self, why: Halt) -> Halt {
        if let Some(earlier) = self.halt {
            return earlier;
        }
        self.catch_up();
        self.halt = Some(why);
        while !self.queue.is_empty() {
            self.end_alarm(0, Outcome::Cancelled, None);
        }
        self.board.stopping.store(true, Relaxed);
        self.board.intake_bell.ring();
        self.board.desk_bell.ring();
        self.seats.iter_mut().for_each(|seat| seat.set_demoted(true));
        why
    }

    /// The threads that are in a step, and the body of each.
    pub fn in_step(&self) -> impl Iterator<Item = (Pid, usize)> {
        self.seats.iter().filter_map(|seat| Some((seat.tid, seat.body()?)))
    }

    pub fn snapshot(&mut self, snapshot: &mut Snapshot) {
        if self.halt.is_none() {
            self.catch_up();
        }
        snapshot.take(&self.scheduler);
    }

    /// Called by the intake when it has used its share of the core.
    pub fn demote_intake(&mut self, until: Instant) {
        self.intake_returns = until;
        self.intake.set_demoted(true);
    }

    /// Whether the intake must ring for the supervisor, once it has answered its client.
    pub fn take_intakes_call(&mut self) -> bool {
        std::mem::take(&mut self.intakes_call)
    }

    fn now(&self) -> Instant {
        self.scheduler.now()
    }

    /// Brings the scheduler up to the present, and up to date with everyone's CPU time.
    fn catch_up(&mut self) {
        self.catch_up_excusing(self.board.clock.now(), Nanos::ZERO);
    }

    /// Neither `excused` nor the intake's time counts against whoever was entitled to the core.
    fn catch_up_excusing(&mut self, now: Instant, mut excused: Nanos) {
        if !self.intake.is_demoted() {
            excused += self.intake.lap();
        }
        self.scheduler.advance_excusing(now, excused);
        self.charge_jobs();
        self.charge_alarm();
    }

    /// The last step of every change: notes who has the core now.
    fn note_runner(&mut self) {
        let head = self.queue.front().filter(|head| head.begun);
        let alarm = head.map(|head| Runner::Alarm { id: head.id, handler: head.handler });
        let task = self.begun.iter().position(|&begun| begun);
        let task = task.map(|set| Runner::Task(self.scheduler.job(set).rank));
        let on_top = self.placed.is_some_and(|(_, on_top)| on_top);
        let runner = if on_top { alarm.or(task) } else { task.or(alarm) };
        if std::mem::replace(&mut self.runner, runner) == runner {
            return;
        }
        self.record(Fact::Switch(runner));
        if let Some(runner) = runner.filter(|_| self.board.best_effort) {
            let seat = self.seat_of_runner(runner);
            self.board.entitled.store(seat, Relaxed);
            self.board.bells[seat].ring();
        }
    }

    fn seat_of_runner(&self, runner: Runner) -> usize {
        match runner {
            Runner::Task(rank) => self.seat_of[rank],
            Runner::Alarm { handler, .. } => self.handler_seat(handler),
        }
    }

    fn record(&mut self, fact: Fact) {
        // A flood of rejections must not crowd out the record of a miss.
        let is_rejection = matches!(fact, Fact::Verdict { verdict: Err(_), .. });
        let crowded = is_rejection && self.records.slots() < self.records.buffer().capacity() / 2;
        if crowded || self.records.push(Record { at: self.now(), fact }).is_err() {
            self.board.counters.dropped_records.add(1);
        }
    }
}
