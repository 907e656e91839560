//! One pass over the whole file, which accounts for each byte: as sound data, as its ending, as what a
//! cut has left, or as damage.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;

use mcap::MAGIC;
use mcap::records::{Record, op};

use super::records::{HEAD, Records};
use crate::TaskFile;
use crate::container::METADATA;

const LONGEST_RECORD: u64 = 64 << 20;
/// A footer's content, and the magic.
const FOOTER: u64 = 28;
/// A chunk's content before its messages, if it is not compressed.
pub const CHUNK_HEAD: u64 = 40;
/// A power cut leaves whole sectors of zeros.
const SECTOR: u64 = 512;

#[derive(Debug, PartialEq, Eq)]
pub enum Flaw {
    NotMcap,
    Compressed,
    /// What follows the sound data is neither an ending nor a cut.
    Unsound,
    /// Some byte of what seemed sound has changed.
    Checksum,
    /// More follows the ending that reaches to here.
    Surplus(u64),
}

#[derive(Default)]
pub struct Survey {
    pub metadata: Option<BTreeMap<String, String>>,
    pub task_file: Option<TaskFile>,
    /// Where the sound data ends.
    pub sound: u64,
    /// Whether the file ends as one that was brought to its end does.
    pub is_complete: bool,
    pub flaw: Option<Flaw>,
}

impl Survey {
    pub fn of(file: &File) -> io::Result<Self> {
        let (length, mut survey) = (file.metadata()?.len(), Self::default());
        let mut records = Records::new(file, MAGIC.len() as u64..length);
        let end = records.end_of_data()?;
        let footer = records.bytes(end.saturating_sub(FOOTER)..end)?;
        let has_ending = end >= FOOTER && footer.ends_with(MAGIC);
        survey.is_complete = has_ending && footer[..8] != [0; 8];
        survey.flaw = match records.bytes(0..MAGIC.len() as u64)? == MAGIC {
            true => survey.walk(&mut records, end, has_ending)?,
            false => Some(Flaw::NotMcap),
        };
        Ok(survey)
    }

    /// Only zeros follow `end`.
    fn walk(
        &mut self,
        records: &mut Records,
        end: u64,
        has_ending: bool,
    ) -> io::Result<Option<Flaw>> {
        let mut checksum = crc32fast::Hasher::new();
        checksum.update(MAGIC);
        let is_whole = loop {
            self.sound = records.at;
            let Some((opcode, content)) = records.next()? else { break false };
            if content.end - content.start > LONGEST_RECORD {
                return Ok(Some(Flaw::Unsound));
            }
            let bytes = records.bytes(self.sound..content.end)?;
            match mcap::parse_record(opcode, &bytes[HEAD as usize..]) {
                Ok(Record::DataEnd(found)) if bytes.len() as u64 == HEAD + 4 => {
                    return match [0, checksum.finalize()].contains(&found.data_section_crc) {
                        true => after_data(records, end, has_ending),
                        false => Ok(Some(Flaw::Checksum)),
                    };
                }
                Ok(Record::Chunk { header, .. }) if !header.compression.is_empty() => {
                    return Ok(Some(Flaw::Compressed));
                }
                Ok(Record::Chunk { header, data })
                    if [0, crc32fast::hash(&data)].contains(&header.uncompressed_crc)
                        && bytes.len() as u64 == HEAD + CHUNK_HEAD + data.len() as u64
                        && is_whole_records(&data) => {}
                Ok(Record::Metadata(found)) if found.name == METADATA => {
                    self.metadata = Some(found.metadata)
                }
                Ok(Record::Attachment { header, data, .. }) => {
                    self.task_file
                        .get_or_insert_with(|| TaskFile { name: header.name, bytes: data.into() });
                }
                Ok(
                    Record::Header(_)
                    | Record::Metadata(_)
                    | Record::Schema { .. }
                    | Record::Channel(_)
                    | Record::Message { .. },
                ) => {}
                // One that is longer could hide a chunk.
                Ok(Record::MessageIndex(index))
                    if bytes.len() == HEAD as usize + 6 + 16 * index.records.len() => {}
                _ => break self.sound < end && content.end <= end.next_multiple_of(SECTOR),
            }
            checksum.update(bytes);
        };
        let is_cut = !is_whole && !has_ending && !has_chunk(records, self.sound + 1, end)?;
        Ok((!is_cut).then_some(Flaw::Unsound))
    }
}

/// The summary and the footer, or as much as a cut has left of those.
fn after_data(records: &mut Records, end: u64, has_ending: bool) -> io::Result<Option<Flaw>> {
    let start = records.at;
    while let Some((opcode, content)) = records.next()?.filter(|(_, content)| content.start <= end)
    {
        let after = content.end + MAGIC.len() as u64;
        if opcode == op::FOOTER && records.bytes(content.end..after)? == MAGIC {
            // A writer that is stopped in the middle of a chunk leaves most of that, and its next ending.
            let is_short = records.bytes(content)?.starts_with(&[0; 8]);
            let is_joined = records.bytes(after..after + MAGIC.len() as u64)? == MAGIC;
            let is_torn = is_short && has_ending && !is_joined && !has_chunk(records, after, end)?;
            return Ok((after < end && !is_torn).then_some(Flaw::Surplus(after)));
        }
    }
    Ok((has_ending || has_chunk(records, start, end)?).then_some(Flaw::Unsound))
}

/// Whether one begins anywhere from `start` to `end`. Its three lengths tell it from other bytes.
fn has_chunk(records: &mut Records, start: u64, end: u64) -> io::Result<bool> {
    records.any(start..end, (HEAD + CHUNK_HEAD) as usize, |bytes| {
        let number = |at: usize| bytes[at..].first_chunk().copied().map_or(0, u64::from_le_bytes);
        bytes[0] == op::CHUNK
            && [25, 41].iter().all(|&at| number(at).checked_add(CHUNK_HEAD) == Some(number(1)))
    })
}

fn is_whole_records(mut chunk: &[u8]) -> bool {
    while let Some(([_opcode, length @ ..], rest)) = chunk.split_first_chunk::<9>() {
        let length = usize::try_from(u64::from_le_bytes(*length)).unwrap_or(usize::MAX);
        let Some(next) = rest.get(length..) else { return false };
        chunk = next;
    }
    chunk.is_empty()
}
