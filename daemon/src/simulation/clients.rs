//! Simulated clients, and what a core sees of their server.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;

use index_vec::IndexVec;
use nix::poll::PollTimeout;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rtsched_core::scheduler::Ask;
use rtsched_core::{Instant, Nanos};
use rtsched_executive::ids::{CoreId, ThreadId};
use rtsched_executive::record::Completion;
use rtsched_protocol::Verdict;
use rtsched_trial::{Answer, Request, Script};

use super::calls::{self, machine};
use super::costs::MESSAGE;
use super::machine::NO_KEY;
use crate::rt::decider::{Line, Question};
use crate::rt::linux::Cores;
use crate::sys::Notifier;

/// A request that has been sent. Its client waits until it is dropped.
struct Pending {
    request: Request,
    asked: Nanos,
    /// What it is decided as, and where. There is none for the status.
    question: Option<(CoreId, Question)>,
    client: usize,
}

impl Drop for Pending {
    fn drop(&mut self) {
        calls::wake_key(self.client);
    }
}

/// What clients share with the server.
pub struct Socket {
    requests: RefCell<VecDeque<Pending>>,
    notifier: Notifier,
    pub answers: RefCell<Vec<Answer>>,
    is_closed: Cell<bool>,
}

impl Socket {
    pub fn new() -> Rc<Self> {
        let (requests, answers, is_closed) = Default::default();
        Rc::new(Self { requests, notifier: Notifier::new().unwrap(), answers, is_closed })
    }

    /// Has the server see that the cores have closed.
    pub fn notify(&self) {
        self.notifier.notify();
    }

    /// The life of a client.
    pub fn play(&self, script: &Script, cores: &Cores) {
        let mut random = StdRng::seed_from_u64(script.seed);
        let (shared, client) = (cores.first(), std::ptr::from_ref(script) as usize);
        calls::sleep_until(shared.clock.first_epoch() + shared.layout.plan.machine().margin);
        loop {
            let pause = Nanos(random.random_range(script.pause.clone()) + 20_000);
            calls::sleep_until(machine(|it| it.now) + pause);
            if self.is_closed.get() {
                return;
            }
            let request = script.requests.choose(&mut random).unwrap().clone();
            let question = resolve(cores, &request, &mut random).map(|(core, question)| {
                // The server's count of shares is not simulated, and the core must bear any that it
                // could make.
                let is_over_share = *script.pause.start() == 0 && random.random_bool(0.8);
                (core, Question { is_over_share, ..question })
            });
            self.requests.borrow_mut().push_back(Pending {
                request,
                asked: machine(|it| it.now),
                question,
                client,
            });
            self.notifier.notify();
            if self.requests.borrow().iter().any(|it| it.client == client) {
                calls::block(Nanos::MAX, [client, NO_KEY]);
            }
        }
    }

    fn answer(&self, pending: Pending, verdict: Option<Verdict>) {
        let (request, asked, heard) =
            (pending.request.clone(), pending.asked.0, machine(|it| it.now.0));
        self.answers.borrow_mut().extend(verdict.map(|verdict| Answer {
            request,
            verdict,
            asked,
            heard,
        }));
    }
}

fn resolve(cores: &Cores, request: &Request, random: &mut StdRng) -> Option<(CoreId, Question)> {
    let partition = &cores.first().common.partition;
    let (core, handler, ask) = match request {
        Request::Status => return None,
        Request::Alarm(name) => {
            let index = partition.alarms.iter().position(|alarm| alarm.name == *name).unwrap();
            let ((core, handler), alarm) = (partition.find_alarm(index), &partition.alarms[index]);
            (core.into(), handler.into(), Ask { wcet: alarm.wcet, deadline: alarm.deadline })
        }
        &Request::Load(ask) => {
            let core = CoreId::new(random.random_range(0..cores.0.len()));
            (core, cores.0[core].shared.layout.synthetic(), ask)
        }
    };
    let awaited = random.random_bool(0.2);
    Some((
        core,
        Question { handler, ask, uid: 0, awaited, is_over_share: false, until: Nanos::MAX },
    ))
}

pub struct Server {
    pub socket: Rc<Socket>,
    pub cores: Cores,
    /// There are none if it is the decider of the only core.
    pub lines: IndexVec<CoreId, [Line; 2]>,
    pub completions: Vec<rtrb::Consumer<Completion>>,
}

impl Server {
    pub fn run(&mut self) {
        let (socket, cores) = (Rc::clone(&self.socket), self.cores.clone());
        // The client whose request each line has.
        let mut asked = vec![[None; 2]; self.lines.len()];
        while !cores.iter().all(|core| core.counters.has_closed()) {
            let has_news = || {
                self.completions.iter().any(|ring| !ring.is_empty())
                    || self.lines.iter().flatten().any(Line::has_answer)
            };
            cores.first().common.server_wakeup.wait_unless(
                has_news,
                &socket.notifier,
                PollTimeout::NONE,
            );
            socket.notifier.clear();
            if self.lines.is_empty() { self.serve_on_the_core() } else { self.hand_out(&mut asked) }
        }
        socket.is_closed.set(true);
        for (lines, core) in self.lines.iter().zip(cores.iter()) {
            lines.iter().for_each(|line| line.bell.ring(core));
        }
        while let Some(pending) = { socket.requests.borrow_mut().pop_front() } {
            drop(pending);
        }
    }

    /// Each turn is paid for as a request.
    fn serve_on_the_core(&mut self) {
        let runtime = &self.cores.0[0];
        loop {
            runtime.shared.begin_request(ThreadId::DECIDER);
            calls::spend(MESSAGE);
            let first = self.socket.requests.borrow().front().map(|it| (it.question, it.asked));
            if self.completions[0].pop().is_err()
                && let Some((question, asked)) = first
            {
                let verdict = question.and_then(|(_, question)| {
                    self.reserve(CoreId::new(0), &question, asked).unwrap_or_else(|| {
                        runtime.decide(ThreadId::DECIDER, |it| {
                            it.submit(ThreadId::DECIDER, &question.submission(None))
                        })
                    })
                });
                calls::spend(MESSAGE);
                let pending = self.socket.requests.borrow_mut().pop_front().unwrap();
                self.socket.answer(pending, verdict);
            }
            runtime.executive.with(|it| it.end_request(ThreadId::DECIDER));
            if self.completions[0].is_empty() && self.socket.requests.borrow().is_empty() {
                return;
            }
        }
    }

    fn hand_out(&mut self, asked: &mut [[Option<usize>; 2]]) {
        self.completions.iter_mut().for_each(|ring| while ring.pop().is_ok() {});
        let clients = Vec::from_iter(
            self.socket.requests.borrow().iter().map(|it| (it.client, it.question, it.asked)),
        );
        let mut answers = Vec::new();
        for (line, client) in self.lines.iter_mut().flatten().zip(asked.as_flattened_mut()) {
            answers.extend(line.answer().map(|verdict| (client.take().unwrap(), verdict)));
        }
        for (client, question, since) in clients {
            if answers.iter().any(|&(answered, _)| answered == client) {
                continue;
            }
            let Some((core, question)) = question else {
                answers.push((client, None));
                continue;
            };
            let way = usize::from(question.is_over_share);
            if let Some(verdict) = self.reserve(core, &question, since) {
                answers.push((client, verdict));
            } else if asked[core.index()][way].is_none() {
                asked[core.index()][way] = Some(client);
                self.lines[core][way].ask(question, None);
                self.lines[core][way].bell.ring(&self.cores.0[core].shared);
            }
        }
        for (client, verdict) in answers {
            let place = self.socket.requests.borrow().iter().position(|it| it.client == client);
            let pending = self.socket.requests.borrow_mut().remove(place.unwrap()).unwrap();
            self.socket.answer(pending, verdict);
        }
    }

    /// The verdict, if it is a reserved alarm. It was `asked` for then.
    fn reserve(&self, core: CoreId, question: &Question, asked: Nanos) -> Option<Option<Verdict>> {
        let shared = &self.cores.0[core].shared;
        let since: Instant = shared.clock.instant(asked);
        shared
            .layout
            .place_of(question.handler)
            .map(|_| shared.reserve(&question.submission(None), Some(since)))
    }
}
