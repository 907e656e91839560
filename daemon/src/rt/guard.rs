//! A reserved alarm's two threads, on either side of its [gate](rtsched_executive::gate).

use rtsched_core::Instant;
use rtsched_executive::gate::Duty;
use rtsched_executive::ids::ReservedId;

use super::body::{Body, Payload, Stepper};
use super::linux::{Attach, Runtime};
use super::listener::{Listener, Readiness};
use super::relay::Inbox;
use super::shared::Reservation;

pub fn guard(Runtime { shared, executive }: &Runtime, id: ReservedId, inbox: Option<&mut Inbox>) {
    let (clock, Reservation { gate, device, notifier }) = (&shared.clock, &shared.reservations[id]);
    let (thread, quantum) = (shared.layout.guard_of(id), shared.layout.plan.machine().quantum());
    let [own, handler] =
        [thread, shared.layout.handler_of(id).1].map(|thread| &shared.threads[thread].wakeup);
    let mut listener = notifier.as_ref().map(|notifier| Listener::new(notifier, *device, inbox));
    let mut news = Readiness::default();
    clock.sleep_until(Instant::START);
    while !shared.counters.has_closed() {
        let mut duty = Duty::Listen;
        shared.counters.timer.work(clock.now() - quantum, |since| {
            duty = gate.with(|gate| match &mut listener {
                Some(listener) => listener.tell(gate, std::mem::take(&mut news), clock.now()),
                None => gate.duty(clock.now(), false),
            });
            match duty {
                Duty::Begin(_) => handler.wake(),
                Duty::Check(due) => executive.with_contention(|it, waited| {
                    it.check(thread, due, since + quantum - due, waited)
                }),
                Duty::Listen | Duty::Sleep(_) => {}
            }
            clock.now() + quantum
        });
        match (duty, &mut listener) {
            (Duty::Listen, Some(listener)) => news = listener.wait(clock),
            (Duty::Listen | Duty::Check(_), _) => own.wait(),
            (Duty::Begin(until) | Duty::Sleep(until), _) => own.wait_until(clock, until),
        }
    }
}

/// The thread that runs its steps.
pub fn handle(
    Runtime { shared, executive }: &Runtime,
    id: ReservedId,
    body: &mut Body,
    stepper: &mut Stepper,
) {
    let (thread, mut payload) = (shared.layout.handler_of(id).1, Payload::default());
    let needs_lock = shared.layout.is_best_effort() || shared.layout.code(body.id).is_command();
    while !shared.counters.has_closed() {
        shared.threads[thread].wakeup.wait();
        let alarm = shared.reservations[id].gate.with(|gate| gate.step(&mut payload.0));
        let Some(alarm) = alarm else { continue };
        if needs_lock {
            executive.with(|executive| {
                executive.catch_up();
                executive.attach(thread, body.process());
            });
        }
        let mut result = stepper.handle(body, &alarm, &payload);
        executive.with(|executive| {
            executive.detach(thread, &mut result);
            executive.end_turn(id, &result);
        });
    }
}
