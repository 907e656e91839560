//! Makes a scenario from a seed: a task set at the edge of what `check` accepts, its bodies, its
//! clients, and a machine that takes as much as the set is said to bear.

use std::sync::Arc;

use index_vec::IndexVec;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, index};
use rand::{Rng, SeedableRng};
use rtsched_core::model::{Alarm, Body, OnOverrun, Threads};
use rtsched_core::scheduler::Ask;
use rtsched_core::{Instant, Nanos, Plan, Task, TaskSet};

use super::cpu::Burst;
use super::reservations::{self, Outside};
use super::script::{Behaviour, Fault};
use crate::executive::ids::{BodyId, HandlerId, ReservedId, TaskId};
use crate::executive::layout::Layout;

const US: Nanos = Nanos::micros(1);
const MS: Nanos = Nanos::millis(1);
const LEAST_WCET: Nanos = Nanos::micros(21);
const HARMONIC_US: [&[u64]; 3] = [
    &[250, 500, 1_000, 2_000, 10_000, 20_000, 100_000],
    &[1_000, 2_000, 4_000, 8_000, 16_000, 64_000],
    &[5_000, 10_000, 50_000, 100_000, 200_000, 1_000_000],
];
const MIXED_US: &[u64] =
    &[500, 1_000, 1_500, 2_500, 3_000, 4_000, 7_000, 10_000, 15_000, 33_000, 70_000, 150_000];
/// One scenario in so many has dozens of tasks, each with a period of its own.
const MANY_SETS_EVERY: u64 = 50;
/// And one in so many has dozens of short tasks on one or two threads.
const MANY_CALLS_EVERY: u64 = 10;
/// What a 1 kHz cyclictest takes in the lab.
const CYCLICTEST: Nanos = Nanos::micros(28);
/// About how many jobs a run has, unless that would be too short for its slowest task.
const JOBS: f64 = 1_500.0;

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
    /// One that `has_devices` has deadlines, punctual tasks, reserved alarms or a fast time base.
    pub fn new(seed: u64, has_other_cpu: bool, has_devices: bool) -> Self {
        let mut random = StdRng::seed_from_u64(seed);
        let layout = Arc::new(layout(&mut random, seed, has_devices));
        let end = Instant::START + length(&mut random, &layout.plan);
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
        for id in index::sample(random, count, faulty).into_iter().map(TaskId::new) {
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

fn layout(random: &mut StdRng, seed: u64, has_devices: bool) -> Layout {
    let has_many_sets = seed % MANY_SETS_EVERY == MANY_SETS_EVERY - 1;
    let has_many_calls = seed % MANY_CALLS_EVERY == 4;
    let count = random.random_range(if has_many_sets || has_many_calls { 8..=80 } else { 1..=14 });
    let is_harmonic = random.random_bool(0.5);
    let ease = if random.random_ratio(1, 3) { random.random_range(0.5..1.0) } else { 1.0 };
    let mode = *[Threads::PerTask, Threads::PerSet].choose(random).unwrap();
    let alarms: Vec<_> = (0..random.random_range(0..4)).map(|index| alarm(random, index)).collect();
    loop {
        let periods = match has_many_sets {
            true => many_periods(random, count),
            false if has_many_calls => servo_periods(random, count),
            false => few_periods(random, count, is_harmonic),
        };
        let mut set = outline(random, &periods);
        set.alarms.clone_from(&alarms);
        if has_devices && !has_many_sets {
            reservations::add(random, &mut set);
        }
        set.threads = if has_many_calls { Threads::PerSet } else { mode };
        for task in set.tasks.iter_mut().filter(|task| has_many_calls && task.body != Body::Burn) {
            (task.body, task.delayed_inputs) = (Body::Library("body".into()), Vec::new());
            task.inputs.truncate(2);
        }
        let weights: Vec<_> =
            (0..count).map(|_| random.random_range(0.2..1.0_f64).powi(3)).collect();
        let mut plan = |load: f64| {
            let total: f64 = weights.iter().sum();
            for (task, weight) in set.tasks.iter_mut().zip(&weights) {
                task.wcet =
                    LEAST_WCET + Nanos((task.period.0 as f64 * load * weight / total) as u64);
            }
            Plan::new(&set).ok().filter(|plan| plan.verdict().is_ok())
        };
        let (mut low, mut high) = (0.0, 1.0);
        while high - low > 1e-5 && (low > 0.0 || high < 1.0 || plan(0.0).is_some()) {
            let middle = f64::midpoint(low, high);
            *if plan(middle).is_some() { &mut low } else { &mut high } = middle;
        }
        if let Some(plan) = plan(low * ease) {
            return Layout::new(Arc::new(plan), &set.alarms, 90);
        }
    }
}

/// So few that sets have several tasks.
fn few_periods(random: &mut StdRng, count: usize, is_harmonic: bool) -> Vec<Nanos> {
    let menu = if is_harmonic { HARMONIC_US.choose(random).unwrap() } else { MIXED_US };
    let kinds = random.random_range(1..=5);
    let chosen: Vec<_> = menu.choose_multiple(random, kinds).collect();
    (0..count).map(|_| US * **chosen.choose(random).unwrap()).collect()
}

/// A servo's, at which so many tasks only just fit, and for the last few perhaps a slower one.
fn servo_periods(random: &mut StdRng, count: usize) -> Vec<Nanos> {
    let (servo, slower) =
        (US * (600 + count as u64 * random.random_range(35..90)), random.random_range(1..5));
    (0..count).map(|index| if index * 4 < count * 3 { servo } else { servo * slower }).collect()
}

/// One task at a servo's rate, above all the others.
fn many_periods(random: &mut StdRng, count: usize) -> Vec<Nanos> {
    let servo = MS * random.random_range(1..=4);
    let others = (1..count).map(|_| US * random.random_range(20_000..200_000));
    [servo].into_iter().chain(others).collect()
}

/// Edges and bodies.
fn outline(random: &mut StdRng, periods: &[Nanos]) -> TaskSet {
    let count = periods.len();
    let task = |to: usize| {
        let odds = |from: usize| match (periods[from].0, periods[to].0) {
            (producer, consumer) if consumer.is_multiple_of(producer) => 0.25,
            (producer, consumer) if producer.is_multiple_of(consumer) => 0.03,
            _ => 0.0,
        };
        let mut task = Task::new(format!("t{to}"), periods[to], US);
        task.inputs = (0..to).filter(|&from| random.random_bool(odds(from))).collect();
        task.delayed_inputs = (0..count)
            .filter(|from| !task.inputs.contains(from) && random.random_bool(0.1))
            .collect();
        let policies = [OnOverrun::Skip, OnOverrun::Skip, OnOverrun::CatchUp, OnOverrun::Stop];
        task.on_overrun = *policies.choose(random).unwrap();
        task.body = if random.random_bool(0.05) { Body::Burn } else { code(random) };
        task
    };
    let mut set = TaskSet::new((0..count).map(task).collect());
    if random.random_ratio(1, 3) {
        set.machine.wake_ahead = US * random.random_range(20..=200);
    }
    set
}

pub fn code(random: &mut StdRng) -> Body {
    if random.random_bool(0.1) { Body::Command(Vec::new()) } else { Body::Library("body".into()) }
}

fn alarm(random: &mut StdRng, index: usize) -> Alarm {
    let (mut alarm, ask) = (Alarm::default(), ask(random));
    (alarm.name, alarm.body) = (format!("a{index}"), code(random));
    (alarm.wcet, alarm.deadline) = (ask.wcet, ask.deadline);
    alarm
}

fn ask(random: &mut StdRng) -> Ask {
    let wcet = spread(random, LEAST_WCET, MS * 40);
    let deadline = random.random_bool(0.9).then(|| wcet + spread(random, US * 500, MS * 3_000));
    Ask { wcet, deadline }
}

/// Some runs are long enough to fill the kernel's window twice, however fast their tasks are.
fn length(random: &mut StdRng, plan: &Plan) -> Nanos {
    let rate: f64 = plan.tasks().iter().map(|each| MS.ratio(each.task.period)).sum();
    let slowest = plan.sets().iter().map(|set| set.period).max().unwrap();
    let least = if random.random_bool(0.1) { MS * 2_200 } else { slowest * 3 };
    (MS * (JOBS / rate) as u64).max(least).min(MS * 3_000)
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

/// A time from `least` to `most`, with every order of magnitude equally likely.
pub fn spread(random: &mut StdRng, least: Nanos, most: Nanos) -> Nanos {
    Nanos((least.0 as f64 * most.ratio(least).powf(random.random())) as u64)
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
