//! Any number of tasks' steps and values, from one pass over the messages.
//!
//! The pass goes only as far as it must, and notes where it has passed the messages of each *lane*. So
//! memory grows with how far the lanes are apart, and not with the file or the size of its values.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use mcap::records::{Record, op};
use rtsched_core::signal::Type;

use super::records::Records;
use super::survey::CHUNK_HEAD;
use super::{Recording, Result, damaged};
use crate::topics::{self, ROLE, Topic};
use crate::{Step, value};

/// A message's channel, its sequence number and its two times.
const MESSAGE_HEAD: u64 = 22;
/// Enough of a step or a gap to hold its name.
const NAME_ROOM: u64 = 128;

/// What a recording has of a task's next steps.
pub enum Logged {
    /// With its serial.
    Step(u64, Step),
    /// So many are missing here.
    Gap(u64),
}

/// The lane of one task's steps.
#[derive(Clone, Copy)]
pub struct Steps(usize);

/// A lane of one source's values.
#[derive(Clone, Copy)]
pub struct Track {
    lane: usize,
    source: usize,
}

/// Where a message is, and what: the job of a value, or `None` for a gap.
struct Found(Option<u64>, Range<u64>);

/// One source whose values are wanted.
struct Tracked {
    layout: Type,
    lanes: Vec<usize>,
    /// The job of its last message.
    reached: u64,
}

/// All its lanes must be opened before any is read.
pub struct Reader<'a> {
    recording: &'a Recording,
    records: Records<'a>,
    alarms: Vec<&'a str>,
    channels: HashMap<u16, Topic>,
    lanes: Vec<VecDeque<Found>>,
    steps: HashMap<&'a [u8], usize>,
    tracked: HashMap<usize, Tracked>,
    message: Vec<u8>,
}

impl<'a> Reader<'a> {
    /// One that is at the start.
    pub fn new(recording: &'a Recording) -> Self {
        let records = Records::new(&recording.file, mcap::MAGIC.len() as u64..recording.length);
        let (channels, lanes, steps, tracked, message) = Default::default();
        let alarms = recording.manifest.alarms().collect();
        Self { recording, records, alarms, channels, lanes, steps, tracked, message }
    }

    /// Opens the one lane for the steps of the task that is this `source`.
    pub fn steps(&mut self, source: usize) -> Steps {
        let lane = self.add_lane();
        self.steps.insert(self.recording.manifest.sources[source].name.as_bytes(), lane);
        Steps(lane)
    }

    /// Opens a lane for the values of this `source`.
    pub fn track(&mut self, source: usize) -> Track {
        let (lane, of) = (self.add_lane(), &self.recording.manifest.sources[source]);
        let first = || Tracked { layout: of.layout(), lanes: Vec::new(), reached: 0 };
        self.tracked.entry(source).or_insert_with(first).lanes.push(lane);
        Track { lane, source }
    }

    fn add_lane(&mut self) -> usize {
        self.lanes.push(VecDeque::new());
        self.lanes.len() - 1
    }

    /// Takes what comes next in that lane.
    pub fn next_step(&mut self, Steps(lane): Steps) -> Result<Option<Logged>> {
        while self.lanes[lane].is_empty() && self.pass_one()? {}
        let Some(Found(kind, span)) = self.lanes[lane].pop_front() else { return Ok(None) };
        self.fetch(span)?;
        let logged = match kind {
            Some(_) => topics::read_step(&self.message, &self.alarms)
                .map(|(serial, step)| Logged::Step(serial, step)),
            None => topics::read_gap(&self.message).map(Logged::Gap),
        };
        logged.map(Some).ok_or_else(|| damaged("a step cannot be read"))
    }

    /// Goes on to the value of `job`, or else the next that there is, and returns that one's job.
    pub fn seek(&mut self, Track { lane, .. }: Track, job: u64) -> Result<Option<u64>> {
        loop {
            match self.lanes[lane].front().map(|found| found.0) {
                Some(found) if found >= Some(job) => return Ok(found),
                Some(_) => _ = self.lanes[lane].pop_front(),
                None if self.pass_one()? => {}
                None => return Ok(None),
            }
        }
    }

    /// Fills `value` with the one that [`seek`](Self::seek) found, if it found any. It has its source's size.
    pub fn read(&mut self, Track { lane, source }: Track, value: &mut [u8]) -> Result<()> {
        let Some(Found(_, span)) = self.lanes[lane].front() else { return Ok(()) };
        self.fetch(span.clone())?;
        let decoded = value::decode(&self.tracked[&source].layout, &self.message, value);
        decoded.ok_or_else(|| damaged("a value cannot be read"))
    }

    fn fetch(&mut self, span: Range<u64>) -> Result<()> {
        self.message.resize((span.end - span.start) as usize, 0);
        self.recording.file.read_exact_at(&mut self.message, span.start).map_err(damaged)
    }

    /// Passes one record, or enters a chunk. `false` at the end.
    fn pass_one(&mut self) -> Result<bool> {
        let Some((opcode, content)) = self.records.next().map_err(damaged)? else {
            return Ok(false);
        };
        match opcode {
            op::CHUNK => self.records.at = content.end.min(content.start + CHUNK_HEAD),
            op::CHANNEL => {
                let record =
                    mcap::parse_record(opcode, self.records.bytes(content).map_err(damaged)?);
                if let Record::Channel(found) = record.map_err(damaged)? {
                    let topic = found.metadata.get(ROLE).and_then(|role| Topic::with_role(role));
                    self.channels.extend(topic.map(|topic| (found.id, topic)));
                }
            }
            op::MESSAGE => {
                self.pass_message(content)?.ok_or_else(|| damaged("a message cannot be read"))?
            }
            _ => {}
        }
        Ok(true)
    }

    fn pass_message(&mut self, Range { start, end }: Range<u64>) -> Result<Option<()>> {
        let bytes = self
            .records
            .bytes(start..end.min(start + MESSAGE_HEAD + NAME_ROOM))
            .map_err(damaged)?;
        let Some(([c0, c1, s0, s1, s2, s3, ..], data)) =
            bytes.split_first_chunk::<{ MESSAGE_HEAD as usize }>()
        else {
            return Ok(None);
        };
        let (span, sequence) =
            (start + MESSAGE_HEAD..end, u32::from_le_bytes([*s0, *s1, *s2, *s3]));
        match self.channels.get(&u16::from_le_bytes([*c0, *c1])) {
            Some(&topic @ (Topic::Steps | Topic::Gaps)) => {
                let Some(name) = topics::read_name(data) else { return Ok(None) };
                if let Some(&lane) = self.steps.get(&name[..]) {
                    self.lanes[lane].push_back(Found((topic == Topic::Steps).then_some(0), span));
                }
            }
            Some(Topic::Signal(source)) => {
                if let Some(Tracked { lanes, reached, .. }) = self.tracked.get_mut(source) {
                    // A message has room for the lower half of the number, and they only go up.
                    *reached += u64::from(sequence.wrapping_sub(*reached as u32));
                    lanes.iter().for_each(|&lane| {
                        self.lanes[lane].push_back(Found(Some(*reached), span.clone()))
                    });
                }
            }
            _ => {}
        }
        Ok(Some(()))
    }
}
