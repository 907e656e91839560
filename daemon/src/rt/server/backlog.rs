//! The alarms that wait for a verdict from one core, and whose turn it is.
//!
//! The decider has real-time priority for only so long, and that is kept for clients within their
//! share. The others go to the idle decider, and to the decider whenever its burst is whole, or
//! else now and then.

use std::sync::Arc;

use rtsched_core::scheduler::CounterOffer;
use rtsched_core::{Instant, Nanos};
use rtsched_protocol::{MAX_CONNECTIONS, Verdict};

use super::waker::Waker;
use crate::rt::decider::{Data, Line, Question};
use crate::rt::shared::Shared;

/// A bit for each core.
pub type Choice = u64;

/// A connection's alarm.
#[derive(Clone, Copy)]
pub struct Waiting {
    pub token: usize,
    pub question: Question,
    /// How far its client is over its share.
    pub excess: Nanos,
    /// For a synthetic load: the cores that may take it if this one does not, and its wcet if this one
    /// looks sure to.
    pub others: Choice,
    pub expected: Nanos,
    /// The best of those of the cores that would not take it.
    pub elsewhere: CounterOffer,
}

/// All that its turn goes by.
#[derive(Clone, Copy)]
struct Entry {
    token: usize,
    excess: Nanos,
    expected: Nanos,
    /// Whether another core may take it.
    is_movable: bool,
}

enum Turn {
    Free,
    Asked(Entry),
    /// The decider has still to find out that there is nothing to decide.
    TakenBack,
}

/// To the decider and the idle decider, and what wakes them.
pub type Lines = ([Line; 2], Arc<Waker>);

pub struct Backlog {
    shared: Arc<Shared>,
    /// By token.
    questions: Vec<Option<Waiting>>,
    data: Vec<Option<Data>>,
    /// Those that no decider has, in their turn: the least excess first, and then the oldest.
    waiting: Vec<Entry>,
    /// The decider's, and the idle decider's.
    lines: [(Line, Turn); 2],
    waker: Arc<Waker>,
    /// When the decider was last asked, and when last for a client over its share.
    asked_at: Instant,
    last_favour: Instant,
    /// Until when those clients are left waiting, so that one within its share finds the CPU free.
    hushed_until: Instant,
}

/// Long enough for a decision, and for an ordinary client to wake and read its verdict.
const HUSH: Nanos = Nanos::micros(1_500);
/// However busy the decider is, clients over their share get one turn in this long.
const LONGEST_NEGLECT: Nanos = Nanos::millis(100);
/// A decider that has had a question for this long is short of time, or its core has stalled.
const OVERDUE: Nanos = Nanos::millis(2);

const PROMPT: usize = 0;
const IDLE: usize = 1;

impl Backlog {
    pub fn new(shared: &Arc<Shared>, (lines, waker): Lines) -> Self {
        let (questions, waiting) =
            (vec![None; MAX_CONNECTIONS], Vec::with_capacity(MAX_CONNECTIONS));
        let lines = lines.map(|line| (line, Turn::Free));
        Self {
            shared: Arc::clone(shared),
            questions,
            data: vec![None; MAX_CONNECTIONS],
            waiting,
            lines,
            waker,
            asked_at: Instant::START,
            last_favour: Instant::START,
            hushed_until: Instant::START,
        }
    }

    /// Its connection must have no other question here.
    pub fn add(&mut self, waiting: Waiting, data: Option<&Data>) {
        let Waiting { token, excess, expected, others, .. } = waiting;
        self.questions[token] = Some(waiting);
        self.data[token] = data.copied();
        let place = self.waiting.partition_point(|other| other.excess <= excess);
        self.waiting.insert(place, Entry { token, excess, expected, is_movable: others != 0 });
    }

    /// The work that the core is expected to accept before it decides for a client with this `excess`.
    pub fn expected_before(&self, excess: Nanos) -> Nanos {
        let asked = self.lines.iter().filter_map(|(line, turn)| match turn {
            Turn::Asked(entry) if !line.has_answer() => Some(entry),
            _ => None,
        });
        let ahead = asked.chain(&self.waiting).filter(|entry| entry.excess <= excess);
        ahead.map(|entry| entry.expected).sum()
    }

    pub fn is_overdue(&self, now: Instant) -> bool {
        !self.is_free(PROMPT) && now >= self.asked_at + OVERDUE
    }

    /// When there will be a question to [recall](Self::recall), if the decider does not answer first.
    pub fn next_recall(&self) -> Option<Instant> {
        let any = match self.lines[PROMPT].1 {
            Turn::Free => false,
            Turn::Asked(Entry { is_movable: true, .. }) => true,
            _ => self.waiting.iter().any(|entry| entry.is_movable),
        };
        any.then_some(self.asked_at + OVERDUE)
    }

    /// Takes out a question that another core may take, if the decider is overdue.
    pub fn recall(&mut self, now: Instant) -> Option<Waiting> {
        let (line, turn) = self.is_overdue(now).then(|| &mut self.lines[PROMPT])?;
        if let Turn::Asked(entry) = turn
            && std::mem::take(&mut entry.is_movable)
            && line.take_back()
        {
            let token = entry.token;
            *turn = Turn::TakenBack;
            return self.questions[token].take();
        }
        let place = self.waiting.iter().position(|entry| entry.is_movable)?;
        self.questions[self.waiting.remove(place).token].take()
    }

    pub fn most_excess(&self) -> Option<Nanos> {
        self.waiting.last().map(|last| last.excess)
    }

    /// Drops the question that is last in turn, if its client is over its share, and returns its token.
    pub fn shed(&mut self) -> Option<usize> {
        let Entry { token, .. } = self.waiting.pop_if(|last| !last.excess.is_zero())?;
        self.questions[token] = None;
        Some(token)
    }

    /// Whether a decider has a question.
    pub fn is_busy(&self) -> bool {
        self.lines.iter().any(|(_, turn)| !matches!(turn, Turn::Free))
    }

    pub fn has_answer(&self) -> bool {
        self.lines.iter().any(|(line, _)| line.has_answer())
    }

    /// The next verdict and its question. There is none for a question that came after the stop.
    pub fn answer(&mut self) -> Option<(Waiting, Option<Verdict>)> {
        self.lines.iter_mut().find_map(|(line, turn)| {
            let verdict = line.answer()?;
            let Turn::Asked(Entry { token, .. }) = std::mem::replace(turn, Turn::Free) else {
                return None;
            };
            Some((self.questions[token].take()?, verdict))
        })
    }

    /// Gives each decider that is free the next question for it. Says whether one is worth a spin.
    /// Clients over their share wait until the server has `rested`.
    pub fn hand_out(&mut self, now: Instant, rested: Instant) -> bool {
        let favours = now >= self.next_favour().max(rested).max(self.hushed_until);
        let next = self.is_free(PROMPT).then(|| self.next_for_decider(favours)).flatten();
        if let Some(entry) = next {
            match entry.excess {
                // No stream of such clients can keep the others hushed for good.
                Nanos::ZERO if now < self.hushed_until + HUSH => {}
                Nanos::ZERO => self.hushed_until = now + HUSH,
                _ => self.last_favour = now,
            }
            self.asked_at = now;
            self.ask(PROMPT, entry);
        }
        let over = self.waiting.iter().position(|entry| !entry.excess.is_zero());
        if let Some(place) =
            over.filter(|_| self.is_free(IDLE) && now >= rested.max(self.hushed_until))
        {
            let entry = self.waiting.remove(place);
            self.ask(IDLE, entry);
        }
        next.is_some_and(|entry| entry.excess.is_zero())
    }

    /// When there may be more to hand out, if no question or answer comes first.
    pub fn next_turn(&self, rested: Instant) -> Option<Instant> {
        let rested = rested.max(self.hushed_until);
        if self.is_free(IDLE) && self.waiting.last().is_some_and(|last| !last.excess.is_zero()) {
            return Some(rested);
        }
        let any = !self.waiting.is_empty() || matches!(self.lines[IDLE].1, Turn::Asked(_));
        (any && self.is_free(PROMPT)).then(|| self.next_favour().max(rested))
    }

    fn next_for_decider(&mut self, favours: bool) -> Option<Entry> {
        let first = self.waiting.first().copied();
        if first.is_none_or(|first| !first.excess.is_zero()) {
            if !favours {
                return None;
            }
            // The core may have no idle time for a long while.
            let (line, turn) = &mut self.lines[IDLE];
            if let Turn::Asked(entry) = *turn
                && line.take_back()
            {
                *turn = Turn::TakenBack;
                return Some(entry);
            }
        }
        first.map(|_| self.waiting.remove(0))
    }

    fn ask(&mut self, decider: usize, entry: Entry) {
        let (line, turn) = &mut self.lines[decider];
        let question = self.questions[entry.token].expect("it was added").question;
        line.ask(question, self.data[entry.token].as_ref());
        self.waker.call(decider);
        *turn = Turn::Asked(entry);
    }

    fn is_free(&self, decider: usize) -> bool {
        matches!(self.lines[decider].1, Turn::Free)
    }

    fn next_favour(&self) -> Instant {
        let refilled_at = Instant(self.shared.counters.bucket_full_at.get());
        refilled_at.min(self.last_favour + LONGEST_NEGLECT)
    }
}
