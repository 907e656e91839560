//! Telling a client that floods from one that asks now and then.
//!
//! A connection earns its share only while it waits for no verdict, so one that always has the next
//! request ready is over it however slowly it is served. What is within a connection's share is held
//! to its process's too, so that more connections, or new ones, earn nothing.

use rtsched_core::{Instant, Nanos};
use rtsched_protocol::MAX_CONNECTIONS;

/// A client is within its share while it leaves this long between a verdict and its next alarm.
const INTERVAL: Nanos = Nanos::millis(10);
/// How many alarms a connection and a process may submit at once.
const CONNECTION_BURST: u64 = 2;
const PROCESS_BURST: u64 = 3;
/// The most that are held against either.
const MEMORY: u64 = 10;

/// A token bucket.
#[derive(Clone, Copy, Debug, Default)]
struct Quota {
    debt: Nanos,
    /// When it began to earn.
    since: Instant,
}

impl Quota {
    /// Returns how far that takes it over a `burst`.
    fn spend(&mut self, burst: u64, now: Instant) -> Nanos {
        let debt = self.debt - (now - self.since) + INTERVAL;
        *self = Self { debt: debt.min(INTERVAL * MEMORY), since: now };
        self.debt - INTERVAL * burst
    }
}

pub struct Shares {
    /// By token, with the place of the process that its last alarm was held against.
    connections: Vec<(Quota, Option<usize>)>,
    /// Those that submitted last, by id.
    processes: Vec<(i32, Quota)>,
}

impl Shares {
    const PROCESSES: usize = 32;

    pub fn new() -> Self {
        let connections = vec![Default::default(); MAX_CONNECTIONS];
        Self { connections, processes: vec![Default::default(); Self::PROCESSES] }
    }

    /// Starts afresh for a new connection.
    pub fn open(&mut self, token: usize) {
        self.connections[token] = Default::default();
    }

    /// Books an alarm that is submitted `now`, and returns how far its client is over its share.
    pub fn spend(&mut self, token: usize, pid: i32, now: Instant) -> Nanos {
        let excess = self.connections[token].0.spend(CONNECTION_BURST, now);
        let process = excess.is_zero().then(|| self.place_of(pid));
        self.connections[token].1 = process;
        process.map_or(excess, |place| self.processes[place].1.spend(PROCESS_BURST, now))
    }

    /// Books that alarm's verdict.
    pub fn resume(&mut self, token: usize, now: Instant) {
        let (share, process) = &mut self.connections[token];
        share.since = now;
        process.iter().for_each(|&place| self.processes[place].1.since = now);
    }

    /// A process that is not known takes the place of the one that has been quiet longest.
    fn place_of(&mut self, pid: i32) -> usize {
        self.processes.iter().position(|&(known, _)| known == pid).unwrap_or_else(|| {
            let place = (0..Self::PROCESSES).min_by_key(|&place| self.processes[place].1.since);
            let place = place.unwrap_or_default();
            self.processes[place] = (pid, Quota::default());
            place
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Clone, Copy)]
    struct Client {
        pid: i32,
        /// How long a verdict takes, and how long it then pauses.
        wait: Nanos,
        pause: Nanos,
        reconnects: bool,
    }

    const POLITE: Client = Client { pid: 7, wait: Nanos::ZERO, pause: INTERVAL, reconnects: false };
    const FLOOD: Client = Client { pause: Nanos::ZERO, ..POLITE };

    /// How many of twenty alarms are within the share.
    fn within(shares: &mut Shares, token: usize, client: Client) -> usize {
        let mut now = Instant::START;
        let is_within = |_: &usize| {
            let excess = shares.spend(token, client.pid, now);
            shares.resume(token, now + client.wait);
            client.reconnects.then(|| shares.open(token));
            now = now + client.wait + client.pause;
            excess.is_zero()
        };
        (0..20).filter(is_within).count()
    }

    #[test]
    fn a_flood_has_only_its_burst_however_slowly_it_is_served_and_however_often_it_connects() {
        for wait in [Nanos::ZERO, Nanos::secs(1)] {
            assert_eq!(within(&mut Shares::new(), 0, Client { wait, ..FLOOD }), 2);
            assert_eq!(
                within(&mut Shares::new(), 0, Client { wait, reconnects: true, ..FLOOD }),
                3
            );
        }
    }

    #[test]
    fn a_flood_costs_neither_another_process_nor_another_connection_its_share() {
        for (reconnects, pid) in [(true, 8), (false, 8), (false, 7)] {
            let mut shares = Shares::new();
            within(&mut shares, 0, Client { reconnects, ..FLOOD });
            assert_eq!(within(&mut shares, 1, Client { pid, ..POLITE }), 20);
        }
    }
}
