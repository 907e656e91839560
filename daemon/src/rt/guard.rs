//! A reserved alarm's two threads, on either side of its [gate](rtsched_executive::gate).

use rtsched_core::Instant;
use rtsched_executive::gate::Duty;
use rtsched_executive::ids::ReservedId;

use super::body::{Body, Payload, Stepper};
use super::linux::{Attach, Runtime};
use super::listener::{Listener, News};
use super::relay::Inbox;
use super::shared::Reservation;

/// It never returns.
pub fn guard(Runtime { shared, executive }: Runtime, id: ReservedId, inbox: Option<Inbox>) {
    let (clock, Reservation { gate, device, notifier }) = (&shared.clock, &shared.reservations[id]);
    let [own, handler] = [shared.layout.guard_of(id), shared.layout.handler_of(id).1]
        .map(|thread| &shared.threads[thread].wakeup);
    let mut listener = notifier.map(|notifier| Listener::new(notifier, *device, inbox));
    let (mut look, mut news) = (Instant::NEVER, News::default());
    clock.sleep_until(Instant::START);
    loop {
        let (duty, now) = gate.with(|gate| {
            let now = clock.now();
            let duty = match &mut listener {
                Some(listener) => listener.tell(gate, std::mem::take(&mut news), now),
                None => gate.duty(now, false),
            };
            (duty, now)
        });
        match (duty, &mut listener) {
            (Duty::Listen, Some(listener)) => news = listener.wait(clock),
            (Duty::Listen | Duty::Rest, _) => own.wait(),
            (Duty::Await(turn), _) => clock.sleep_until(turn),
            (Duty::Begin(at), _) => {
                look = at;
                handler.wake();
                own.wait_until(clock, look);
            }
            (Duty::Watch, _) => {
                if now >= look {
                    look = executive.with(|executive| executive.inspect_turn(id, look));
                }
                own.wait_until(clock, look);
            }
        }
    }
}

/// The thread that runs its steps. It never returns either.
pub fn handle(runtime: Runtime, id: ReservedId, mut body: Body, mut stepper: Stepper) {
    let Runtime { shared, executive } = runtime;
    let (thread, mut payload) = (shared.layout.handler_of(id).1, Payload::default());
    let needs_lock = shared.best_effort || shared.layout.code(body.id).is_command();
    loop {
        shared.threads[thread].wakeup.wait();
        let alarm = shared.reservations[id].gate.with(|gate| gate.step(&mut payload.0));
        let Some(alarm) = alarm else { continue };
        if needs_lock {
            executive.with(|executive| {
                executive.begin_turn();
                executive.attach(thread, body.process());
            });
        }
        let mut result = stepper.handle(&mut body, &alarm, &payload);
        executive.with(|executive| {
            executive.detach(thread, &mut result);
            executive.end_turn(id, &result);
        });
    }
}
