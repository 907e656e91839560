//! What stands in for [the kernel's calls](linux) on a thread that runs a simulation. On any other they
//! are the real ones.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::ptr;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult, Yielder};
use nix::poll::{PollFd, PollTimeout};
use nix::time::ClockId;
use nix::unistd::Pid;
use rtsched_core::Nanos;

use super::costs;
use super::machine::{Keys, Machine, NO_KEY};
pub use super::process::{receive, send};
use crate::sys::linux_calls as linux;

/// Simulated threads have ids, and CPU clocks, from here on. No real one has.
const FIRST_ID: i32 = 1 << 24;
const STACK: usize = 256 << 10;

#[derive(Default)]
struct World {
    machine: Machine,
    /// By thread: its way out of its coroutine, and what it has still to be charged for its work under a
    /// lock.
    yielders: Vec<*const Yielder<(), ()>>,
    deferred: Vec<Nanos>,
    /// What is done under each lock for which that is not brief.
    lock_costs: HashMap<usize, Nanos>,
}

thread_local! {
    static IS_SIMULATED: Cell<bool> = const { Cell::new(false) };
    static WORLD: RefCell<World> = RefCell::default();
    static STACKS: RefCell<Vec<DefaultStack>> = RefCell::default();
}

/// A machine and its threads. The calling thread's calls are simulated for as long as it lives.
pub struct Simulation(Vec<Option<Coroutine<(), (), ()>>>);

impl Simulation {
    pub fn new(machine: Machine) -> Self {
        IS_SIMULATED.set(true);
        WORLD.set(World { machine, ..World::default() });
        Self(Vec::new())
    }

    /// Returns its id and its CPU clock. It must be given a life before the machine runs.
    pub fn add_thread(&mut self, name: &str, cpu: usize) -> (Pid, ClockId) {
        self.0.push(None);
        let id = WORLD.with_borrow_mut(|world| {
            world.yielders.push(ptr::null());
            world.deferred.push(Nanos::ZERO);
            FIRST_ID + world.machine.add_thread(name.into(), cpu) as i32
        });
        (Pid::from_raw(id), ClockId::from_raw(id))
    }

    pub fn assign(&mut self, thread: Pid, life: impl FnOnce() + 'static) {
        let index = index_of(thread.as_raw());
        let stack =
            STACKS.with_borrow_mut(Vec::pop).unwrap_or_else(|| DefaultStack::new(STACK).unwrap());
        self.0[index] = Some(Coroutine::with_stack(stack, move |yielder, ()| {
            WORLD.with_borrow_mut(|world| world.yielders[index] = yielder);
            life();
        }));
    }

    /// Says what is done under the lock with this `word`.
    pub fn set_lock_cost(&mut self, word: &AtomicU32, cost: Nanos) {
        WORLD.with_borrow_mut(|world| world.lock_costs.insert(key_of(word), cost));
    }

    /// Runs until the monotonic clock reads `end`. Says whether any thread is left.
    pub fn run_until(&mut self, end: Nanos) -> bool {
        while let Some(index) = machine(|it| it.schedule(end)) {
            if self.0[index].as_mut().unwrap().resume(()) == CoroutineResult::Return(()) {
                machine(|it| it.block(Nanos::MAX, [NO_KEY; 2], None));
                STACKS.with_borrow_mut(|stacks| {
                    stacks.extend(self.0[index].take().map(Coroutine::into_stack))
                });
            }
        }
        self.0.iter().any(Option::is_some)
    }
}

impl Drop for Simulation {
    /// Threads are left only after a failure, and may be in a step, which cannot be unwound.
    fn drop(&mut self) {
        self.0.drain(..).flatten().for_each(std::mem::forget);
        IS_SIMULATED.set(false);
    }
}

#[inline]
pub(super) fn machine<T>(action: impl FnOnce(&mut Machine) -> T) -> T {
    WORLD.with_borrow_mut(|world| action(&mut world.machine))
}

pub(super) fn is_simulated() -> bool {
    IS_SIMULATED.get()
}

fn index_of(id: i32) -> usize {
    (id - FIRST_ID) as usize
}

fn key_of(word: &AtomicU32) -> usize {
    word.as_ptr() as usize
}

fn suspend() {
    let yielder = WORLD.with_borrow(|world| world.yielders[world.machine.running.unwrap()]);
    // SAFETY: it is the running coroutine's own.
    unsafe { &*yielder }.suspend(());
}

/// Has the calling thread compute for `length`.
#[inline]
pub(super) fn spend(length: Nanos) {
    if !machine(|it| it.spend(length, false)) {
        suspend();
    }
}

/// Work under a lock is spread over it. Each call that it makes comes after so many `quarters` of what
/// is left.
#[inline]
fn spend_deferred(quarters: u64, more: Nanos) {
    let part = WORLD.with_borrow_mut(|World { machine, deferred, .. }| {
        machine.running.map_or(Nanos::ZERO, |me| {
            let part = deferred[me] * quarters / 4;
            deferred[me] -= part;
            part
        })
    });
    spend(part + more);
}

fn defer(length: Nanos) {
    WORLD.with_borrow_mut(|World { machine, deferred, .. }| {
        machine.running.into_iter().for_each(|me| deferred[me] += length)
    });
}

/// Says whether it timed out.
pub(super) fn block(until: Nanos, keys: Keys) -> bool {
    machine(|it| it.block(until, keys, None));
    suspend();
    machine(|it| it.me().has_timed_out)
}

pub(super) fn wake_key(key: usize) {
    machine(|it| it.wake(key));
    spend(Nanos::ZERO);
}

/// A decision is about to look ahead, with this part of the `whole` effort.
pub fn decide(effort: u64, whole: u64) {
    if is_simulated() {
        spend(costs::DECISION + costs::EFFORT * effort / whole.max(1));
    }
}

#[inline]
pub fn read_clock(clock: ClockId) -> Nanos {
    match clock {
        _ if !is_simulated() => linux::read_clock(clock),
        ClockId::CLOCK_MONOTONIC => {
            spend_deferred(2, costs::READ_CLOCK);
            machine(|it| it.now)
        }
        _ => {
            spend(costs::READ_CPU_CLOCK);
            machine(|it| it.cpu_time(index_of(clock.as_raw())))
        }
    }
}

pub fn own_clock() -> ClockId {
    if !is_simulated() {
        return linux::own_clock();
    }
    ClockId::from_raw(FIRST_ID + machine(|it| it.running.unwrap()) as i32)
}

pub fn has_steady_counter() -> bool {
    !is_simulated() && linux::has_steady_counter()
}

pub fn sleep_until(time: Nanos) {
    if !is_simulated() {
        return linux::sleep_until(time);
    }
    spend(costs::BLOCK);
    if machine(|it| it.now < time) {
        block(time, [NO_KEY; 2]);
    }
}

/// It ends early if the thread loses the core.
pub fn spin(left: Nanos) {
    if !is_simulated() {
        linux::spin(left);
    } else if !machine(|it| it.spend(left, true)) {
        suspend();
    }
}

pub fn wait(word: &AtomicU32, value: u32, limit: Option<Nanos>) -> bool {
    if !is_simulated() {
        return linux::wait(word, value, limit);
    }
    spend(costs::BLOCK);
    let until = limit.unwrap_or(Nanos::MAX);
    word.load(Relaxed) == value
        && (machine(|it| it.now >= until) || block(until, [key_of(word), NO_KEY]))
}

pub fn wake(word: &AtomicU32) {
    if !is_simulated() {
        return linux::wake(word);
    }
    spend_deferred(1, costs::WAKE);
    wake_key(key_of(word));
}

pub fn wait_shared(word: &AtomicU32, value: u32) {
    if !is_simulated() {
        return linux::wait_shared(word, value);
    }
    spend(costs::SHARED_WORD);
    wait(word, value, None);
}

pub fn wake_shared(word: &AtomicU32) {
    if !is_simulated() {
        return linux::wake_shared(word);
    }
    spend(costs::SHARED_WORD);
    wake(word);
}

pub fn yield_now() {
    if !is_simulated() {
        return linux::yield_now();
    }
    spend(costs::YIELD);
    machine(Machine::give_way);
    suspend();
}

pub fn lock(word: &AtomicU32) -> bool {
    if !is_simulated() {
        return linux::lock(word);
    }
    let Some(me) = machine(|it| it.running) else { return false };
    let is_taken = word.load(Relaxed) != 0;
    if is_taken {
        spend(costs::CONTENTION);
    }
    match word.load(Relaxed) {
        0 => word.store(FIRST_ID as u32 + me as u32, Relaxed),
        holder => {
            assert_ne!(index_of(holder as i32), me, "a thread has taken a lock twice");
            machine(|it| {
                it.block(Nanos::MAX, [key_of(word), NO_KEY], Some(index_of(holder as i32)))
            });
            suspend();
        }
    }
    defer(
        WORLD
            .with_borrow(|world| world.lock_costs.get(&key_of(word)).copied())
            .unwrap_or(costs::BRIEF_LOCK),
    );
    is_taken
}

pub fn unlock(word: &AtomicU32) {
    if !is_simulated() {
        return linux::unlock(word);
    }
    if machine(|it| it.running.is_none()) {
        return;
    }
    spend_deferred(4, Nanos::ZERO);
    if machine(|it| it.is_awaited(key_of(word))) {
        spend(costs::CONTENTION);
    }
    word.store(
        machine(|it| it.wake(key_of(word))).map_or(0, |next| FIRST_ID as u32 + next as u32),
        Relaxed,
    );
    spend(Nanos::ZERO);
}

pub fn set_priority(thread: Pid, priority: Option<u8>) -> nix::Result<()> {
    if !is_simulated() {
        return linux::set_priority(thread, priority);
    }
    spend_deferred(1, costs::SET_PRIORITY);
    machine(|it| it.set_priority(index_of(thread.as_raw()), priority.unwrap_or(0)));
    spend(Nanos::ZERO);
    Ok(())
}

pub fn page_faults() -> u64 {
    if !is_simulated() {
        return linux::page_faults();
    }
    spend(costs::READ_CPU_CLOCK);
    0
}

/// The descriptors are real, and only the waiting is simulated.
pub fn post(eventfd: BorrowedFd) {
    if !is_simulated() {
        return linux::post(eventfd);
    }
    spend_deferred(1, costs::POST);
    linux::post(eventfd);
    wake_key(eventfd.as_raw_fd() as usize);
}

pub fn poll(fds: &mut [PollFd], timeout: PollTimeout) -> nix::Result<i32> {
    if !is_simulated() {
        return linux::poll(fds, timeout);
    }
    let until =
        u64::try_from(timeout).map_or(Nanos::MAX, |ms| machine(|it| it.now) + Nanos::millis(ms));
    let keys =
        [0, 1].map(|index| fds.get(index).map_or(NO_KEY, |fd| fd.as_fd().as_raw_fd() as usize));
    loop {
        spend(costs::POLL);
        let ready = linux::poll(fds, PollTimeout::ZERO)?;
        if ready > 0 || machine(|it| it.now >= until) {
            return Ok(ready);
        }
        block(until, keys);
    }
}

/// The same as [`rtsched_host::Switches`].
pub struct Switches {
    real: Option<linux::Switches>,
    pub moment: Nanos,
}

impl Switches {
    pub fn of_this_thread() -> Self {
        let real = (!is_simulated()).then(linux::Switches::of_this_thread);
        Self { moment: real.as_ref().map_or(Nanos::MAX, |real| real.moment), real }
    }

    pub fn forget(&self) {
        self.real
            .as_ref()
            .map_or_else(|| machine(|it| it.me().has_switched = false), linux::Switches::forget);
    }

    pub fn note(&self) {
        self.real
            .as_ref()
            .map_or_else(|| machine(|it| it.me().has_switched = true), linux::Switches::note);
    }

    pub fn any(&self, length: Nanos) -> bool {
        self.real
            .as_ref()
            .map_or_else(|| machine(|it| it.me().has_switched), |real| real.any(length))
    }
}
