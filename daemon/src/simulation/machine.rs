//! Simulated CPUs under SCHED_FIFO with priority inheritance, as on PREEMPT_RT.
//!
//! A thread's code runs in no time. It says what that would have cost, and can lose the core whenever it
//! does.

use rtsched_core::plan::KERNEL_WINDOW;
use rtsched_core::{Nanos, Share};

use super::costs::{SLICE, SWITCH, TIMER};

/// Busy time is summed in spans this long.
const BIN: Nanos = Nanos::millis(1);
/// A thread can wait for two things at once. Each is an address or a descriptor.
pub type Keys = [usize; 2];
pub const NO_KEY: usize = usize::MAX;

/// Load above all our threads, which takes `length` once every `period`.
#[derive(Clone, Copy, Debug)]
pub struct Burst {
    pub next: Nanos,
    pub length: Nanos,
    pub period: Nanos,
}

#[derive(Clone, Copy)]
struct Sleep {
    until: Nanos,
    keys: Keys,
    /// The thread that has the lock which it waits for.
    holder: Option<usize>,
}

#[derive(Default)]
pub struct Thread {
    pub name: String,
    cpu: usize,
    /// 0 is the ordinary policy. The second takes in what it has inherited.
    own_priority: u8,
    priority: u8,
    /// Its place among those of its priority.
    turn: i64,
    sleep: Option<Sleep>,
    pub has_timed_out: bool,
    pub has_switched: bool,
    pub cpu_time: Nanos,
    /// The CPU time that must pass before its code goes on.
    owed: Nanos,
    /// Whether it is watching a clock. Interrupts then count toward that, and a switch ends it.
    is_spinning: bool,
}

#[derive(Default)]
pub struct Cpu {
    threads: Vec<usize>,
    current: Option<usize>,
    /// Whether a thread has woken, slept or changed its priority since `current` was chosen.
    has_news: bool,
    /// The next timer, or the end of an ordinary thread's slice.
    next_timer: Nanos,
    /// What must pass before any thread goes on: the first is nobody's CPU time, and the second the
    /// current thread's.
    taken: Nanos,
    interrupted: Nanos,
    pub bursts: Vec<Burst>,
    /// Whether an ordinary process wants all the time that it can get.
    pub has_busy_process: bool,
    /// Whether it is the world outside, where nothing takes time.
    pub is_outside: bool,
    /// The time that went to real-time threads, ours or not.
    busy: Vec<Nanos>,
}

#[derive(Default)]
pub struct Machine {
    pub now: Nanos,
    /// The CPUs have been charged up to the first. Nothing happens before the second, if the running
    /// thread only computes.
    settled: Nanos,
    horizon: Nanos,
    pub cpus: Vec<Cpu>,
    pub threads: Vec<Thread>,
    /// The thread whose code is being run.
    pub running: Option<usize>,
    turns: i64,
    /// What is taken of each [cost](super::costs).
    scale: Share,
    /// Every change of thread, if that is wanted.
    pub timeline: Option<Vec<(Nanos, String)>>,
}

impl Machine {
    pub fn new(cpus: usize, scale: Share) -> Self {
        Self { scale, cpus: (0..cpus).map(|_| Cpu::default()).collect(), ..Self::default() }
    }

    pub fn add_thread(&mut self, name: String, cpu: usize) -> usize {
        self.cpus[cpu].threads.push(self.threads.len());
        self.cpus[cpu].has_news = true;
        self.threads.push(Thread { name, cpu, ..Thread::default() });
        self.threads.len() - 1
    }

    pub fn me(&mut self) -> &mut Thread {
        &mut self.threads[self.running.expect("a thread is running")]
    }

    /// Has the running thread compute for `length`. Says whether it can go straight on.
    #[inline]
    pub fn spend(&mut self, length: Nanos, is_spinning: bool) -> bool {
        let Some(me) = self.running else { return true };
        let length = match self.cpus[self.threads[me].cpu].is_outside {
            true => Nanos::ZERO,
            false if is_spinning => length,
            false => self.scale.of(length),
        };
        if self.now + length < self.horizon {
            self.now += length;
            return true;
        }
        self.settle();
        (self.threads[me].owed, self.threads[me].is_spinning) = (length, is_spinning);
        false
    }

    /// Has it sleep `until` a time, or until one of the `keys` is woken. It lends its priority to any
    /// `holder`.
    pub fn block(&mut self, until: Nanos, keys: Keys, holder: Option<usize>) {
        self.settle();
        (self.me().sleep, self.me().has_timed_out) = (Some(Sleep { until, keys, holder }), false);
        self.note_news(self.running.unwrap());
    }

    pub fn is_awaited(&self, key: usize) -> bool {
        self.threads
            .iter()
            .any(|thread| thread.sleep.is_some_and(|sleep| sleep.keys.contains(&key)))
    }

    /// Wakes the highest thread that waits for `key`, and returns it. Any others that wait for a lock
    /// now wait for that thread.
    pub fn wake(&mut self, key: usize) -> Option<usize> {
        let waits = |thread: &Thread| thread.sleep.is_some_and(|sleep| sleep.keys.contains(&key));
        let waiting = self.threads.iter().enumerate().filter(|(_, thread)| waits(thread));
        let (woken, _) = waiting.max_by_key(|(_, thread)| (thread.priority, -thread.turn))?;
        self.settle();
        self.make_ready(woken);
        for thread in self.threads.iter_mut().filter(|thread| waits(thread)) {
            thread.sleep.iter_mut().for_each(|sleep| sleep.holder = sleep.holder.and(Some(woken)));
        }
        Some(woken)
    }

    /// A thread that is raised goes behind those of its new priority, and one that is lowered before them.
    pub fn set_priority(&mut self, id: usize, priority: u8) {
        self.settle();
        self.turns += 1;
        let thread = &mut self.threads[id];
        match priority.cmp(&std::mem::replace(&mut thread.own_priority, priority)) {
            std::cmp::Ordering::Less => thread.turn = -self.turns,
            std::cmp::Ordering::Equal => {}
            std::cmp::Ordering::Greater => thread.turn = self.turns,
        }
        self.note_news(id);
    }

    /// The running thread goes behind the others of its priority.
    pub fn give_way(&mut self) {
        self.settle();
        self.turns += 1;
        self.me().turn = self.turns;
        self.note_news(self.running.unwrap());
    }

    pub fn cpu_time(&mut self, id: usize) -> Nanos {
        self.settle();
        self.threads[id].cpu_time
    }

    /// Has every CPU stand still for `length`. The guest of a hypervisor may take that for CPU time.
    pub fn stall(&mut self, length: Nanos, is_booked: bool) {
        self.settle();
        for cpu in self.cpus.iter_mut().filter(|cpu| !cpu.is_outside) {
            *if is_booked { &mut cpu.interrupted } else { &mut cpu.taken } += length;
        }
        self.horizon = self.now;
    }

    /// The most that real-time threads had of any window of the kernel's, on any CPU.
    pub fn busiest_window(&self) -> Nanos {
        let width = (KERNEL_WINDOW.0 / BIN.0) as usize;
        let of_cpu = |cpu: &Cpu| {
            let mut sum = Nanos::ZERO;
            let slide = |(bin, &time): (usize, &Nanos)| {
                sum = sum + time - bin.checked_sub(width).map_or(Nanos::ZERO, |old| cpu.busy[old]);
                sum
            };
            cpu.busy.iter().enumerate().map(slide).max()
        };
        self.cpus.iter().filter_map(of_cpu).max().unwrap_or_default()
    }

    /// Lets time pass until some thread's code can go on, and returns that thread. There is none once it
    /// is the `end`.
    pub fn schedule(&mut self, end: Nanos) -> Option<usize> {
        loop {
            self.settle();
            (self.running, self.horizon) = (None, end);
            for cpu in 0..self.cpus.len() {
                self.attend(cpu);
            }
            for cpu in &self.cpus {
                let bursts = cpu.bursts.iter().map(|burst| burst.next);
                self.horizon = bursts.fold(self.horizon.min(cpu.next_timer), Nanos::min);
                match cpu.current.map(|id| cpu.taken + cpu.interrupted + self.threads[id].owed) {
                    Some(Nanos::ZERO) if self.running.is_none() => self.running = cpu.current,
                    Some(left) => self.horizon = self.horizon.min(self.now + left),
                    None => {}
                }
            }
            if self.now >= end {
                self.running = None;
                return None;
            }
            if self.running.is_some() {
                return self.running;
            }
            self.now = self.horizon;
        }
    }

    /// Takes the bursts and timers that are due on a CPU, and chooses its thread.
    fn attend(&mut self, index: usize) {
        let (now, cpu) = (self.now, &mut self.cpus[index]);
        for burst in cpu.bursts.iter_mut().filter(|burst| burst.next <= now) {
            (burst.next, cpu.taken) = (burst.next + burst.period, cpu.taken + burst.length);
            cpu.current.iter().for_each(|&id| self.threads[id].lose_the_core());
        }
        if !cpu.has_news && now < cpu.next_timer {
            return;
        }
        self.inherit(index);
        self.expire(index, false);
        // An ordinary thread's timer expires in a thread of the lowest real-time priority.
        if self.highest(index).is_none_or(|id| self.threads[id].priority == 0) {
            self.expire(index, true);
        }
        let mut next = self.highest(index);
        let cpu = &mut self.cpus[index];
        let timers =
            cpu.threads.iter().filter_map(|&id| self.threads[id].sleep).map(|sleep| sleep.until);
        (cpu.has_news, cpu.next_timer) =
            (false, timers.filter(|&until| until > now).fold(Nanos::MAX, Nanos::min));
        if next.is_some_and(|id| self.threads[id].priority == 0) && !cpu.is_outside {
            let ready =
                || cpu.threads.iter().copied().filter(|&id| self.threads[id].sleep.is_none());
            let slice = now.0 / SLICE.0;
            next =
                ready().nth(slice as usize % (ready().count() + usize::from(cpu.has_busy_process)));
            cpu.next_timer = cpu.next_timer.min(SLICE * (slice + 1));
        }
        if cpu.current != next {
            std::mem::replace(&mut cpu.current, next)
                .iter()
                .for_each(|&id| self.threads[id].lose_the_core());
            if !cpu.is_outside {
                cpu.interrupted += if next.is_some() { self.scale.of(SWITCH) } else { Nanos::ZERO };
                let runs = |id: usize| {
                    format!("{} at {}", self.threads[id].name, self.threads[id].priority)
                };
                self.timeline.iter_mut().for_each(|all| {
                    all.push((now, format!("CPU {index}: {}", next.map_or("idle".into(), runs))))
                });
            }
        }
    }

    fn expire(&mut self, index: usize, is_ordinary: bool) {
        for place in 0..self.cpus[index].threads.len() {
            let id = self.cpus[index].threads[place];
            let thread = &mut self.threads[id];
            if thread.sleep.is_some_and(|sleep| sleep.until <= self.now)
                && (thread.own_priority == 0) == is_ordinary
            {
                thread.has_timed_out = true;
                self.make_ready(id);
                let cpu = &mut self.cpus[index];
                cpu.interrupted += if cpu.is_outside { Nanos::ZERO } else { self.scale.of(TIMER) };
            }
        }
    }

    /// Locks nest two deep at most.
    fn inherit(&mut self, index: usize) {
        let own = &self.cpus[index].threads;
        own.iter().for_each(|&id| self.threads[id].priority = self.threads[id].own_priority);
        for &id in own {
            let (priority, mut waiter) = (self.threads[id].own_priority, id);
            while let Some(holder) = self.threads[waiter].sleep.and_then(|sleep| sleep.holder) {
                self.threads[holder].priority = self.threads[holder].priority.max(priority);
                waiter = holder;
            }
        }
    }

    fn highest(&self, index: usize) -> Option<usize> {
        let cpu = &self.cpus[index];
        let ready = cpu.threads.iter().copied().filter(|&id| self.threads[id].sleep.is_none());
        // One that has inherited its priority has the place of the thread that lent it.
        ready.max_by_key(|&id| {
            let Thread { priority, own_priority, turn, .. } = self.threads[id];
            (priority, priority > own_priority, -turn)
        })
    }

    fn make_ready(&mut self, id: usize) {
        self.turns += 1;
        (self.threads[id].sleep, self.threads[id].turn) = (None, self.turns);
        self.note_news(id);
    }

    fn note_news(&mut self, id: usize) {
        self.cpus[self.threads[id].cpu].has_news = true;
        self.running.iter().for_each(|&me| self.cpus[self.threads[me].cpu].has_news = true);
        self.horizon = self.now;
    }

    /// Charges each CPU with the time that has passed.
    #[inline]
    fn settle(&mut self) {
        let (from, passed) = (self.settled, self.now - self.settled);
        self.settled = self.now;
        for cpu in self.cpus.iter_mut().filter(|cpu| !cpu.is_outside && !passed.is_zero()) {
            let taken = cpu.taken.min(passed);
            let interrupted = cpu.interrupted.min(passed - taken);
            (cpu.taken, cpu.interrupted) = (cpu.taken - taken, cpu.interrupted - interrupted);
            let mut busy = taken;
            if let Some(thread) = cpu.current.map(|id| &mut self.threads[id]) {
                thread.cpu_time += passed - taken;
                thread.owed -=
                    passed - taken - if thread.is_spinning { Nanos::ZERO } else { interrupted };
                busy = if thread.priority > 0 { passed } else { taken };
            }
            cpu.book(from, busy);
        }
    }
}

impl Thread {
    fn lose_the_core(&mut self) {
        self.has_switched = true;
        if self.is_spinning {
            self.owed = Nanos::ZERO;
        }
    }
}

impl Cpu {
    #[inline]
    fn book(&mut self, Nanos(mut at): Nanos, length: Nanos) {
        let end = at + length.0;
        self.busy.resize(self.busy.len().max((end / BIN.0) as usize + 1), Nanos::ZERO);
        while at < end {
            let part = end.min((at / BIN.0 + 1) * BIN.0) - at;
            self.busy[(at / BIN.0) as usize] += Nanos(part);
            at += part;
        }
    }
}
