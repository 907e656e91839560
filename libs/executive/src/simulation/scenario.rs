//! One core's scenario: what its bodies do, its clients, and a machine that takes as much as its tasks are
//! said to bear.

use std::sync::Arc;

use index_vec::IndexVec;
use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, index};
use rtsched_core::model::{Body, OnOverrun};
use rtsched_core::scheduler::Ask;
use rtsched_core::{Instant, Nanos, Task};

use super::cpu::Burst;
use super::reservations::Outside;
use super::script::{Behaviour, Fault};
use super::sets::{MS, US, ask, spread};
use crate::ids::{BodyId, HandlerId, ReservedId, TaskId};
use crate::layout::Layout;

/// What a 1 kHz cyclictest takes in the lab.
const CYCLICTEST: Nanos = Nanos::micros(28);

#[derive(Clone, Copy, Debug)]
pub enum Request {
    Status,
    Submit { handler: HandlerId, ask: Ask, awaited: bool },
}

#[derive(Debug)]
pub struct Scenario {
    pub layout: Arc<Layout>,
    pub tasks: IndexVec<TaskId, Behaviour>,
    pub handlers: IndexVec<HandlerId, Behaviour>,
    /// The last comes first.
    pub requests: Vec<(Instant, Request)>,
    /// The alarms of a client that is over its share, in the same order.
    pub excess: Vec<(Instant, Request)>,
    /// What raises each reserved alarm, beside steps and those `requests`.
    pub outside: IndexVec<ReservedId, Outside>,
    /// Whether the server has a CPU of its own, so that the core sees nothing but alarms.
    pub has_other_cpu: bool,
    pub bursts: Vec<Burst>,
    pub has_busy_process: bool,
    pub effort: u64,
    pub end: Instant,
    pub random: StdRng,
}

impl Scenario {
    pub fn new(layout: Arc<Layout>, mut random: StdRng, end: Instant, has_other_cpu: bool) -> Self {
        let all_at_most = random.random_bool(0.5);
        let mut healthy = |period| behaviour(&mut random, &layout, period, all_at_most);
        let mut scenario = Self {
            tasks: layout.plan.tasks().iter().map(|each| healthy(each.task.period)).collect(),
            handlers: layout
                .alarms
                .iter()
                .map(|_| healthy(MS))
                .chain([Default::default()])
                .collect(),
            requests: requests(&mut random, &layout, end),
            excess: Vec::new(),
            outside: IndexVec::new(),
            has_other_cpu: false,
            bursts: Vec::new(),
            has_busy_process: random.random_bool(0.3),
            effort: spread(&mut random, Nanos(200), Nanos(5_000)).0,
            end,
            layout,
            random,
        };
        if scenario.random.random_bool(0.5) {
            scenario.add_faults();
        }
        scenario.add_load_from_above();
        let Self { layout, random, .. } = &mut scenario;
        let outside = |id| Outside::new(random, layout.terms(id), end, has_other_cpu);
        scenario.outside = layout.reserved().map(outside).collect();
        if has_other_cpu {
            scenario.move_the_server_off();
        }
        scenario
    }

    pub fn behaviour(&self, body: BodyId) -> &Behaviour {
        match body {
            BodyId::Task(task) => &self.tasks[task],
            BodyId::Alarm(handler) => &self.handlers[handler],
        }
    }

    /// Half the time there is a flood for the idle decider too.
    fn move_the_server_off(&mut self) {
        self.has_other_cpu = true;
        if self.random.random_bool(0.5) {
            self.excess = requests(&mut self.random, &self.layout, self.end);
        }
        let needs_the_core = |request: &Request| match *request {
            Request::Submit { handler, .. } => self.layout.reservation_of(handler).is_none(),
            Request::Status => false,
        };
        for requests in [&mut self.requests, &mut self.excess] {
            requests.retain(|(_, request)| needs_the_core(request));
        }
    }

    /// Makes up to five tasks faulty, most often at the same instants, and perhaps some handlers.
    fn add_faults(&mut self) {
        let (random, count) = (&mut self.random, self.tasks.len());
        let rhythm = |random: &mut StdRng| {
            let first = MS * 20 * random.random_range(0..=self.end.0 / (MS * 40).0);
            (first, MS * *[0, 0, 10, 20, 100].choose(random).unwrap())
        };
        let together = random.random_bool(0.7).then(|| rhythm(random));
        let faulty = random.random_range(1..=count.saturating_sub(1).clamp(1, 5));
        for id in index::sample(random, count, faulty.min(count)).into_iter().map(TaskId::new) {
            let Task { period, body, on_overrun, .. } = &self.layout.task(id).task;
            let (first, apart) = together.unwrap_or_else(|| rhythm(random));
            let fault =
                (fault(random, *period, body), first.0 / period.0, (apart.0 / period.0).max(1));
            self.tasks[id].fault =
                Some(fault).filter(|_| *body != Body::Burn && *on_overrun != OnOverrun::Stop);
        }
        for (id, alarm) in self.layout.alarms.iter_enumerated() {
            let fault = (fault(random, alarm.wcet * 3, &alarm.body), 0, random.random_range(1..6));
            self.handlers[id].fault = Some(fault).filter(|_| random.random_bool(0.25));
        }
    }

    /// All the latency that the set is said to bear: a cyclictest, and now and then the rest. A
    /// faulty step's sleep passes for the rest, and so the two do not come together.
    fn add_load_from_above(&mut self) {
        let mut add = |length, period: Nanos| {
            let next = Instant(self.random.random_range(0..period.0));
            self.bursts.extend(
                (self.random.random_bool(0.6) && length > Nanos::ZERO).then_some(Burst {
                    next,
                    length,
                    period,
                }),
            );
        };
        let tolerance = self.layout.plan.latency_tolerance();
        add(CYCLICTEST * u64::from(tolerance >= CYCLICTEST), MS);
        let sleeps =
            |each: &Behaviour| matches!(each.fault, Some((Fault::Sleep(_) | Fault::Hang, ..)));
        let reserved =
            self.layout.reserved().map(|id| &self.handlers[self.layout.handler_of(id).0]);
        if !self.tasks.iter().chain(reserved).any(sleeps) {
            let length = tolerance - CYCLICTEST;
            add(length, length * 500 + Nanos(1_234_567));
        }
    }
}

fn behaviour(random: &mut StdRng, layout: &Layout, period: Nanos, at_most: bool) -> Behaviour {
    let alarm = HandlerId::new(random.random_range(0..=layout.alarms.len()));
    let odds = period.ratio(spread(random, MS * 5, MS * 200)).min(1.0);
    Behaviour {
        varies: !at_most && random.random_bool(0.6),
        sleeps: if random.random_bool(0.25) { random.random() } else { 0.0 },
        raises: (alarm != layout.synthetic() && random.random_bool(0.15)).then_some((alarm, odds)),
        fault: None,
    }
}

fn fault(random: &mut StdRng, period: Nanos, body: &Body) -> Fault {
    match random.random_range(0..if body.is_command() { 12 } else { 9 }) {
        0..2 => Fault::Overrun(spread(random, US, US * 400)),
        2..4 => Fault::Overrun(spread(random, period / 20, period * 5)),
        4 => Fault::Sleep(spread(random, US * 10, US * 600)),
        5..7 => Fault::Sleep(spread(random, period / 20, period * 3)),
        7 => Fault::Loop,
        8 => Fault::Hang,
        _ => Fault::Crash,
    }
}

/// From a trickle to a flood: named alarms, synthetic loads and requests for the status.
fn requests(random: &mut StdRng, layout: &Layout, end: Instant) -> Vec<(Instant, Request)> {
    let (pause, statuses) = (spread(random, MS * 2, MS * 300), random.random::<f64>().powi(2));
    let count = if random.random_bool(0.1) { 0 } else { end.0 / pause.0 };
    let request = |_| {
        let handler = HandlerId::new(random.random_range(0..=layout.alarms.len()));
        let Ask { wcet, deadline } = ask(random);
        let wcet = layout.alarms.get(handler).map_or(wcet, |alarm| alarm.wcet);
        let deadline = deadline.filter(|_| layout.reservation_of(handler).is_none());
        let submit = Request::Submit {
            handler,
            ask: Ask { wcet, deadline },
            awaited: random.random_bool(0.2),
        };
        let at = Instant(random.random_range(0..end.0));
        (at, if random.random_bool(statuses) { Request::Status } else { submit })
    };
    let mut requests: Vec<_> = (0..count).map(request).collect();
    requests.sort_by_key(|&(at, _)| std::cmp::Reverse(at));
    requests
}

impl std::fmt::Display for Scenario {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { layout, bursts, has_busy_process, has_other_cpu, effort, end, .. } = self;
        let (machine, latency) = (layout.plan.machine(), layout.plan.latency_tolerance());
        writeln!(f, "{:?} until {end}, bearing {latency}, on {machine:?}", layout.mode)?;
        writeln!(
            f,
            "{bursts:?}, busy process: {has_busy_process}, other CPU: {has_other_cpu}, effort: {effort}"
        )?;
        for (id, behaviour) in self.tasks.iter_enumerated() {
            let Task { period, wcet, deadline, punctual, inputs, body, on_overrun, .. } =
                &layout.task(id).task;
            writeln!(
                f,
                "{id:?}: {wcet}/{period} {deadline:?} {punctual} {inputs:?} {body:?} {on_overrun:?} {behaviour:?}"
            )?;
        }
        let mut alarms = layout.alarms.iter().zip(&self.handlers);
        alarms.try_for_each(|(alarm, behaviour)| writeln!(f, "{alarm:?} {behaviour:?}"))
    }
}
