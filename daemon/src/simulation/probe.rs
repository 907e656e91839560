//! What `tests/bodies/probe.c` does, with the same params, in simulated time.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::ffi::c_void;
use std::rc::Rc;

use rtsched_core::Nanos;
use rtsched_core::model::{Alarm, Params};
use rtsched_sdk::abi;
use rtsched_trial::account::{Account, Reading, Step};

use super::calls::{self, machine};
use super::machine::NO_KEY;
use crate::sys::Notifier;

/// What the end of a sleep takes.
const WAKE_UP: i64 = 15_000;
/// A raise and a sleep come early enough for their own CPU time to fit.
const RAISE_ROOM: i64 = 400_000;
const SLEEP_ROOM: i64 = 30_000;
/// How often a step that never ends looks to see whether the simulation has.
const FOREVER: i64 = 20_000_000;

/// The monotonic times that a device has sent, and what is readable while there are any.
pub struct Device {
    pub sent: RefCell<VecDeque<Nanos>>,
    pub line: Notifier,
    is_open: Cell<bool>,
}

impl Device {
    fn new() -> Self {
        Self { sent: RefCell::default(), line: Notifier::new().unwrap(), is_open: true.into() }
    }

    pub fn send(&self, time: Nanos) {
        if self.is_open.get() {
            self.sent.borrow_mut().push_back(time);
            self.line.notify();
        }
    }

    /// What it sends is lost while no process has it open.
    pub fn set_open(&self, is_open: bool) {
        self.is_open.set(is_open);
        self.sent.borrow_mut().clear();
        self.line.clear();
    }
}

pub struct Probe {
    burn: i64,
    burn_least: i64,
    sleep: i64,
    sleep_at: i64,
    alarm: Option<i32>,
    raise_odds: i64,
    raise_at: i64,
    shift: i64,
    seed: i64,
    fault: Option<String>,
    fault_time: i64,
    fault_job: i64,
    fault_every: i64,
    pub device: Option<Device>,
    pub account: RefCell<Account>,
    /// Whether the run has ended, and its accounts have been taken.
    is_over: Rc<Cell<bool>>,
}

/// How a step reaches the daemon.
pub trait Host {
    fn raise(&self, alarm: i32);
    fn shift(&self, by: i64);
    /// Fills all that it shares with the daemon and can write.
    fn scribble(&self, _byte: u8) {}
}

/// A step under way.
struct Stepping<'a> {
    probe: &'a Probe,
    host: &'a dyn Host,
    thread: usize,
    cpu_at_start: Nanos,
    random: u64,
}

impl Probe {
    pub fn new(params: &Params, alarms: &[Alarm], is_over: &Rc<Cell<bool>>) -> Self {
        let number =
            |key: &str, otherwise| params.get(key).map_or(otherwise, |text| text.parse().unwrap());
        let alarm = params
            .get("raise")
            .map(|name| alarms.iter().position(|alarm| alarm.name == *name).unwrap() as i32);
        Self {
            burn: number("burn", 0),
            burn_least: number("burn-least", number("burn", 0)),
            sleep: number("sleep", 0),
            sleep_at: number("sleep-at", -1),
            alarm,
            raise_odds: number("raise-odds", 1_000),
            raise_at: number("raise-at", 0),
            shift: number("shift", 0),
            seed: number("seed", 0),
            fault: params.get("fault").cloned(),
            fault_time: number("fault-time", 0),
            fault_job: number("fault-job", -1),
            fault_every: number("fault-every", 0),
            device: params.get("device").map(|_| Device::new()),
            account: RefCell::default(),
            is_over: Rc::clone(is_over),
        }
    }

    /// `step` has the job's number, its times and its inputs. Says whether the process has survived.
    pub fn step(&self, mut step: Step, epoch: u64, output: &mut [u8], host: &dyn Host) -> bool {
        let (job, now) = (step.job, || machine(|it| it.now.0 as i64 - epoch as i64));
        let thread = machine(|it| it.running.unwrap());
        let since = job - self.fault_job;
        let is_due = if self.fault_every == 0 {
            since == 0
        } else {
            since >= 0 && since % self.fault_every == 0
        };
        let fault = self.fault.as_deref().filter(|_| self.fault_job < 0 || is_due);
        (step.start, step.faulted) = (now(), fault.is_some());
        self.account.borrow_mut().steps.push(step);
        let random = ((self.seed + job) as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let mut run = Stepping {
            probe: self,
            host,
            thread,
            cpu_at_start: machine(|it| it.cpu_time(thread)),
            random,
        };
        output.first_chunk_mut().into_iter().for_each(|word| *word = (job + 1).to_ne_bytes());
        self.keep_time(job, host);
        let shortfall = if fault.is_some() { 0 } else { run.up_to(self.burn - self.burn_least) };
        if fault == Some("sleep-first") {
            run.sleep(self.fault_time);
        }
        run.work(self.burn - shortfall);
        match fault {
            Some("crash") => return false,
            Some("scribble") => {
                host.scribble((job % 3 * 0x7f) as u8);
                run.burn_until(run.cpu_time() + self.fault_time);
                return false;
            }
            Some(fault) => run.misbehave(fault),
            None => {}
        }
        run.cpu_time();
        run.note(|step| step.end = Some(now()));
        true
    }

    fn keep_time(&self, job: i64, host: &dyn Host) {
        if let Some(Device { sent, line, .. }) = &self.device {
            self.account.borrow_mut().sent.extend(
                sent.borrow_mut()
                    .pop_front()
                    .map(|time| (job, time.0 as i64 - super::run::EPOCH.0 as i64)),
            );
            if sent.borrow().is_empty() {
                line.clear();
            }
        }
        if self.shift != 0 {
            host.shift(self.shift);
        }
    }
}

impl Stepping<'_> {
    fn note(&self, change: impl FnOnce(&mut Step)) {
        self.probe.account.borrow_mut().steps.last_mut().into_iter().next().map(change);
    }

    fn up_to(&mut self, most: i64) -> i64 {
        self.random = (self.random ^ self.random >> 29)
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        (self.random >> 24) as i64 % (most + 1)
    }

    fn point_in(&mut self, cpu_time: i64, thousandths: i64) -> i64 {
        cpu_time * if thousandths < 0 { self.up_to(1_000) } else { thousandths } / 1_000
    }

    fn cpu_time(&self) -> i64 {
        let cpu_time = (machine(|it| it.cpu_time(self.thread)) - self.cpu_at_start).0 as i64;
        self.note(|step| step.cpu = cpu_time);
        cpu_time
    }

    fn burn_until(&self, cpu_time: i64) {
        while let left @ 1.. = cpu_time - self.cpu_time()
            && !self.probe.is_over.get()
        {
            calls::spin(Nanos(left as u64));
        }
    }

    fn sleep(&self, length: i64) {
        self.note(|step| step.slept += length);
        calls::sleep_until(machine(|it| it.now) + Nanos(length as u64));
    }

    fn raise(&self) {
        self.note(|step| step.raised += 1);
        self.host.raise(self.probe.alarm.unwrap());
    }

    /// Takes `time` in all.
    fn work(&mut self, time: i64) {
        let Probe { sleep, sleep_at, alarm, raise_odds, raise_at, .. } = *self.probe;
        let cpu_time = time - if sleep > 0 { sleep + WAKE_UP } else { 0 };
        let raise = (alarm.is_some() && self.up_to(999) < raise_odds)
            .then(|| (self.point_in(cpu_time - RAISE_ROOM, raise_at), false));
        let nap = (sleep > 0).then(|| (self.point_in(cpu_time - SLEEP_ROOM, sleep_at), true));
        for (point, is_sleep) in [raise.min(nap), raise.max(nap)].into_iter().flatten() {
            self.burn_until(point);
            if is_sleep { self.sleep(sleep) } else { self.raise() }
        }
        self.burn_until(cpu_time);
    }

    fn misbehave(&self, fault: &str) {
        let Probe { fault_time, ref is_over, .. } = *self.probe;
        match fault {
            "burn" => self.burn_until(self.cpu_time() + fault_time),
            "sleep" => self.sleep(fault_time),
            "sleep-first" => {}
            _ => {
                while !is_over.get() {
                    match fault {
                        "block" => {
                            _ = calls::block(
                                machine(|it| it.now) + Nanos(FOREVER as u64 * 10),
                                [NO_KEY; 2],
                            )
                        }
                        "loop" => self.burn_until(self.cpu_time() + FOREVER),
                        _ => {
                            self.raise();
                            self.burn_until(self.cpu_time() + fault_time);
                        }
                    }
                }
            }
        }
    }
}

/// A step that has yet to begin.
pub fn given(figures: [u64; 3], inputs: Vec<Reading>) -> Step {
    let [job, release, deadline] = figures.map(|figure| figure as i64);
    Step { job, release, deadline, inputs, ..Step::default() }
}

/// What an input that has this `data` reads as.
pub fn reading(job: i64, stale: u32, data: &[u8]) -> Reading {
    Reading {
        job,
        stale: stale != 0,
        value: data.first_chunk().map_or(job, |word| i64::from_ne_bytes(*word) - 1),
    }
}

impl Host for *const abi::Step {
    fn raise(&self, alarm: i32) {
        // SAFETY: it is the step that is under way.
        unsafe { ((**self).raise)(*self, alarm, std::ptr::null(), 0) }
    }

    fn shift(&self, by: i64) {
        // SAFETY: as above.
        unsafe { ((**self).shift)(*self, by) }
    }
}

/// The step hook of the probe as a library.
pub unsafe extern "C" fn hook(state: *mut c_void, call: *const abi::Step) -> i32 {
    // SAFETY: the state is a probe, and the daemon vouches for the rest.
    unsafe {
        let abi::Step {
            job,
            release_ns,
            deadline_ns,
            epoch_ns,
            inputs,
            input_count,
            output,
            output_size,
            ..
        } = *call;
        let read = |it: &abi::Input| {
            reading(it.job, it.stale, std::slice::from_raw_parts(it.data.cast(), it.size))
        };
        let inputs = std::slice::from_raw_parts(inputs, input_count).iter().map(read).collect();
        (*state.cast::<Probe>()).step(
            given([job, release_ns, deadline_ns], inputs),
            epoch_ns,
            std::slice::from_raw_parts_mut(output.cast(), output_size),
            &call,
        );
    }
    0
}
