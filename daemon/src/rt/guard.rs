//! The thread that opens a reserved alarm's [gate](rtsched_executive::gate).

use rtsched_core::Instant;
use rtsched_executive::gate::Duty;
use rtsched_executive::ids::{BodyId, HandlerId, ThreadId};

use super::linux::Runtime;
use super::listener::{Listener, Readiness};
use super::relay::Inbox;
use super::shared::Entrance;

pub fn guard(
    Runtime { shared, executive }: &Runtime,
    (thread, id): (ThreadId, HandlerId),
    inbox: Option<&mut Inbox>,
) {
    let (clock, Entrance { gate, device, notifier }) = (&shared.clock, &shared.entrances[id]);
    let quantum = shared.layout.plan.machine().quantum();
    let [own, handler] = [thread, shared.layout.thread_of(BodyId::Alarm(id))]
        .map(|thread| &shared.threads[thread].wakeup);
    let mut listener = notifier.as_ref().map(|notifier| Listener::new(notifier, *device, inbox));
    let mut news = Readiness::default();
    clock.sleep_until(Instant::START);
    while !shared.counters.has_closed() {
        let mut duty = Duty::Listen;
        shared.counters.timer.work(clock.now() - quantum, |_, was_due| {
            duty = gate.with(|gate| match &mut listener {
                Some(listener) => listener.tell(gate, std::mem::take(&mut news), clock.now()),
                None => gate.duty(clock.now(), false),
            });
            match duty {
                Duty::Begin(_) => handler.wake(),
                Duty::Check(due) => {
                    was_due.set(due);
                    executive.with_contention(|it, waited| it.check(thread, waited));
                }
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
