//! The server's ends of the cores, and the choice of one for a synthetic load.
//!
//! That choice goes by the cores' checkpoints. So only the chosen core is woken. If that rejects the
//! load or is slow to answer, as when it has stalled, the load goes to the next that looks sure to
//! accept it.

use std::sync::Arc;

use index_vec::IndexVec;
use rtsched_core::scheduler::{CounterOffer, Scheduler};
use rtsched_core::{Instant, Nanos};
use rtsched_executive::ids::CoreId;
use rtsched_executive::record::Completion;
use rtsched_protocol::Verdict;

use super::backlog::{Backlog, Choice, Lines, Waiting};
use crate::rt::decider::Data;
use crate::rt::shared::Shared;

/// What the server is given of one core.
pub struct Ends {
    pub shared: Arc<Shared>,
    pub completions: rtrb::Consumer<Completion>,
    /// There are none if the server is the decider itself.
    pub lines: Option<Lines>,
    /// The rows that one decision may visit there.
    pub effort: u64,
}

fn has(choice: Choice, core: CoreId) -> bool {
    choice >> core.index() & 1 == 1
}

struct Core {
    shared: Arc<Shared>,
    backlog: Backlog,
    /// A copy of its scheduler, for quotes.
    copy: Scheduler,
    /// That of its latest quote.
    counter_offer: CounterOffer,
}

pub struct Cores {
    completions: Vec<rtrb::Consumer<Completion>>,
    /// Empty if the server is the decider of the only core.
    asked: IndexVec<CoreId, Core>,
}

impl Cores {
    pub fn new(ends: Vec<Ends>) -> Self {
        let mut cores = Self { completions: Vec::new(), asked: IndexVec::new() };
        for Ends { shared, completions, lines, effort } in ends {
            cores.completions.push(completions);
            cores.asked.extend(lines.map(|lines| {
                let (backlog, mut copy) = (
                    Backlog::new(&shared, lines),
                    Scheduler::live(Arc::clone(&shared.layout.plan)),
                );
                copy.effort = effort;
                Core { shared, backlog, copy, counter_offer: CounterOffer::default() }
            }));
        }
        cores
    }

    /// Whether the server makes the decisions itself.
    pub fn is_decider(&self) -> bool {
        self.asked.is_empty()
    }

    fn backlogs(&self) -> impl Iterator<Item = &Backlog> {
        self.asked.iter().map(|core| &core.backlog)
    }

    /// Whether a decider has a question.
    pub fn is_busy(&self) -> bool {
        self.backlogs().any(Backlog::is_busy)
    }

    pub fn has_answer(&self) -> bool {
        self.backlogs().any(Backlog::has_answer)
    }

    pub fn has_news(&self) -> bool {
        self.completions.iter().any(|ring| !ring.is_empty()) || self.has_answer()
    }

    /// When there may be more to hand out, if no question or answer comes first.
    pub fn next_turn(&self, rested: Instant) -> Option<Instant> {
        let recalls = self.backlogs().filter(|_| self.asked.len() > 1).map(Backlog::next_recall);
        self.backlogs().map(|backlog| backlog.next_turn(rested)).chain(recalls).flatten().min()
    }

    /// Gives each decider that is free its next question. Says whether an answer is worth a spin.
    pub fn hand_out(&mut self, now: Instant, rested: Instant) -> bool {
        let several = self.asked.len() > 1;
        for core in self.asked.indices().filter(|_| several) {
            while let Some(waiting) = self.asked[core].backlog.recall(now) {
                if !self.choose(waiting, now, true) {
                    self.add(core, Waiting { others: 0, ..waiting }, None);
                }
            }
        }
        self.asked.iter_mut().fold(false, |any, Core { shared, backlog, .. }| {
            backlog.hand_out(now, rested) && shared.decides_on_top() || any
        })
    }

    /// Drops the question of the client that is furthest over its share, and returns its token.
    pub fn shed(&mut self) -> Option<usize> {
        self.asked
            .iter_mut()
            .map(|core| &mut core.backlog)
            .max_by_key(|it| it.most_excess())?
            .shed()
    }

    pub fn completion(&mut self) -> Option<Completion> {
        self.completions.iter_mut().find_map(|ring| ring.pop().ok())
    }

    /// Queues a named alarm for its `core`.
    pub fn add(&mut self, core: CoreId, waiting: Waiting, data: Option<&Data>) {
        self.asked[core].backlog.add(waiting, data);
    }

    /// Queues a synthetic load for the core that would finish it first.
    pub fn add_anywhere(&mut self, waiting: Waiting, now: Instant) {
        match self.asked.len() {
            1 => self.add(CoreId::new(0), waiting, None),
            _ => _ = self.choose(Waiting { others: Choice::MAX, ..waiting }, now, false),
        }
    }

    /// The next verdict, with its token and its core. There is none for a question that came too late, or
    /// after the stop.
    pub fn answer(
        &mut self,
        now: impl Fn() -> Instant,
    ) -> Option<(usize, CoreId, Option<Verdict>)> {
        loop {
            let mut cores = self.asked.iter_mut_enumerated();
            let (core, (mut waiting, mut verdict)) =
                cores.find_map(|(id, core)| Some((id, core.backlog.answer()?)))?;
            let rejection = verdict.as_mut().filter(|verdict| !verdict.accepted);
            let is_rejected = rejection.is_some();
            if let Some(Verdict { max_wcet_ns, min_deadline_ns, .. }) = rejection {
                waiting.elsewhere = waiting
                    .elsewhere
                    .or(CounterOffer { max_wcet: *max_wcet_ns, min_deadline: *min_deadline_ns });
                (*max_wcet_ns, *min_deadline_ns) =
                    (waiting.elsewhere.max_wcet, waiting.elsewhere.min_deadline);
            }
            if !(is_rejected && waiting.others != 0 && self.choose(waiting, now(), true)) {
                return Some((waiting.token, core, verdict));
            }
        }
    }

    /// Queues it for the best of its `others`, unless that `must_accept` and would not.
    fn choose(&mut self, waiting: Waiting, now: Instant, must_accept: bool) -> bool {
        let mut hopeful: Choice = 0;
        let cores = self.asked.iter_mut_enumerated();
        let offers = cores.filter(|(id, _)| has(waiting.others, *id)).map(|(id, core)| {
            let (rejects, rank) = core.offer(&waiting, now);
            hopeful |= Choice::from(!rejects) << id.index();
            (rejects, core.backlog.is_overdue(now), rank, id)
        });
        let best = offers.min().filter(|&(rejects, ..)| !(rejects && must_accept));
        let Some((rejects, .., core)) = best else { return false };
        let expected = if rejects { Nanos::ZERO } else { waiting.question.ask.wcet };
        let handler = self.asked[core].shared.layout.synthetic();
        let passed_over = waiting.others & !(1 << core.index());
        let mut waiting = Waiting { others: hopeful & passed_over, expected, ..waiting };
        for (_, other) in self.asked.iter_enumerated().filter(|(id, _)| has(passed_over, *id)) {
            waiting.elsewhere = waiting.elsewhere.or(other.counter_offer);
        }
        waiting.question.handler = handler;
        self.add(core, waiting, None);
        true
    }
}

impl Core {
    /// Whether it would reject the load, behind those that it has still to decide on, and how good its
    /// answer is.
    fn offer(&mut self, waiting: &Waiting, now: Instant) -> (bool, impl Ord + use<>) {
        let mut ask = waiting.question.ask;
        let ahead = self.backlog.expected_before(waiting.excess);
        ask.wcet += ahead;
        self.shared.copy_scheduler(&mut self.copy, now);
        let quote = self.copy.quote(ask).admission;
        let offer = quote.offer();
        let max_wcet = offer.max_wcet.filter(|&wcet| wcet > ahead).map(|wcet| wcet - ahead);
        self.counter_offer = CounterOffer { max_wcet, ..offer };
        (quote.verdict.is_err(), quote.rank())
    }
}
