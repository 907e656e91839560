//! What a [guard](super::guard) waits for between turns, besides clients: its device, and steps on other
//! cores.

use std::os::fd::AsFd;

use nix::poll::{PollFd, PollFlags, PollTimeout};
use rtsched_core::{Instant, Nanos};
use rtsched_executive::gate::{Duty, Gate};

use super::relay::Inbox;
use crate::sys::calls::poll;
use crate::sys::{Clock, Foreign, Notifier};

/// How soon a device that is in trouble is looked at again, in milliseconds.
const RECHECK: u8 = 100;
/// The peer of a socket will write no more. `nix` has no name for that.
const HALF_CLOSED: PollFlags = PollFlags::from_bits_retain(libc::POLLRDHUP);

/// What is wrong with a device, as the log says it.
type Trouble = &'static str;
const HANG_UP: Trouble = "it hung up";
const ERROR: Trouble = "it reported an error";
const CLOSED: Trouble = "its descriptor was closed";

/// What a wait has shown of the device.
#[derive(Default)]
pub struct Readiness {
    is_triggered: bool,
    /// The trouble that the device now has or is over, if that is news.
    change: Option<Option<Trouble>>,
}

pub struct Listener<'a> {
    notifier: &'a Notifier,
    /// It is cleared before the next wait, and not on the way to the step.
    is_notified: bool,
    device: Option<Device>,
    inbox: Option<&'a mut Inbox>,
}

impl<'a> Listener<'a> {
    pub fn new(
        notifier: &'a Notifier,
        device: Option<Foreign>,
        inbox: Option<&'a mut Inbox>,
    ) -> Self {
        let device = device.map(|fd| Device {
            fd,
            trouble: None,
            has_yet_to_show_its_end: false,
            reported: None,
        });
        Self { notifier, is_notified: false, device, inbox }
    }

    /// Gives the `gate` whatever has come, and returns the guard's duty.
    pub fn tell(&mut self, gate: &mut Gate, news: Readiness, now: Instant) -> Duty {
        news.change.into_iter().for_each(|trouble| gate.report_device(trouble, now));
        while gate.is_vacant()
            && let Some(raised) = self.inbox.as_deref_mut().and_then(Inbox::pop)
        {
            gate.trigger(raised.source, raised.payload(), (raised.notified_at, now));
        }
        let duty = gate.duty(now, news.is_triggered);
        // Once the gate's lock is let go, a notification may be for an alarm that it has accepted.
        if duty == Duty::Listen && std::mem::take(&mut self.is_notified) {
            self.notifier.clear();
        }
        duty
    }

    pub fn wait(&mut self, clock: &Clock) -> Readiness {
        if self.inbox.as_ref().is_some_and(|inbox| !inbox.is_empty()) {
            return Readiness::default();
        }
        let own = PollFd::new(self.notifier.as_fd(), PollFlags::POLLIN);
        let (fd, pause) = match &self.device {
            Some(Device { fd, trouble, .. }) => {
                (Some(*fd), trouble.map(|(_, until)| clock.until(until)))
            }
            None => (None, None),
        };
        let of_device = fd.as_ref().map(|fd| PollFd::new(fd.as_fd(), fd.news | HALF_CLOSED));
        let (watched, timeout) = match pause {
            None => (1 + usize::from(fd.is_some()), PollTimeout::NONE),
            Some(Nanos::ZERO) => (2, PollTimeout::ZERO),
            Some(pause) => (1, PollTimeout::from(pause.0.div_ceil(1_000_000) as u8)),
        };
        let mut fds = [own.clone(), of_device.unwrap_or(own)];
        let has_looked = poll(&mut fds[..watched], timeout).is_ok() && watched == 2;
        self.is_notified = fds[0].any() == Some(true);
        let device = self.device.as_mut().filter(|_| has_looked);
        device.map(|device| device.judge(fds[1].revents(), clock)).unwrap_or_default()
    }
}

/// Trouble triggers the step once, which may have to act on it, or may clear it by reading. From then
/// on the device is only looked at now and then, until that has passed.
struct Device {
    fd: Foreign,
    /// Its trouble, and when to look again.
    trouble: Option<(Trouble, Instant)>,
    /// After a hang-up the step is owed a turn with nothing left to read, since only that shows it the end.
    has_yet_to_show_its_end: bool,
    /// The trouble that it is said to have, and which file it was then.
    reported: Option<(Trouble, Option<(u64, u64)>)>,
}

impl Device {
    /// `seen` is `None` if the socket is half closed.
    fn judge(&mut self, seen: Option<PollFlags>, clock: &Clock) -> Readiness {
        let has = |flag| seen.is_some_and(|seen| seen.contains(flag));
        let trouble = match seen {
            _ if has(PollFlags::POLLNVAL) => Some(CLOSED),
            _ if seen.is_none() || has(PollFlags::POLLHUP) => Some(HANG_UP),
            // A file in sysfs gives both when it has changed.
            _ => (has(PollFlags::POLLERR) && !has(PollFlags::POLLPRI)).then_some(ERROR),
        };
        let before = self.trouble.take().map(|(trouble, _)| trouble);
        // The end of a stream counts as readable too.
        let (is_over, is_new) = (trouble == Some(HANG_UP), trouble.is_some() && trouble != before);
        let has_data = if is_over { self.fd.has_bytes_left() } else { has(self.fd.news) };
        let is_owed = is_new || is_over && self.has_yet_to_show_its_end;
        self.has_yet_to_show_its_end = is_over && has_data;
        // The step gets one chance to clear it before the first pause, and all that came before a hang-up.
        let pause = if is_new || self.has_yet_to_show_its_end {
            Nanos::ZERO
        } else {
            Nanos::millis(RECHECK.into())
        };
        self.trouble = trouble.map(|trouble| (trouble, clock.now() + pause));
        Readiness { is_triggered: has_data || is_owed, change: self.report(trouble, has_data) }
    }

    /// A socket whose interface has gone reports one error, and is then silent. So only data or another
    /// file shows that an error is over.
    fn report(&mut self, trouble: Option<Trouble>, has_data: bool) -> Option<Option<Trouble>> {
        let is_unchanged = match (self.reported, trouble) {
            (Some((ERROR, file)), None) => !has_data && file == self.fd.identity(),
            (reported, _) => reported.map(|(trouble, _)| trouble) == trouble,
        };
        (!is_unchanged).then(|| {
            self.reported = trouble.map(|trouble| (trouble, self.fd.identity()));
            trouble
        })
    }
}
