//! Where signals meet the world outside: steps come out of their taps here, and go with the writes and the
//! events to clients and to a recording.

mod board;
mod finite;
pub mod requests;
pub mod subscription;
mod tape;

pub use board::Board;
use finite::FiniteWatch;
use rtsched_core::model::{Body as Code, Task};
use rtsched_core::{Instant, Nanos};
use rtsched_edges::tap::{Drain, Head, Noted, Tap};
use rtsched_protocol::{Event, RecordingStatus, SetpointStatus};
use rtsched_recording::{Content, Entry, Item, Kind, Manifest, Pace, Read, Sink, Source, Step};
use tape::Tape;
pub use tape::judge_recording;

use super::bodies::check_memory;
use super::config::Config;
use super::writes::Written;
use crate::error::Error;
use crate::rt::body::Body;
use crate::sys;

/// Hears of each entry, once the board has it.
pub type Listener<'a> = &'a mut dyn FnMut(&Board, &Entry);

/// Its sources are the setpoints, then the bodies that have a tap, and last the events.
pub struct Exchange {
    pub board: Board,
    written: Written,
    /// In the order of their bodies' places.
    drains: Vec<Tapped>,
    finite: FiniteWatch,
    tape: Option<Tape>,
    /// The first release, in nanoseconds since 1970.
    start_ns: u64,
}

struct Tapped {
    place: usize,
    source: usize,
    drain: Drain,
    /// The instant of the last step that came out.
    latest: Instant,
}

impl Exchange {
    /// Connects the `bodies`, which are in the order of their places. If they are to be `recorded`, all
    /// that have code get a tap, and otherwise only those that clients can read.
    pub fn new(
        config: &Config,
        bodies: &mut [Body],
        written: Written,
        is_recorded: bool,
    ) -> Result<Self, Error> {
        let (partition, mut board, mut taps) = (&config.partition, Board::new(config), Vec::new());
        let is_tapped = |task: &Task| {
            task.watched().is_some()
                || is_recorded && (task.body != Code::Burn || task.output.is_some())
        };
        for (place, (task, Body { ports, .. })) in partition.tasks.iter().zip(&*bodies).enumerate()
        {
            if is_tapped(task) || is_recorded {
                let inputs = task.sources().take(ports.inputs.len());
                let inputs = inputs.map(|source| config.name_of(source).into()).collect();
                let source = board.add_task(task, config.label(place), inputs, ports.channel.size);
                let ring = Tap::size(Some(task.period), ports.inputs.len(), ports.channel.size);
                taps.extend(is_tapped(task).then_some((place, source, ring)));
            }
        }
        for (place, alarm) in (partition.tasks.len()..).zip(&partition.alarms) {
            taps.push((
                place,
                board.add(&alarm.name, config.label(place), Kind::Alarm),
                Tap::size(None, 0, 0),
            ));
        }
        board.add("", None, Kind::Events);
        check_memory(taps.iter().map(|&(.., ring)| ring).sum())?;
        let connect = |(place, source, ring): (usize, _, _)| {
            let (tap, drain) = Tap::new(ring, bodies[place].ports.inputs.len());
            bodies[place].ports.tap = Some(tap);
            Tapped { place, source, drain, latest: Instant::START }
        };
        let (drains, finite) =
            (taps.into_iter().map(connect).collect(), FiniteWatch::new(&board.sources));
        Ok(Self { board, written, drains, finite, tape: None, start_ns: 0 })
    }

    /// Writes the head of a recording.
    pub fn record(&mut self, sink: Sink, pace: Pace) -> Result<(), Error> {
        let (sources, task_file) = (self.board.sources.clone(), Some(self.board.task_file.clone()));
        self.tape = Some(Tape::begin(sink, &Manifest { sources, task_file }, pace)?);
        Ok(())
    }

    /// Comes before the first step is drained, with the first release in nanoseconds since 1970.
    pub fn start(&mut self, Nanos(start_ns): Nanos) {
        self.start_ns = start_ns;
        if let Some(tape) = &mut self.tape {
            tape.add(Item::Start(start_ns));
            (0..self.written.refused.len())
                .for_each(|it| tape.add(Item::Entry(self.board.last_write(it))));
        }
    }

    /// For a recording that begins later, after the time of day has been set.
    pub fn redate(&mut self, Nanos(start_ns): Nanos) {
        self.start_ns = start_ns;
    }

    /// Takes in the writes that have been made and the steps that have ended, and counts those steps
    /// that found their ring full. With a `share`, it leaves a body's remaining steps once those have
    /// taken that long.
    pub fn drain(&mut self, share: Option<Nanos>, listener: Listener) {
        self.drain_writes(listener);
        let lost_since =
            (0..self.drains.len()).filter_map(|index| self.drain_tap(index, share, listener)).max();
        if let Some(at) = lost_since {
            self.board.overflows += 1;
            self.tape
                .iter_mut()
                .for_each(|tape| tape.add(Item::Counts(at, self.board.counts.clone())));
        }
    }

    /// The same for the writes and the one body at this `place`, for a caller who does so after each step.
    pub fn drain_body(&mut self, place: usize) {
        self.drain_writes(&mut |_, _| {});
        if let Ok(index) = self.drains.binary_search_by_key(&place, |it| it.place) {
            self.drain_tap(index, None, &mut |_, _| {});
        }
    }

    fn drain_writes(&mut self, listener: Listener) {
        for _ in 0..self.written.entries.len() {
            let Ok(entry) = self.written.entries.try_recv() else { break };
            self.pass_on(entry, listener);
        }
    }

    /// If any of its steps were lost, returns the instant of the last that was not.
    fn drain_tap(
        &mut self,
        index: usize,
        share: Option<Nanos>,
        listener: Listener,
    ) -> Option<Instant> {
        let (source, count) = (self.drains[index].source, self.drains[index].drain.count());
        let until = share.map(|share| sys::monotonic() + share);
        while self.board.counts[source] < count {
            let Some(noted) = self.drains[index].drain.pop() else {
                self.board.counts[source] = count;
                return Some(self.drains[index].latest);
            };
            let entry = entry(source, &self.board.sources[source], noted);
            self.finite.check(&entry, &self.board.sources[source].name);
            self.drains[index].latest = entry.at;
            self.pass_on(entry, listener);
            if until.is_some_and(|until| sys::monotonic() >= until) {
                break;
            }
        }
        None
    }

    fn pass_on(&mut self, entry: Entry, listener: Listener) {
        self.board.update(&entry);
        listener(&self.board, &entry);
        if let Some(tape) = &mut self.tape {
            tape.add(Item::Entry(entry));
        }
    }

    /// Sees to what is due now and then.
    pub fn tend(&mut self) {
        self.tape.iter_mut().for_each(Tape::tend);
    }

    pub fn is_recording(&self) -> bool {
        self.tape.is_some()
    }

    /// Whether a caller who can wait should, for the disk.
    pub fn is_behind(&mut self) -> bool {
        self.tape.as_mut().is_some_and(Tape::is_behind)
    }

    pub fn tell(&mut self, event: Event, listener: Listener) {
        let (source, at) = (self.board.events(), event.at_ns);
        let serial = self.board.counts[source];
        self.pass_on(Entry { source, serial, at, content: Content::Event(event) }, listener);
    }

    fn is_setpoint(&self, source: usize) -> bool {
        source < self.written.refused.len()
    }

    pub fn setpoints(&self, now: Instant) -> Vec<SetpointStatus> {
        let status = |source: usize| {
            let (mut status, write) = (SetpointStatus::default(), self.board.last_write(source));
            status.name.clone_from(&self.board.sources[source].name);
            (status.writes, status.written_ns) = (write.serial, write.at);
            (status.refused, status.stale) =
                (self.written.refused[source].get(), now >= self.board.expiry(source));
            status
        };
        (0..self.written.refused.len()).map(status).collect()
    }

    pub fn recording(&self) -> Option<RecordingStatus> {
        self.tape.as_ref().map(Tape::status)
    }

    /// Ends the recording `now`, and says how it stands. All must have been [drained](Self::drain).
    pub fn finish(&mut self, now: Instant) -> Option<RecordingStatus> {
        self.tape.take().map(|tape| tape.finish(Item::Counts(now, self.board.counts.clone())))
    }
}

fn entry(source: usize, of: &Source, Noted { serial, head, reads, data }: Noted) -> Entry {
    let Head { number: job, release, epoch: epoch_ns, life, code, effects } = head;
    let reads = reads.into_iter().map(|(job, stale)| Read { job, stale }).collect();
    let content = match of.kind {
        Kind::Alarm => Content::Alarm { id: job, payload: data },
        _ => Content::Step(Step { job, epoch_ns, life, code, reads, effects: Some(effects) }, data),
    };
    Entry { source, serial, at: release, content }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;
    use crate::cli::Options;
    use crate::service::writes::Setpoints;

    #[test]
    fn steps_that_found_their_ring_full_are_known_as_lost_with_no_later_step() {
        let config =
            Config::read(&Options::parse_from(["rtschedd", "--example", "paper"])).unwrap();
        let (mut board, written) = (Board::new(&config), Setpoints::connect(&config, &mut []).1);
        let (source, (mut tap, drain)) = (board.add("note", None, Kind::Alarm), Tap::new(1_000, 0));
        let (drains, finite) = (
            vec![Tapped { place: 0, source, drain, latest: Instant::START }],
            FiniteWatch::new(&board.sources),
        );
        let mut exchange = Exchange { board, written, drains, finite, tape: None, start_ns: 0 };
        let mut after = |steps, share| {
            (0..steps).for_each(|_| tap.note(Head::default(), &[], [0; 400][..].into()));
            exchange.drain(share, &mut |_, _| {});
            (exchange.board.counts[source], exchange.board.overflows)
        };
        assert_eq!([2, 10, 1].map(|steps| after(steps, None)), [(2, 0), (12, 1), (13, 1)]);
        // What is left for lack of time is not lost.
        assert_eq!([after(2, Some(Nanos::ZERO)), after(0, None)], [(14, 1), (15, 1)]);
    }
}
