//! A reserved alarm's two threads, and the way to its [gate](crate::executive::gate).

use std::os::fd::AsFd;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use rtsched_core::{Instant, Nanos};
use rtsched_protocol::Verdict;

use super::body::{Body, Payload, Stepper};
use super::linux::Runtime;
use super::shared::Shared;
use crate::executive::Submission;
use crate::executive::gate::{Duty, Gate};
use crate::executive::ids::ReservedId;
use crate::executive::record::Trouble;
use crate::sys::{Foreign, Notifier, PiMutex};

/// How soon a device that is in trouble is looked at again, in milliseconds.
const RECHECK: u8 = 100;
/// The peer of a socket will write no more. `nix` has no name for that.
const HALF_CLOSED: PollFlags = PollFlags::from_bits_retain(libc::POLLRDHUP);

pub struct Reservation {
    pub gate: PiMutex<Gate>,
    /// The descriptor that its library named, and what wakes a guard that waits for that.
    pub device: Option<(Foreign, Notifier)>,
}

impl Shared {
    /// Submits reserved alarm `id`, which was sent no earlier than `since`, or else is now.
    pub fn reserve(
        &self,
        id: ReservedId,
        submission: &Submission,
        since: Option<Instant>,
    ) -> Option<Verdict> {
        let Reservation { gate, device } = &self.reservations[id];
        let wake_guard = || {
            match device {
                Some((_, notifier)) => notifier.notify(),
                None => self.threads[self.layout.guard_of(id)].wakeup.wake(),
            }
            self.clock.now()
        };
        gate.with(|gate| {
            let now = self.clock.now();
            gate.submit(submission, (since.unwrap_or(now), now), wake_guard)
        })
    }
}

/// It never returns.
pub fn guard(Runtime { shared, executive }: Runtime, id: ReservedId) {
    let (clock, Reservation { gate, device }) = (&shared.clock, &shared.reservations[id]);
    let [own, handler] = [shared.layout.guard_of(id), shared.layout.handler_of(id).1]
        .map(|thread| &shared.threads[thread].wakeup);
    let mut device = device.as_ref().map(|(fd, notifier)| Device::new(*fd, notifier));
    let (mut look, mut news) = (Instant::NEVER, News::default());
    clock.sleep_until(Instant::START);
    loop {
        let (duty, now) = gate.with(|gate| {
            let (now, News { is_triggered, change }) = (clock.now(), std::mem::take(&mut news));
            change.into_iter().for_each(|trouble| gate.report_device(trouble, now));
            (gate.duty(now, is_triggered), now)
        });
        match (duty, &mut device) {
            (Duty::Listen, Some(device)) => news = device.wait(shared),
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

#[derive(Default)]
struct News {
    is_triggered: bool,
    /// The trouble that the device now has or is over, if that is news.
    change: Option<Option<Trouble>>,
}

struct Device<'a> {
    fd: Foreign,
    notifier: &'a Notifier,
    /// It is cleared before the next wait, and not on the way to the step.
    is_notified: bool,
    /// Its trouble, and when to look again.
    trouble: Option<(Trouble, Instant)>,
}

impl<'a> Device<'a> {
    fn new(fd: Foreign, notifier: &'a Notifier) -> Self {
        Self { fd, notifier, is_notified: false, trouble: None }
    }

    /// Trouble triggers the step once, which may have to act on it, or may clear it by reading. From then
    /// on the device is only looked at now and then, until that has passed.
    fn wait(&mut self, shared: &Shared) -> News {
        if std::mem::take(&mut self.is_notified) {
            self.notifier.clear();
        }
        let mut fds = [
            PollFd::new(self.notifier.as_fd(), PollFlags::POLLIN),
            PollFd::new(self.fd.as_fd(), PollFlags::POLLIN | HALF_CLOSED),
        ];
        let pause = self.trouble.map(|(_, until)| shared.clock.until(until));
        let (watched, timeout) = match pause {
            None => (2, PollTimeout::NONE),
            Some(Nanos::ZERO) => (2, PollTimeout::ZERO),
            Some(pause) => (1, PollTimeout::from(pause.0.div_ceil(1_000_000) as u8)),
        };
        let has_looked = poll(&mut fds[..watched], timeout).is_ok() && watched == 2;
        self.is_notified = fds[0].any() == Some(true);
        if has_looked { self.judge(fds[1].revents(), shared) } else { News::default() }
    }

    /// `seen` is `None` if the socket is half closed.
    fn judge(&mut self, seen: Option<PollFlags>, shared: &Shared) -> News {
        let has = |flag| seen.is_some_and(|seen| seen.contains(flag));
        let trouble = match seen {
            _ if has(PollFlags::POLLNVAL) => Some(Trouble::Closed),
            _ if seen.is_none() || has(PollFlags::POLLHUP) => Some(Trouble::HangUp),
            _ => has(PollFlags::POLLERR).then_some(Trouble::Error),
        };
        let before = self.trouble.take().map(|(trouble, _)| trouble);
        // The end of a stream counts as readable too.
        let is_over = trouble == Some(Trouble::HangUp);
        let has_data = if is_over { self.fd.has_bytes_left() } else { has(PollFlags::POLLIN) };
        // The step gets one chance to clear it before the first pause, and all that came before a hang-up.
        let pause =
            Nanos::millis(RECHECK.into()) * u64::from(trouble == before && !(is_over && has_data));
        self.trouble = trouble.map(|trouble| (trouble, shared.clock.now() + pause));
        News {
            is_triggered: has_data || trouble.is_some() && trouble != before,
            change: (trouble != before).then_some(trouble),
        }
    }
}
