//! Sets a trial up as the daemon's start would, runs it, and gathers its evidence.

use std::cell::Cell;
use std::collections::HashMap;
use std::os::fd::{AsFd, AsRawFd};
use std::rc::Rc;
use std::sync::Arc;

use index_vec::IndexVec;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rtsched_core::model::{self, Params};
use rtsched_core::partition::Partition;
use rtsched_core::{Instant, Nanos, Plan, Task, TaskSet};
use rtsched_edges::{Output, Ports};
use rtsched_executive::Halt;
use rtsched_executive::counters::Counters;
use rtsched_executive::ids::{Address, BodyId, CoreId, ThreadId};
use rtsched_executive::layout::{Layout, Role};
use rtsched_trial::{Babbler, CYCLICTEST, Evidence, Rig, Trial, output_size};

use super::calls::{self, Simulation, machine};
use super::clients::{Server, Socket};
use super::costs::{REVIEW, REVIEW_A_SET, SCALES};
use super::host::Isolated;
use super::machine::{Burst, Machine};
use super::probe::{self, Probe};
use super::process::Command;
use crate::rt::body::{
    Body, Frames, LibraryStep, Mail, Post, ProcessStep, Step, Transport, Way, Ways,
};
use crate::rt::core::{Core, Parts, Terms};
use crate::rt::linux::{self, Cores};
use crate::rt::shared::Handle;
use crate::service::config::HIGHEST_PRIORITY;
use crate::service::recorder::Recorder;
use crate::service::{events, status};
use crate::sys::{CpuClock, FloatModes, Foreign};

/// The monotonic clock at the first release.
pub const EPOCH: Nanos = Nanos::millis(100);
/// How often the records are read.
const READING: Nanos = Nanos::millis(20);
/// Every thread must have ended this long after the stop.
const LONGEST_STOP: Nanos = Nanos::secs(20);

struct Bench<'a> {
    trial: &'a Trial,
    partition: Arc<Partition>,
    simulation: Simulation,
    random: StdRng,
    /// The CPU after the cores.
    outside: usize,
    probes: HashMap<String, Rc<Probe>>,
    is_over: Rc<Cell<bool>>,
}

pub fn run(rig: &Rig, trial: &Trial, set: &TaskSet, seed: u64, in_full: bool) -> Evidence {
    let partition = Arc::new(Partition::new(set).unwrap());
    let outside = partition.cores.len();
    let mut random = StdRng::seed_from_u64(!seed);
    let scale = *SCALES.choose(&mut random).unwrap();
    let mut machine = Machine::new(outside + 1, scale);
    (machine.cpus[outside].is_outside, machine.timeline) = (true, in_full.then(Vec::new));
    let simulation = Simulation::new(machine);
    let (probes, is_over) = Default::default();
    let mut bench = Bench { trial, partition, simulation, random, outside, probes, is_over };
    let (cores, recorders, socket) = bench.launch(rig);
    bench.surround(&cores, &socket);
    bench.attend(&cores, recorders, &socket)
}

impl Bench<'_> {
    fn launch(&mut self, rig: &Rig) -> (Cores, Vec<Recorder>, Rc<Socket>) {
        let partition = Arc::clone(&self.partition);
        let layout = |core: &rtsched_core::partition::Core| {
            Layout::new(Arc::clone(&core.plan), &partition.alarms_of(core), HIGHEST_PRIORITY)
        };
        let mut layouts: IndexVec<CoreId, _> = partition.cores.iter().map(layout).collect();
        let counters = Counters::for_cores(&layouts.raw);
        let bodies = self.bodies(&counters);
        for (layout, core) in layouts.iter_mut().zip(&partition.cores) {
            let traffic = Vec::from_iter(bodies[core.tasks.clone()].iter().map(Body::traffic));
            layout.plan = Arc::new(core.plan.with_traffic(&traffic).unwrap());
            layout.plan.verdict().unwrap();
        }
        let layouts: IndexVec<_, _> = layouts.into_iter().map(Arc::new).collect();
        let (mut runtimes, mut recorders, mut lines, mut completions) =
            (IndexVec::new(), Vec::new(), IndexVec::new(), Vec::new());
        for parts in Parts::all(&partition, &layouts, &counters, bodies).unwrap() {
            let (cpu, layout) = (parts.id.index(), Arc::clone(&parts.layout));
            let handle = |role| {
                let (id, clock) = self.simulation.add_thread(&name_of(&layout, role), cpu);
                Handle::new(id, CpuClock(clock))
            };
            let (threads, end) =
                (layout.roles.iter().map(handle).collect(), Instant(self.trial.length));
            let effort = 200 << self.random.random_range(0..5);
            let core = Core::new(parts, Terms { cpu, threads, effort, end }).unwrap();
            let (shared, executive) = (&core.runtime.shared, &core.runtime.executive);
            shared.clock.start_at(EPOCH);
            let rows = layout.plan.sets().len() + layout.plan.reserved().len();
            self.simulation.set_lock_cost(executive.word(), REVIEW + REVIEW_A_SET * rows as u64);
            for (id, mut work) in core.works.into_iter_enumerated() {
                let (handle, priority) =
                    (&shared.threads[id], linux::fifo(executive.with(|it| it.priority(id))));
                handle.note_priority(priority);
                calls::set_priority(handle.tid, priority).unwrap();
                if rig.has_other_cpu || id != ThreadId::DECIDER {
                    self.simulation.assign(handle.tid, move || work.run(|| {}));
                }
            }
            self.load_from_above(cpu, &layout.plan);
            recorders.push(Recorder::new(shared, core.records));
            lines.extend(rig.has_other_cpu.then_some(core.lines));
            completions.push(core.completions);
            runtimes.push(core.runtime);
        }
        let (cores, socket) = (Cores(Arc::new(runtimes)), Socket::new());
        let mut server =
            Server { socket: Rc::clone(&socket), cores: cores.clone(), lines, completions };
        if rig.has_other_cpu {
            self.spawn_outside("server", move || server.run());
        } else {
            self.simulation
                .assign(cores.first().threads[ThreadId::DECIDER].tid, move || server.run());
        }
        (cores, recorders, socket)
    }

    /// In the order of their places.
    fn bodies(&mut self, counters: &IndexVec<CoreId, Arc<Counters>>) -> Vec<Body> {
        let Partition { tasks, alarms, .. } = &*Arc::clone(&self.partition);
        let output = |task: &Task| {
            let is_kept_apart = matches!(task.body, model::Body::Isolated(_));
            Output {
                size: output_size(task),
                is_shared: false,
                is_restorable: is_kept_apart,
                is_kept_apart,
            }
        };
        let outputs = Vec::from_iter(tasks.iter().map(output));
        let of_alarms = alarms.iter().map(|_| Ports::unconnected(Output::default(), &[]).unwrap());
        let ports = Ports::connect(tasks, &outputs, &[]).unwrap().into_iter().chain(of_alarms);
        let code = tasks.iter().map(|it| (&it.name, &it.body, &it.params));
        let code = code.chain(alarms.iter().map(|it| (&it.name, &it.body, &it.params)));
        let body = |(place, (code, ports))| {
            let address = Address::at(&self.partition, place);
            let step = self.step(address, code, &ports, &counters[address.core]);
            Body { id: address.body, step, ports }
        };
        code.zip(ports).enumerate().map(body).collect()
    }

    fn step(
        &mut self,
        address: Address,
        (name, body, params): (&String, &model::Body, &Params),
        ports: &Ports,
        counters: &Arc<Counters>,
    ) -> Step {
        let probe = Rc::new(Probe::new(params, &self.partition.alarms, &self.is_over));
        self.probes.insert(name.clone(), Rc::clone(&probe));
        let device = probe.device.as_ref().and_then(|it| Foreign::new(it.line.as_fd().as_raw_fd()));
        match body {
            model::Body::Burn => Step::Burn,
            model::Body::Library(_) => {
                let state = Rc::as_ptr(&probe).cast_mut().cast();
                // SAFETY: the probes outlive the threads.
                let mut step = unsafe {
                    LibraryStep::new(probe::hook, state, address.body, "probe", FloatModes::get())
                };
                step.device = device;
                step.connect(ports);
                Step::Library(step)
            }
            model::Body::Isolated(_) | model::Body::Command(_) => {
                let (pid, clock) =
                    self.simulation.add_thread(&format!("{name}'s process"), address.core.index());
                let (news, arrivals) = triple_buffer::TripleBuffer::default().split();
                let (transport, isolated) = transport(body, ports);
                let command = Command {
                    probe,
                    pid,
                    clock: CpuClock(clock),
                    isolated,
                    body: address.body,
                    counters: Arc::clone(counters),
                    news,
                    inputs: ports.inputs.len(),
                    output: vec![0; ports.channel.size],
                    is_over: Rc::clone(&self.is_over),
                };
                self.simulation.assign(pid, command.start());
                let mut step = ProcessStep::new(arrivals, transport);
                step.device = device;
                Step::Process(step)
            }
        }
    }

    /// All the latency that the `plan` is said to bear: a cyclictest, and now and then the rest.
    fn load_from_above(&mut self, cpu: usize, plan: &Plan) {
        let steady = if self.trial.cyclictest { CYCLICTEST } else { Nanos::ZERO };
        let rest = if self.random.random_bool(0.7) {
            plan.latency_tolerance() - steady
        } else {
            Nanos::ZERO
        };
        let bursts = [(steady, Nanos::millis(1)), (rest, rest * 200 + Nanos(1_234_567))];
        let bursts = bursts.into_iter().filter(|(length, _)| !length.is_zero());
        let bursts = bursts.map(|(length, period)| Burst {
            next: EPOCH + Nanos(self.random.random_range(0..period.0)),
            length,
            period,
        });
        let bursts = Vec::from_iter(bursts);
        machine(|it| {
            it.timeline.iter_mut().for_each(|all| {
                all.push((
                    Nanos::ZERO,
                    format!("CPU {cpu} bears {}: {bursts:?}", plan.latency_tolerance()),
                ))
            });
            (it.cpus[cpu].bursts, it.cpus[cpu].has_busy_process) =
                (bursts, self.trial.busy_process);
        });
    }

    fn spawn_outside(&mut self, name: &str, life: impl FnOnce() + 'static) {
        let (id, _) = self.simulation.add_thread(name, self.outside);
        self.simulation.assign(id, life);
    }

    /// Starts the clients, the devices and the stalls.
    fn surround(&mut self, cores: &Cores, socket: &Rc<Socket>) {
        for script in self.trial.clients.clone() {
            let (socket, cores) = (Rc::clone(socket), cores.clone());
            self.spawn_outside("client", move || socket.play(&script, &cores));
        }
        for Babbler { line, pause } in self.trial.devices.clone() {
            let probe = Rc::clone(&self.probes[line.trim_end_matches(".line")]);
            let (mut random, is_over) =
                (StdRng::from_rng(&mut self.random), Rc::clone(&self.is_over));
            let clock = Arc::clone(cores.first());
            self.spawn_outside("device", move || {
                let (device, mut at) = (
                    probe.device.as_ref().unwrap(),
                    EPOCH + Nanos(random.random_range(0..*pause.end())),
                );
                while !is_over.get() {
                    calls::sleep_until(at);
                    device.send(EPOCH + clock.clock.now().since_start());
                    at += Nanos(random.random_range(pause.clone()));
                }
            });
        }
        let (stalls, shared, is_booked) =
            (self.trial.stalls.clone(), Arc::clone(cores.first()), self.random.random());
        self.spawn_outside("host", move || {
            for stall in stalls {
                // The time base may be running fast.
                while let left @ Nanos(1..) = shared.clock.until(Instant(stall.start)) {
                    calls::sleep_until(machine(|it| it.now) + left - left / 50);
                }
                machine(|it| it.stall(Nanos(stall.end - stall.start), is_booked));
            }
        });
    }

    /// Does what the responder does until the cores stop, and then has every thread end.
    fn attend(
        &mut self,
        cores: &Cores,
        mut recorders: Vec<Recorder>,
        socket: &Rc<Socket>,
    ) -> Evidence {
        let mut evidence = Evidence::default();
        let mut read = |recorders: &mut [Recorder]| {
            for recorder in recorders {
                let shared = Arc::clone(&recorder.shared);
                recorder.drain(|record| {
                    let at = shared.clock.epoch() + record.at.since_start();
                    machine(|it| {
                        it.timeline
                            .iter_mut()
                            .for_each(|all| all.push((at, format!("    {:?}", record.fact))))
                    });
                    evidence.events.extend(events::of(&shared, record));
                });
            }
        };
        let (mut now, latest) = (EPOCH, EPOCH + Nanos(self.trial.length) * 2 + Nanos::millis(200));
        while !cores.is_stopping() && now < latest {
            now += READING
                .min(cores.first().clock.until(Instant(self.trial.length)) + Nanos::micros(300));
            self.simulation.run_until(now);
            read(&mut recorders);
        }
        let (halt, has_closed) = (Rc::new(Cell::new(Halt::Asked)), Rc::new(Cell::new(false)));
        let (own_cores, own_socket, own_halt, own_has_closed) =
            (cores.clone(), Rc::clone(socket), Rc::clone(&halt), Rc::clone(&has_closed));
        self.spawn_outside("responder", move || {
            let halts =
                own_cores.0.iter().map(|core| core.executive.with(|it| it.stop(Halt::Asked)));
            own_halt.set(
                halts.fold(
                    Halt::Asked,
                    |first, halt| if first == Halt::Asked { halt } else { first },
                ),
            );
            own_cores.0.iter().for_each(linux::Runtime::close);
            own_socket.notify();
            own_has_closed.set(true);
        });
        let latest = now + LONGEST_STOP;
        while !has_closed.get() && now < latest {
            now += Nanos::micros(200);
            self.simulation.run_until(now);
        }
        read(&mut recorders);
        evidence.events.sort_by_key(|event| event.at_ns);
        recorders.iter_mut().for_each(|recorder| recorder.look(Instant::START));
        evidence.report = Some(status::gather(&recorders, &Default::default()));
        evidence.accounts =
            self.probes.iter().map(|(name, probe)| (name.clone(), probe.account.take())).collect();
        evidence.busiest_second = machine(|it| it.busiest_window());
        evidence.failure =
            (halt.get() != Halt::Asked).then(|| format!("the daemon stopped for {:?}", halt.get()));
        print_timeline(cores, &evidence);

        self.is_over.set(true);
        machine(|it| {
            it.cpus
                .iter_mut()
                .for_each(|cpu| (cpu.bursts, cpu.has_busy_process) = (Vec::new(), false))
        });
        if self.simulation.run_until(latest) {
            evidence.failure = Some("some threads never ended".into());
        }
        evidence.verdicts = socket.answers.take();
        evidence
    }
}

/// The daemon's end, and the other end of a mailbox.
fn transport(body: &model::Body, ports: &Ports) -> (Transport, Option<Isolated>) {
    let sizes = Vec::from_iter(ports.inputs.iter().map(|input| input.size));
    if let model::Body::Command(_) = body {
        let ways =
            Ways { inputs: vec![Way::Copied; sizes.len()], output: Way::Copied, resumes: false };
        return (Transport::Socket(Frames::new(ports, ways)), None);
    }
    let ways = Ways::of_host(&sizes, ports.channel.size, true);
    let post = Post::new(ports, &ways).unwrap();
    let channels = ports.readers.iter().map(|reader| Arc::clone(&reader.channel)).collect();
    let mail = Mail::new(Arc::clone(&post), &ways);
    (Transport::Mailbox(mail), Some(Isolated { post, channels, turn: Cell::default() }))
}

fn name_of(layout: &Layout, role: &Role) -> String {
    match role {
        Role::Worker(tasks) => layout.name(BodyId::Task(layout.id_at(tasks.start))).into(),
        &Role::Handler(id) => layout.name(BodyId::Alarm(id)).into(),
        other => format!("{other:?}"),
    }
}

/// If one was kept. Steps are placed as if the time base had never been shifted.
fn print_timeline(cores: &Cores, evidence: &Evidence) {
    let Some(mut lines) = machine(|it| it.timeline.take()) else { return };
    for layout in cores.iter().map(|core| &core.layout) {
        layout.plan.tasks().iter().for_each(|it| {
            println!("{} is in set {}, with a budget of {}", it.task.name, it.set, it.budget)
        });
    }
    for (name, step) in evidence
        .accounts
        .iter()
        .flat_map(|(name, it)| it.steps.iter().map(move |step| (name, step)))
    {
        let line = format!(
            "  {name} {}: ran {} and slept {} until {:?}",
            step.job, step.cpu, step.slept, step.end
        );
        lines.push((
            EPOCH + Nanos(step.start as u64),
            line + if step.faulted { ", at fault" } else { "" },
        ));
    }
    lines.sort_by_key(|&(at, _)| at);
    lines.iter().for_each(|(at, what)| println!("{:>11.1} {what}", (*at - EPOCH).0 as f64 / 1e3));
}
