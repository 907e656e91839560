//! Where signals meet the world outside: setpoints are written here, and steps come out of their taps
//! for clients and for a recording.

mod audit;
mod board;
pub mod requests;
pub mod subscription;
mod tape;

use audit::Audit;
use rtsched_core::model::{Body as Code, Task};
use rtsched_core::signal::{Change, Refusal, Setpoint};
use rtsched_core::{Instant, Nanos};
use rtsched_edges::setpoint::{Follower, Writer};
use rtsched_edges::tap::{Drain, Head, Noted, Tap};
use rtsched_protocol::{Event, Receipt, RecordingStatus, SetpointStatus};
use rtsched_recording::{Content, Entry, Item, Kind, Manifest, Pace, Read, Source, Step};
use tape::Tape;

use super::bodies::check_memory;
use super::config::Config;
use crate::error::Error;
use crate::rt::body::Body;
pub use board::Board;
pub use tape::Destination;

/// Hears of each entry, once the board has it.
pub type Listener<'a> = &'a mut dyn FnMut(&Board, &Entry);

/// Its sources are the setpoints, then the bodies that have a tap, and last the events.
pub struct Exchange {
    pub board: Board,
    setpoints: Vec<Steered>,
    drains: Vec<Tapped>,
    events: u64,
    audit: Audit,
    tape: Option<Tape>,
    /// The first release, in nanoseconds since 1970.
    start_ns: u64,
}

struct Steered {
    setpoint: Setpoint,
    writer: Writer,
    refused: u64,
}

struct Tapped {
    source: usize,
    drain: Drain,
    /// How many steps there had been at the last look, and the instant of the last that came out.
    seen: u64,
    latest: Instant,
}

impl Tapped {
    /// How many steps are sure to be whole in the ring, out of it, or lost. A step is counted before it
    /// is copied, so the newest may be none of those; and the count is not ordered with the ring, so it
    /// is that of the last look.
    fn look(&mut self) -> u64 {
        std::mem::replace(&mut self.seen, self.drain.count()).saturating_sub(1)
    }
}

impl Exchange {
    /// Connects the `bodies`, which are in the order of their places. If they are to be `recorded`, all
    /// that have code get a tap, and otherwise only those that clients can read.
    pub fn new(config: &Config, bodies: &mut [Body], is_recorded: bool) -> Result<Self, Error> {
        let (partition, cpu) = (&config.partition, |place| config.label(place));
        let (tasks, alarms) = bodies.split_at_mut(partition.tasks.len());
        let mut exchange = Self {
            board: Board::new(config),
            setpoints: steer(config, tasks),
            drains: Vec::new(),
            events: 0,
            audit: Audit::default(),
            tape: None,
            start_ns: 0,
        };
        let is_tapped = |task: &Task| {
            task.watched().is_some()
                || is_recorded && (task.body != Code::Burn || task.output.is_some())
        };
        let mut taps = Vec::new();
        for (place, (task, body)) in partition.tasks.iter().zip(tasks).enumerate() {
            let size = body.ports.channel.size;
            if is_tapped(task) || is_recorded {
                let inputs = task.sources().take(body.ports.inputs.len());
                let inputs = inputs.map(|source| config.name_of(source).into()).collect();
                let source = exchange.board.add_task(task, cpu(place), inputs, size);
                let ring = Tap::size(Some(task.period), body.ports.inputs.len(), size);
                taps.extend(is_tapped(task).then_some((source, ring, body)));
            }
        }
        for (place, (alarm, body)) in
            (partition.tasks.len()..).zip(partition.alarms.iter().zip(alarms))
        {
            let source = exchange.board.add(&alarm.name, cpu(place), Kind::Alarm);
            taps.push((source, Tap::size(None, 0, 0), body));
        }
        exchange.board.add("", None, Kind::Events);
        check_memory(taps.iter().map(|&(_, ring, _)| ring).sum())?;
        for (source, ring, body) in taps {
            let (tap, drain) = Tap::new(ring, body.ports.inputs.len());
            body.ports.tap = Some(tap);
            exchange.drains.push(Tapped { source, drain, seen: 0, latest: Instant::START });
        }
        Ok(exchange)
    }

    /// Writes the head of a recording.
    pub fn record(&mut self, destination: Destination, pace: Pace) -> Result<(), Error> {
        let (sources, task_file) = (self.board.sources.clone(), Some(self.board.task_file.clone()));
        self.tape = Some(Tape::begin(destination, &Manifest { sources, task_file }, pace)?);
        Ok(())
    }

    /// Comes before the first step is drained, with the first release in nanoseconds since 1970.
    pub fn start(&mut self, Nanos(start_ns): Nanos) {
        self.start_ns = start_ns;
        if let Some(tape) = &mut self.tape {
            tape.add(Item::Start(start_ns));
            (0..self.setpoints.len())
                .for_each(|it| tape.add(Item::Entry(self.board.last_write(it))));
        }
    }

    /// Takes in the steps that have ended, and marks those that found their ring full.
    pub fn drain(&mut self, listener: Listener) {
        let mut lost_since = None;
        for tapped in &mut self.drains {
            let (source, settled) = (tapped.source, tapped.look());
            for noted in tapped.drain.take() {
                let entry = entry(source, &self.board.sources[source], noted);
                tapped.latest = entry.at;
                pass_on(&mut self.board, &mut self.tape, entry, listener);
            }
            if settled > self.board.counts[source] {
                self.board.counts[source] = settled;
                lost_since = lost_since.max(Some(tapped.latest));
            }
        }
        if let Some(at) = lost_since {
            self.board.overflows += 1;
            self.tape
                .iter_mut()
                .for_each(|tape| tape.add(Item::Counts(at, self.board.counts.clone())));
        }
    }

    /// Sees to what is due now and then.
    pub fn tend(&mut self) {
        self.tape.iter_mut().for_each(Tape::tend);
        self.audit.tend();
    }

    pub fn is_recording(&self) -> bool {
        self.tape.is_some()
    }

    /// Whether a caller who can wait should, for the disk.
    pub fn is_behind(&mut self) -> bool {
        self.tape.as_mut().is_some_and(Tape::is_behind)
    }

    pub fn tell(&mut self, event: Event, listener: Listener) {
        let (source, serial) = (self.board.sources.len() - 1, self.events);
        let entry = Entry { source, serial, at: event.at_ns, content: Content::Event(event) };
        self.events += 1;
        pass_on(&mut self.board, &mut self.tape, entry, listener);
    }

    /// Writes the setpoint that is this `source`, for a user and a process, if that can take effect
    /// before `limit`. `soonest` gives an instant after every release so far.
    pub fn set(
        &mut self,
        source: usize,
        changes: &[Change],
        by: Option<(u32, i32)>,
        (limit, soonest): (Instant, impl Fn() -> Instant),
        listener: Listener,
    ) -> Result<Receipt, Refusal> {
        let Steered { setpoint, writer, refused } = &mut self.setpoints[source];
        let mut write = |present: &[u8], limit| {
            let value = setpoint.changed(present, changes)?;
            Ok((writer.write(&value, limit, &soonest).ok_or(Refusal::TooLate)?, value))
        };
        // Fields that it does not name keep their values only while those are fresh.
        let written = match write(self.board.value(source), limit.min(self.board.expiry(source))) {
            Err(Refusal::TooLate) => write(&setpoint.initial, limit),
            written => written,
        };
        let ((job, at_ns), value) = written.inspect_err(|refusal| {
            *refused += 1;
            by.iter().for_each(|&by| self.audit.refusal(by, refusal));
        })?;
        let receipt = Receipt { at_ns, job };
        by.iter().for_each(|&by| self.audit.write(by, &setpoint.name, changes, receipt.at_ns));
        let entry = Entry {
            source,
            serial: receipt.job,
            at: receipt.at_ns,
            content: Content::Write { by, value },
        };
        pass_on(&mut self.board, &mut self.tape, entry, listener);
        Ok(receipt)
    }

    /// How many entries each source has made, lost ones too.
    fn counts(&self) -> Vec<u64> {
        let mut counts = self.board.counts.clone();
        self.drains.iter().for_each(|tapped| counts[tapped.source] = tapped.drain.count());
        counts
    }

    pub fn setpoints(&self, now: Instant) -> Vec<SetpointStatus> {
        let status = |(source, steered): (usize, &Steered)| {
            let (mut status, write) = (SetpointStatus::default(), self.board.last_write(source));
            status.name.clone_from(&steered.setpoint.name);
            (status.writes, status.refused, status.written_ns) =
                (write.serial, steered.refused, write.at);
            status.stale = now >= self.board.expiry(source);
            status
        };
        self.setpoints.iter().enumerate().map(status).collect()
    }

    pub fn recording(&self) -> Option<RecordingStatus> {
        self.tape.as_ref().map(Tape::status)
    }

    /// Ends the recording `now`, and says how it stands. No more steps may end.
    pub fn finish(&mut self, now: Instant) -> Option<RecordingStatus> {
        self.drain(&mut |_, _| {});
        let counts = Item::Counts(now, self.counts());
        self.tape.take().map(|tape| tape.finish(counts))
    }
}

/// Gives each setpoint its writer, and each of the `tasks` that read it a follower.
fn steer(config: &Config, tasks: &mut [Body]) -> Vec<Steered> {
    let mut readers = vec![Vec::new(); config.set.setpoints.len()];
    for (index, task) in
        config.partition.tasks.iter().enumerate().filter(|(_, it)| it.body != Code::Burn)
    {
        task.setpoints.iter().for_each(|it| readers[it.index].push((task.period, index, it.place)));
    }
    let steer = |(setpoint, readers): (&Setpoint, Vec<(Nanos, usize, usize)>)| {
        let writer = Writer::new(setpoint, readers.iter().map(|&(period, ..)| period).collect());
        for (_, task, place) in readers {
            tasks[task].ports.follow(place, Follower::new(writer.writes()), &setpoint.initial);
        }
        Steered { setpoint: setpoint.clone(), writer, refused: 0 }
    };
    config.set.setpoints.iter().zip(readers).map(steer).collect()
}

fn entry(source: usize, of: &Source, Noted { serial, head, reads, data }: Noted) -> Entry {
    let Head { number, release, epoch, life, code } = head;
    let reads = reads.into_iter().map(|(job, stale)| Read { job, stale }).collect();
    let content = match of.kind {
        Kind::Alarm => Content::Alarm { id: number, payload: data },
        _ => Content::Step(Step { job: number, epoch_ns: epoch, life, code, reads }, data),
    };
    Entry { source, serial, at: release, content }
}

fn pass_on(board: &mut Board, tape: &mut Option<Tape>, entry: Entry, listener: Listener) {
    board.update(&entry);
    listener(board, &entry);
    if let Some(tape) = tape {
        tape.add(Item::Entry(entry));
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;
    use crate::cli::Options;

    #[test]
    fn steps_that_found_their_ring_full_are_known_as_lost_with_no_later_step() {
        let config =
            Config::read(&Options::parse_from(["rtschedd", "--example", "paper"])).unwrap();
        let mut board = Board::new(&config);
        let (source, (mut tap, drain)) = (board.add("note", None, Kind::Alarm), Tap::new(1_000, 0));
        let mut exchange = Exchange {
            board,
            setpoints: Vec::new(),
            drains: vec![Tapped { source, drain, seen: 0, latest: Instant::START }],
            events: 0,
            audit: Audit::default(),
            tape: None,
            start_ns: 0,
        };
        let mut after = |steps| {
            (0..steps).for_each(|_| tap.note(Head::default(), &[], &[0; 400]));
            (0..3).for_each(|_| exchange.drain(&mut |_, _| {}));
            (exchange.board.counts[source], exchange.board.overflows)
        };
        assert_eq!([after(2), after(10), after(1)], [(2, 0), (11, 1), (13, 1)]);
    }
}
