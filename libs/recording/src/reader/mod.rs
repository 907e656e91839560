//! Reading a recording back. Each reader goes through the file by itself and only forward, so none
//! needs more memory for a longer one.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use mcap::McapError;
use mcap::records::{Record, op};
use mcap::sans_io::{LinearReadEvent, LinearReader, LinearReaderOptions};
use rtsched_core::Diagnostic;
use rtsched_core::signal::{MAX_SIZE, Type};

use crate::container::METADATA;
use crate::topics::{self, ROLE, Topic};
use crate::{FORMAT, Manifest, Source, Step, TaskFile, value};

const LONGEST_RECORD: usize = 64 << 20;
const BUFFER: u64 = 64 << 10;
const FOOTER: u64 = 28;
const MADE_BY_US: &str = "name a file that `rtschedd --record` made";

type Result<T> = std::result::Result<T, Diagnostic>;

/// A recording that is open for reading.
pub struct Recording {
    file: File,
    /// As it was opened. It may still be growing.
    length: u64,
    /// Its sources and its task file.
    pub manifest: Manifest,
    /// Whether it was brought to its end, and not cut off.
    pub is_complete: bool,
}

fn damaged(cause: impl std::fmt::Display) -> Diagnostic {
    Diagnostic::new(format!("the recording is damaged: {cause}"))
        .help("fetch it again from where it was made")
}

impl Recording {
    /// Opens it, and checks its checksums.
    pub fn open(path: &Path) -> Result<Self> {
        // Opening a pipe would wait for a writer, and it could be read only once.
        if path.metadata().is_ok_and(|found| !found.is_file()) {
            return Err(Diagnostic::new("it is not a regular file").help(MADE_BY_US));
        }
        let unreadable =
            |error| Diagnostic::new(format!("cannot read it: {error}")).help("check the path");
        let file = File::open(path).map_err(unreadable)?;
        let (length, mut footer) =
            (file.metadata().map_err(unreadable)?.len(), [0; FOOTER as usize]);
        let is_complete = file.read_exact_at(&mut footer, length.saturating_sub(FOOTER)).is_ok()
            && footer.ends_with(mcap::MAGIC)
            && footer[..8] != [0; 8];
        let mut recording = Self { file, length, manifest: Manifest::default(), is_complete };
        recording.manifest = recording.read_manifest()?;
        recording.verify()?;
        recording.manifest.task_file = recording.read_task_file();
        Ok(recording)
    }

    /// A copy that another tool has made may lack it.
    fn read_task_file(&self) -> Option<TaskFile> {
        let found = Cursor::new(self, []).find(|record| match record {
            Record::Attachment { header, data, .. } => {
                Some(TaskFile { name: header.name, bytes: data.into() })
            }
            _ => None,
        });
        found.ok().flatten()
    }

    fn read_manifest(&self) -> Result<Manifest> {
        let found = Cursor::new(self, []).find(|record| match record {
            Record::Metadata(found) if found.name == METADATA => Some(found.metadata),
            _ => None,
        });
        let foreign = || Diagnostic::new("it is not one of rtsched's recordings").help(MADE_BY_US);
        let found = found?.ok_or_else(foreign)?;
        let format =
            found.get("format").and_then(|text| text.parse::<u32>().ok()).ok_or_else(foreign)?;
        if format != FORMAT {
            let cause = format!("its format is version {format}, and this release reads {FORMAT}");
            return Err(Diagnostic::new(cause).help("use a later release"));
        }
        let manifest: Manifest =
            serde_json::from_str(found.get("manifest").ok_or_else(foreign)?).map_err(damaged)?;
        let is_sound =
            |source: &Source| source.size <= MAX_SIZE && source.layout().size() == source.size;
        match manifest.sources.iter().all(is_sound) {
            true => Ok(manifest),
            false => Err(damaged("a size does not agree with its type")),
        }
    }

    /// Checks that all is as it was written. One that was cut off ends before its first flaw.
    fn verify(&mut self) -> Result<()> {
        let options = LinearReaderOptions::default().with_record_length_limit(LONGEST_RECORD);
        let options = options.with_emit_chunks(true).with_validate_data_section_crc(true);
        let mut reader = LinearReader::new_with_options(options);
        let (mut position, mut sound) = (0, mcap::MAGIC.len() as u64);
        let flaw = loop {
            match reader.next_event() {
                Some(Ok(LinearReadEvent::ReadRequest(_))) => {
                    self.feed(&mut reader, &mut position)?
                }
                Some(Ok(LinearReadEvent::Record { opcode: op::DATA_END, data: [_, _, _, _] })) => {
                    return Ok(());
                }
                Some(Err(McapError::BadDataCrc { .. })) => {
                    break format!("what comes before byte {sound} is not as it was written");
                }
                Some(Ok(LinearReadEvent::Record { opcode, data })) if is_sound(opcode, data) => {
                    sound += 9 + data.len() as u64;
                }
                _ => break format!("what follows byte {sound} is not as it was written"),
            }
        };
        self.length = sound;
        if self.is_complete { Err(damaged(flaw)) } else { Ok(()) }
    }

    fn feed(&self, reader: &mut LinearReader, position: &mut u64) -> Result<()> {
        let room = reader.insert((self.length - *position).min(BUFFER) as usize);
        let count = self.file.read_at(room, *position).map_err(damaged)?;
        reader.notify_read(count);
        *position += count as u64;
        Ok(())
    }

    /// The steps of one task, and the gaps in them.
    pub fn steps(&self, source: usize) -> Steps<'_> {
        let cursor = Cursor::new(self, [Topic::Steps, Topic::Gaps]);
        Steps { cursor, name: &self.manifest.sources[source].name }
    }

    /// The values of one source.
    pub fn track(&self, source: usize) -> Track<'_> {
        let (cursor, layout) =
            (Cursor::new(self, [Topic::Signal(source)]), self.manifest.sources[source].layout());
        Track { cursor, layout, reached: 0, job: None, value: Vec::new() }
    }
}

/// A place in the file, and the ids that the channels of `N` topics have there.
struct Cursor<'a, const N: usize> {
    recording: &'a Recording,
    reader: Option<LinearReader>,
    position: u64,
    channels: [(String, Option<u16>); N],
}

impl<'a, const N: usize> Cursor<'a, N> {
    fn new(recording: &'a Recording, topics: [Topic; N]) -> Self {
        let options = LinearReaderOptions::default().with_record_length_limit(LONGEST_RECORD);
        // With no topics there is nothing to find in a chunk.
        let reader = Some(LinearReader::new_with_options(options.with_emit_chunks(N == 0)));
        Self { recording, reader, position: 0, channels: topics.map(|topic| (topic.role(), None)) }
    }

    /// The next thing that `pick` finds in a record. It sees only the messages of its own topics, each
    /// with that topic's place as its channel.
    fn find<T>(&mut self, mut pick: impl FnMut(Record) -> Option<T>) -> Result<Option<T>> {
        while let Some(reader) = &mut self.reader {
            match reader.next_event() {
                Some(Ok(LinearReadEvent::ReadRequest(_))) => {
                    self.recording.feed(reader, &mut self.position)?
                }
                None
                | Some(
                    Err(McapError::UnexpectedEof)
                    | Ok(LinearReadEvent::Record { opcode: op::DATA_END, .. }),
                ) => {
                    self.reader = None;
                }
                Some(Ok(LinearReadEvent::Record { opcode, data })) => {
                    if let found @ Some(_) =
                        relevant(&mut self.channels, opcode, data)?.and_then(&mut pick)
                    {
                        return Ok(found);
                    }
                }
                Some(Err(McapError::BadMagic)) => {
                    return Err(Diagnostic::new("it is not MCAP").help(MADE_BY_US));
                }
                Some(Err(McapError::UnsupportedCompression(_))) => {
                    let help = "use it as it was recorded, or have `mcap decompress` make a copy";
                    return Err(Diagnostic::new("it has been compressed").help(help));
                }
                Some(Err(error)) => return Err(damaged(error)),
            }
        }
        Ok(None)
    }
}

/// No record has the opcode 0, which is what a power cut can leave.
fn is_sound(opcode: u8, data: &[u8]) -> bool {
    match (opcode == op::CHUNK).then(|| mcap::parse_record(opcode, data)) {
        Some(Ok(Record::Chunk { header, .. })) if !header.compression.is_empty() => true,
        Some(Ok(Record::Chunk { header, data })) => {
            [0, crc32fast::hash(&data)].contains(&header.uncompressed_crc)
                && is_whole_records(&data)
        }
        Some(_) => false,
        None => ![0, op::DATA_END].contains(&opcode),
    }
}

/// The `mcap` crate would read on past the end of a chunk that is not.
fn is_whole_records(mut chunk: &[u8]) -> bool {
    while let Some(([_opcode, length @ ..], rest)) = chunk.split_first_chunk::<9>() {
        let length = usize::try_from(u64::from_le_bytes(*length)).unwrap_or(usize::MAX);
        let Some(next) = rest.get(length..) else { return false };
        chunk = next;
    }
    chunk.is_empty()
}

fn relevant<'a>(
    channels: &mut [(String, Option<u16>)],
    opcode: u8,
    data: &'a [u8],
) -> Result<Option<Record<'a>>> {
    let id = data.first_chunk().copied().map(u16::from_le_bytes);
    let place = channels.iter().position(|(_, channel)| *channel == id);
    let is_wanted = match opcode {
        op::MESSAGE => place.is_some(),
        op::ATTACHMENT => channels.is_empty(),
        _ => matches!(opcode, op::CHANNEL | op::METADATA),
    };
    if !is_wanted {
        return Ok(None);
    }
    let mut record = mcap::parse_record(opcode, data).map_err(damaged)?;
    match &mut record {
        Record::Message { header, .. } => header.channel_id = place.unwrap_or_default() as u16,
        Record::Channel(found) => {
            let ours =
                channels.iter_mut().filter(|(role, _)| found.metadata.get(ROLE) == Some(role));
            ours.for_each(|(_, channel)| *channel = Some(found.id));
        }
        _ => {}
    }
    Ok(Some(record))
}

/// What a recording has of a task's next steps.
pub enum Logged {
    /// With its serial.
    Step(u64, Step),
    /// So many are missing here.
    Gap(u64),
}

/// One task's steps, in order.
pub struct Steps<'a> {
    cursor: Cursor<'a, 2>,
    name: &'a str,
}

impl Iterator for Steps<'_> {
    type Item = Result<Logged>;

    fn next(&mut self) -> Option<Self::Item> {
        let read = |channel, data: &[u8]| {
            if topics::read_name(data)? != self.name {
                return Some(None);
            }
            let logged = match channel {
                0 => topics::read_step(data).map(|(serial, step)| Logged::Step(serial, step)),
                _ => topics::read_gap(data).map(Logged::Gap),
            };
            logged.map(Some)
        };
        let found = self.cursor.find(|record| {
            let Record::Message { header, data } = record else { return None };
            read(header.channel_id, &data)
                .ok_or_else(|| damaged("a step cannot be read"))
                .transpose()
        });
        found.unwrap_or_else(|flaw| Some(Err(flaw)))
    }
}

/// One source's values, in order.
pub struct Track<'a> {
    cursor: Cursor<'a, 1>,
    layout: Type,
    /// The job of the last message, whether or not that was read.
    reached: u64,
    /// That of the `value`.
    job: Option<u64>,
    value: Vec<u8>,
}

impl Track<'_> {
    /// Goes on to the value of `job`, or else the next that there is, and returns that one's job.
    pub fn seek(&mut self, job: u64) -> Result<Option<u64>> {
        let Self { cursor, layout, reached, job: held, value } = self;
        if *held >= Some(job) {
            return Ok(*held);
        }
        let found = cursor.find(|record| {
            let Record::Message { header, data } = record else { return None };
            // A message has room for the lower half of the number, and they only go up.
            *reached += u64::from(header.sequence.wrapping_sub(*reached as u32));
            (*reached >= job).then(|| value::decode(layout, &data, value).map(|()| *reached))
        });
        let found = found?.map(|it| it.ok_or_else(|| damaged("a value cannot be read")));
        Ok(found.transpose()?.inspect(|&found| *held = Some(found)))
    }

    /// The one that [`seek`](Self::seek) found.
    pub fn value(&self) -> &[u8] {
        &self.value
    }
}

#[cfg(test)]
mod tests;
