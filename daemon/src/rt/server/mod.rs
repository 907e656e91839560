//! The thread that listens to clients. It has the cores decide on their alarms, and passes each
//! connection that wants anything slower to the ordinary threads, until that is done.
//!
//! It runs off the real-time cores, and hands parsed alarms to their [deciders](super::decider), or a
//! reserved one straight to its [guard](super::guard). If several cores leave it no CPU, it does so as
//! an ordinary thread. With only one CPU it is the decider itself, and the executive says at what
//! priority it runs.

mod backlog;
pub mod connection;
mod cores;
pub mod duty;
mod pool;
mod share;
pub mod waker;
mod wire;

use backlog::Waiting;
use connection::{Arrival, Connection, Wait};
use cores::Cores;
use duty::Duty;
use nix::poll::PollTimeout;
use pool::{LISTENER, MONITORS_LISTENER, NOTIFIER, Pool};
use rtsched_core::partition::Partition;
use rtsched_core::scheduler::Ask;
use rtsched_core::{Instant, Nanos};
use rtsched_executive::ids::{CoreId, HandlerId, ThreadId};
use rtsched_executive::record::Completion;
use rtsched_protocol::{ErrorCode, Request, Submit, Verdict};
use serde::Serialize;
use share::Shares;

use super::decider::Question;
use super::linux;
use crate::sys::monotonic;
pub use cores::Ends;
pub use pool::Listeners;

/// The longest that it spins for a verdict, which saves the core a system call and us a wake-up.
const LONGEST_SPIN: Nanos = Nanos::micros(200);

/// The longest that a request is ever thought to have waited unread.
const LONGEST_DOUBT: Nanos = Nanos::millis(20);

pub const TOO_LONG: &str =
    "the line is too long: a request is at most 8192 bytes, and a `set` 128 KiB";
const TOO_LATE: &str = "the daemon came to the alarm after its sender had given up; send a new one";
const STOPPING: &str = "the daemon is stopping";

/// The server's ends of the rings to and from the responder, which hold every connection at once.
pub struct Rings {
    pub to_responder: rtrb::Producer<Box<Connection>>,
    pub from_responder: rtrb::Consumer<Box<Connection>>,
}

pub struct Server {
    all: linux::Cores,
    cores: Cores,
    pool: Pool,
    rings: Rings,
    /// For a server that has a real-time priority of its own.
    duty: Option<Duty>,
    shares: Shares,
    /// How many completions are still to come.
    awaited: usize,
    /// A request that has yet to be read was sent no earlier than this.
    caught_up_at: Instant,
}

impl Server {
    /// If it `is_real_time`, it must start at [its priority](duty::PRIORITY).
    pub fn new(
        listeners: Listeners,
        rings: Rings,
        (all, ends): (linux::Cores, Vec<Ends>),
        is_real_time: bool,
    ) -> nix::Result<Self> {
        Ok(Self {
            cores: Cores::new(ends),
            pool: Pool::new(listeners, &all.first().common.server_notifier)?,
            rings,
            duty: is_real_time.then(Duty::default),
            shares: Shares::new(),
            awaited: 0,
            caught_up_at: Instant::START,
            all,
        })
    }

    /// Serves clients until every core has closed, and then takes leave of them.
    pub fn run(&mut self) {
        let shared = std::sync::Arc::clone(self.all.first());
        // A client that comes early must wait until the first jobs are under way.
        self.pool.poll(PollTimeout::NONE);
        shared.clock.sleep_until(Instant::START + shared.layout.plan.machine().margin);
        let mut slept = shared.clock.now();
        let has_reserved = self.all.iter().any(|core| !core.layout.plan.reserved().is_empty());
        while !self.all.iter().all(|core| core.counters.has_closed()) {
            self.wait();
            let woke = shared.clock.now();
            if has_reserved {
                self.note_sleep(slept, woke);
            }
            self.work();
            slept = shared.clock.now();
            self.duty.iter_mut().for_each(|duty| duty.book(woke, slept));
        }
        while self.hear_from_core() || !self.rings.from_responder.is_empty() {
            self.take_back();
        }
        self.pool.iter().for_each(|connection| connection.refuse(ErrorCode::Stopping, STOPPING));
    }

    /// Waits for a client, the responder or a core.
    fn wait(&mut self) {
        if self.pool.turns() > 0 {
            return self.pool.poll(PollTimeout::ZERO);
        }
        let (shared, next_turn) = (self.all.first(), self.cores.next_turn(self.rested_at()));
        let due = [next_turn, self.duty.as_ref().and_then(Duty::restored_at)];
        let timeout = PollTimeout::from(due.into_iter().flatten().min().map(|due| {
            u16::try_from((due - shared.clock.now()).0 / 1_000_000 + 1).unwrap_or(u16::MAX)
        }));
        if self.awaited == 0 && !self.cores.is_busy() {
            return self.pool.poll(timeout);
        }
        if shared.common.server_wakeup.wait_unless(|| self.cores.has_news(), &self.pool, timeout) {
            self.pool.poll(PollTimeout::ZERO);
        }
    }

    /// After a true sleep nothing has waited longer than the kernel's latency, unless others had the CPU.
    fn note_sleep(&mut self, slept: Instant, woke: Instant) {
        let shared = self.all.first();
        let latency = shared.layout.plan.machine().margin / 2;
        let is_prompt = match &self.duty {
            Some(duty) => duty.restored_at().is_none(),
            None if shared.layout.plan.is_best_effort() => true,
            None => {
                self.cores.is_decider()
                    && shared.decides_on_top()
                    && shared.layout.plan.shielded() == 0
            }
        };
        if woke - slept > latency && !self.cores.is_busy() {
            self.caught_up_at = if is_prompt { woke - latency } else { slept };
        }
    }

    fn rested_at(&self) -> Instant {
        self.duty.as_ref().map_or(Instant::START, Duty::rested_at)
    }

    /// Gives everyone who is ready one turn.
    fn work(&mut self) {
        self.begin_turn();
        if self.hear_from_core() || self.pool.turns() == 0 {
            self.end_turn();
        }
        for _ in 0..self.pool.turns() {
            self.begin_turn();
            match self.pool.next_turn() {
                Some(LISTENER) => self.accept(false),
                Some(MONITORS_LISTENER) => self.accept(true),
                Some(NOTIFIER) => self.take_back(),
                Some(token) => self.serve(token),
                None => {}
            }
            self.end_turn();
        }
    }

    fn begin_turn(&self) {
        if self.cores.is_decider() {
            self.all.first().begin_request(ThreadId::DECIDER);
        }
    }

    /// On the core, a turn has to be paid for. Off it, the deciders may have a question.
    fn end_turn(&mut self) {
        if self.cores.is_decider() {
            return self.all.0.raw[0].executive.with(|it| it.end_request(ThreadId::DECIDER));
        }
        let rested = self.rested_at();
        loop {
            let clock = &self.all.first().clock;
            let now = clock.now();
            if self.cores.hand_out(now, rested) {
                while !self.cores.has_answer() && clock.now() < now + LONGEST_SPIN {
                    std::hint::spin_loop();
                }
            }
            if !self.hear_from_core() {
                break;
            }
        }
    }

    /// Passes on the verdicts that have come, and one completion. Says whether there was any.
    fn hear_from_core(&mut self) -> bool {
        // An alarm's verdict was given before its completion, and so is seen if that is.
        let completion = self.cores.completion();
        let mut any = completion.is_some() || self.cores.has_answer();
        while let Some((token, core, verdict)) = self.cores.answer(|| self.all.first().clock.now())
        {
            self.report_verdict(token, core, verdict);
            any = true;
        }
        completion.inspect(|&completion| self.report_end(completion));
        any
    }

    fn accept(&mut self, is_monitor: bool) {
        if let Some(token) = self.pool.accept(is_monitor, &self.all.first().clock, &mut self.cores)
        {
            self.shares.open(token);
        }
    }

    fn pass_to_responder(&mut self, token: usize) {
        let Some(connection) = self.pool.release(token) else { return };
        let pushed = self.rings.to_responder.push(connection);
        assert!(pushed.is_ok(), "the ring holds every connection");
        self.all.first().common.writes_notifier.notify();
    }

    /// Takes one connection back from the responder.
    fn take_back(&mut self) {
        self.all.first().common.server_notifier.clear();
        if let Ok(connection) = self.rings.from_responder.pop() {
            self.pool.adopt(connection);
        }
        if !self.rings.from_responder.is_empty() {
            self.pool.attend(NOTIFIER);
        }
    }

    /// Takes one request from a connection.
    fn serve(&mut self, token: usize) {
        let Some(connection) = self.pool.get(token) else { return };
        match connection.wait {
            Wait::Nothing => {}
            // Whatever it has done can wait too. Its alarm is decided on even if it has gone.
            Wait::Verdict { .. } => return connection.unwatch(),
            // Only a hang-up gets through while it waits. Its alarm runs all the same.
            Wait::End(_) => return connection.close_if_gone(),
        }
        let mut request = connection.request.take();
        if request.is_none() {
            match connection.receive() {
                Arrival::Line => {}
                Arrival::Partial => return,
                Arrival::TooLong if connection.may_be_writing() => {
                    return self.pass_to_responder(token);
                }
                Arrival::TooLong => return connection.refuse(ErrorCode::LineTooLong, TOO_LONG),
                Arrival::Closed => return connection.close(),
            }
            request = connection.take_plain_request();
        }
        let now = self.all.first().clock.now();
        if request.is_some() {
            connection.standing = (true, now);
        }
        if let Some(Request::Submit { alarm: submit, until_ns }) = &request
            && !connection.is_monitor
            && let Some(alarm) = resolve(&self.all.first().common.partition, submit)
        {
            let until = connection.patience(*until_ns);
            return self.submit(token, (submit, until), alarm, now);
        }
        connection.request = request;
        self.pass_to_responder(token);
    }

    /// A synthetic load has no `home`.
    fn submit(
        &mut self,
        token: usize,
        (submit, until): (&Submit, Nanos),
        (home, ask): (Home, Ask),
        now: Instant,
    ) {
        let Some(connection) = self.pool.get(token) else { return };
        let (core, handler) = home.unwrap_or((CoreId::new(0), self.all.first().layout.synthetic()));
        let (shared, uid) = (&self.all.0[core].shared, connection.uid);
        connection.wait = Wait::Verdict { then_end: submit.wait, until };
        let (data, awaited) = (submit.data.as_ref(), submit.wait);
        let mut question = Question { handler, ask, uid, awaited, is_over_share: false, until };
        if !question.is_in_time() {
            return self.report_verdict(token, core, None);
        }
        if shared.layout.place_of(handler).is_some() {
            let since = self.caught_up_at.max(now - LONGEST_DOUBT);
            let verdict = shared.reserve(&question.submission(data), Some(since));
            return self.report_verdict(token, core, verdict);
        }
        let excess = self.shares.spend(token, connection.pid, now);
        question.is_over_share = !excess.is_zero();
        if self.cores.is_decider() {
            let submission = question.submission(data);
            let verdict = self.all.0[core].decide(ThreadId::DECIDER, |it| {
                question.is_in_time().then(|| it.submit(ThreadId::DECIDER, &submission))?
            });
            return self.report_verdict(token, core, verdict);
        }
        let (others, expected, elsewhere) = Default::default();
        let waiting = Waiting { token, question, excess, others, expected, elsewhere };
        match home {
            Some(_) => self.cores.add(core, waiting, data),
            None => self.cores.add_anywhere(waiting, now),
        }
    }

    fn report_verdict(&mut self, token: usize, core: CoreId, verdict: Option<Verdict>) {
        let Some(connection) = self.pool.get(token) else { return };
        let awaits_end = matches!(connection.wait, Wait::Verdict { then_end: true, .. });
        let is_late = |wait| matches!(wait, Wait::Verdict { until, .. } if monotonic() > until);
        self.shares.resume(token, self.all.first().clock.now());
        match verdict.map(|verdict| Verdict { cpu: self.all.0[core].shared.label(), ..verdict }) {
            None if is_late(connection.wait) => {
                self.reply(token, &wire::refusal(ErrorCode::TooLate, TOO_LATE))
            }
            None => connection.refuse(ErrorCode::Stopping, STOPPING),
            Some(verdict) if verdict.accepted && awaits_end => {
                self.awaited += 1;
                connection.await_end(verdict);
            }
            Some(verdict) => self.reply(token, &verdict),
        }
    }

    fn report_end(&mut self, ended: Completion) {
        self.awaited -= 1;
        let awaits = |each: &mut Connection| match each.wait {
            Wait::End(verdict) if verdict.id == Some(ended.id) => Some((each.token, verdict)),
            _ => None,
        };
        let Some((token, verdict)) = self.pool.iter().find_map(awaits) else { return };
        let (outcome, response_ns) = (Some(ended.outcome), Some(ended.response));
        self.reply(token, &Verdict { outcome, code: ended.code, response_ns, ..verdict });
    }

    fn reply(&mut self, token: usize, reply: &impl Serialize) {
        let Some(connection) = self.pool.get(token) else { return };
        connection.wait = Wait::Nothing;
        connection.send(reply);
        connection.watch();
        if !connection.unsent.is_empty() {
            self.pass_to_responder(token);
        } else if connection.line().is_some() {
            self.pool.attend(token);
        }
    }
}

/// A named alarm's core, and its handler there.
type Home = Option<(CoreId, HandlerId)>;

/// Where `submit` belongs and what it asks for; `None` if there is no alarm of its name.
fn resolve(partition: &Partition, submit: &Submit) -> Option<(Home, Ask)> {
    let (home, ask) = match &submit.name {
        Some(name) => {
            let index = partition.alarms.iter().position(|alarm| alarm.name == name.as_str())?;
            let ((core, handler), alarm) = (partition.find_alarm(index), &partition.alarms[index]);
            (
                Some((core.into(), handler.into())),
                Ask { wcet: alarm.wcet, deadline: alarm.deadline },
            )
        }
        None => (None, Ask { wcet: submit.wcet_ns?, deadline: None }),
    };
    Some((home, Ask { deadline: submit.deadline_ns.or(ask.deadline), ..ask }))
}
