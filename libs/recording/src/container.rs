//! Messages into MCAP: chunks, their indexes and the summary.
//!
//! The records are the `mcap` crate's, but not the writer. That keeps an index of every chunk in memory,
//! and leaves a file with no footer until it is closed.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Cursor, Read};
use std::os::unix::fs::FileExt;

use binrw::BinWrite;
use mcap::MAGIC;
use mcap::records::{self, MessageIndexEntry, Statistics, op};

use crate::topics::{self, ROLE};
use crate::{FORMAT, Manifest, Sink, TaskFile};

/// The name of the metadata that has the format's version and the manifest.
pub const METADATA: &str = "rtsched";

pub struct Container {
    sink: Sink,
    /// The records of the chunk that is being filled, and where each channel's are.
    chunk: Vec<u8>,
    index: BTreeMap<u16, Vec<MessageIndexEntry>>,
    /// The groups of the summary that are known from the start.
    summary: Vec<(u8, Vec<u8>)>,
    statistics: Statistics,
    /// The chunks' group, and how much of that file it is.
    chunk_indexes: (File, u64),
    /// Of all that is before the ending.
    checksum: crc32fast::Hasher,
}

/// Adds a record made of `head` and then `tail`, and returns its place and its length.
fn put<T>(into: &mut Vec<u8>, opcode: u8, head: &T, tail: &[&[u8]]) -> (u64, u64)
where
    T: for<'a> BinWrite<Args<'a> = ()>,
{
    let start = into.len();
    into.push(opcode);
    into.extend([0; 8]);
    let mut cursor = Cursor::new(&mut *into);
    cursor.set_position(start as u64 + 9);
    head.write_le(&mut cursor).expect("memory takes any record");
    tail.iter().for_each(|part| into.extend_from_slice(part));
    let length = (into.len() - start) as u64;
    into[start + 1..][..8].copy_from_slice(&(length - 9).to_le_bytes());
    (start as u64, length)
}

fn data_end(data_section_crc: u32) -> Vec<u8> {
    let mut bytes = Vec::new();
    put(&mut bytes, op::DATA_END, &records::DataEnd { data_section_crc }, &[]);
    bytes
}

/// One with no summary, for data that has this `checksum`.
fn short_ending(checksum: &crc32fast::Hasher) -> Vec<u8> {
    let mut bytes = data_end(checksum.clone().finalize());
    put(&mut bytes, op::FOOTER, &records::Footer::default(), &[]);
    [&bytes, MAGIC].concat()
}

impl Container {
    pub fn begin(mut sink: Sink, manifest: &Manifest) -> io::Result<Self> {
        let mut head = MAGIC.to_vec();
        let library = concat!("rtsched ", env!("CARGO_PKG_VERSION")).into();
        put(&mut head, op::HEADER, &records::Header { profile: "ros2".into(), library }, &[]);
        let mut summary = vec![(op::METADATA_INDEX, describe(&mut head, manifest))];
        let attached = manifest.task_file.iter().map(|file| attach(&mut head, file));
        summary.extend(attached.map(|index| (op::ATTACHMENT_INDEX, index)));
        let (mut schemas, mut channels, definitions) =
            (Vec::new(), Vec::new(), topics::definitions(manifest));
        let statistics = Statistics {
            schema_count: definitions.len() as u16,
            channel_count: definitions.len() as u32,
            attachment_count: manifest.task_file.is_some().into(),
            metadata_count: 1,
            ..Statistics::default()
        };
        for topics::Definition { id, role, topic, message, fields } in definitions {
            let schema = records::SchemaHeader { id, name: message, encoding: "ros2msg".into() };
            put(
                &mut schemas,
                op::SCHEMA,
                &schema,
                &[&(fields.len() as u32).to_le_bytes(), fields.as_bytes()],
            );
            // ROS 2's profile demands that key. Empty, it offers the default quality of service.
            let metadata = [(ROLE.into(), role), ("offered_qos_profiles".into(), String::new())];
            let (message_encoding, metadata) = ("cdr".into(), metadata.into());
            let channel = records::Channel { id, schema_id: id, topic, message_encoding, metadata };
            put(&mut channels, op::CHANNEL, &channel, &[]);
        }
        let (head, mut checksum) =
            ([&head[..], &schemas, &channels].concat(), crc32fast::Hasher::new());
        checksum.update(&head);
        sink.append(&head, short_ending(&checksum), false)?;
        summary.extend([(op::SCHEMA, schemas), (op::CHANNEL, channels)]);
        let chunk_indexes = (sink.scratch()?, 0);
        Ok(Self {
            sink,
            chunk: Vec::new(),
            index: BTreeMap::new(),
            summary,
            statistics,
            chunk_indexes,
            checksum,
        })
    }

    pub fn add(&mut self, channel_id: u16, sequence: u64, time: u64, message: &[u8]) {
        let header = records::MessageHeader {
            channel_id,
            sequence: sequence as u32,
            log_time: time,
            publish_time: time,
        };
        let (offset, _) = put(&mut self.chunk, op::MESSAGE, &header, &[message]);
        self.index
            .entry(channel_id)
            .or_default()
            .push(MessageIndexEntry { log_time: time, offset });
    }

    /// The bytes that have been added and not written.
    pub fn pending(&self) -> usize {
        self.chunk.len()
    }

    pub fn sink(&self) -> &Sink {
        &self.sink
    }

    /// Forgets what has been added and not written.
    pub fn discard(&mut self) {
        (self.chunk, self.index) = Default::default();
    }

    /// Writes what has been added as one chunk, or none of it.
    pub fn commit(&mut self, is_last: bool) -> io::Result<()> {
        let times = || self.index.values().flatten().map(|entry| entry.log_time);
        let Some((first, last)) = times().min().zip(times().max()) else { return Ok(()) };
        let (bytes, listed) =
            seal(&self.chunk, self.index.clone(), [first, last], self.sink.length());
        let (list, length) = &mut self.chunk_indexes;
        // Without it the last chunk, which marks what was lost, is still worth having.
        let is_listed = list
            .write_all_at(&listed, *length)
            .map(|()| true)
            .or_else(|error| is_last.then_some(false).ok_or(error))?;
        let mut checksum = self.checksum.clone();
        checksum.update(&bytes);
        self.sink.append(&bytes, short_ending(&checksum), is_last)?;
        self.checksum = checksum;
        *length += listed.len() as u64;
        if !is_listed {
            self.summary.clear();
        }
        let all = &mut self.statistics;
        all.message_start_time =
            if all.chunk_count == 0 { first } else { all.message_start_time.min(first) };
        (all.message_end_time, all.chunk_count) =
            (all.message_end_time.max(last), all.chunk_count + 1);
        for (&id, entries) in &self.index {
            all.message_count += entries.len() as u64;
            *all.channel_message_counts.entry(id).or_default() += entries.len() as u64;
        }
        self.discard();
        Ok(())
    }

    /// Writes the summary. If there is no room for that, the file keeps its short ending.
    pub fn finish(&mut self) -> io::Result<()> {
        if self.summary.is_empty() {
            return Err(io::ErrorKind::StorageFull.into());
        }
        let (mut before, mut statistics) = (data_end(self.checksum.clone().finalize()), Vec::new());
        put(&mut statistics, op::STATISTICS, &self.statistics, &[]);
        self.summary.push((op::STATISTICS, statistics));
        let (summary_start, (list, length)) =
            (self.sink.length() + before.len() as u64, &self.chunk_indexes);
        let groups = self.summary.iter().map(|(opcode, group)| (*opcode, group.len() as u64));
        let (mut after, mut group_start) = (Vec::new(), summary_start);
        for (group_opcode, group_length) in
            groups.chain([(op::CHUNK_INDEX, *length)]).filter(|group| group.1 > 0)
        {
            put(
                &mut after,
                op::SUMMARY_OFFSET,
                &records::SummaryOffset { group_opcode, group_start, group_length },
                &[],
            );
            group_start += group_length;
        }
        let footer =
            records::Footer { summary_start, summary_offset_start: group_start, summary_crc: 0 };
        put(&mut after, op::FOOTER, &footer, &[]);
        after.extend(MAGIC);
        self.summary.iter().for_each(|(_, group)| before.extend(group));
        let size = (before.len() + after.len()) as u64 + length;
        let ending = before.chain(list.take(*length)).chain(&after[..]);
        self.sink.conclude(size, ending)
    }
}

/// Adds the manifest to the `head` of a file, and returns its entry in the summary.
fn describe(head: &mut Vec<u8>, manifest: &Manifest) -> Vec<u8> {
    let bare = Manifest { sources: manifest.sources.clone(), task_file: None };
    let json = serde_json::to_string(&bare).expect("a manifest is plain data");
    let metadata = [("format".into(), FORMAT.to_string()), ("manifest".into(), json)].into();
    let (offset, length) =
        put(head, op::METADATA, &records::Metadata { name: METADATA.into(), metadata }, &[]);
    let mut index = Vec::new();
    put(
        &mut index,
        op::METADATA_INDEX,
        &records::MetadataIndex { offset, length, name: METADATA.into() },
        &[],
    );
    index
}

/// The same for the task file.
fn attach(head: &mut Vec<u8>, TaskFile { name, bytes }: &TaskFile) -> Vec<u8> {
    let (name, media_type, data_size) =
        (name.clone(), String::from("application/yaml"), bytes.len() as u64);
    let (log_time, create_time) = (0, 0);
    let header = records::AttachmentHeader {
        log_time,
        create_time,
        name: name.clone(),
        media_type: media_type.clone(),
    };
    let (offset, length) =
        put(head, op::ATTACHMENT, &header, &[&data_size.to_le_bytes(), bytes, &[0; 4]]);
    let (record, crc) =
        head[offset as usize + 9..].split_last_chunk_mut().expect("it was just added");
    *crc = crc32fast::hash(record).to_le_bytes();
    let listed = records::AttachmentIndex {
        offset,
        length,
        log_time,
        create_time,
        data_size,
        name,
        media_type,
    };
    let mut index = Vec::new();
    put(&mut index, op::ATTACHMENT_INDEX, &listed, &[]);
    index
}

/// A chunk of these `messages` with its `index`, which is to stand `at` that place; and its entry in the summary.
fn seal(
    messages: &[u8],
    index: BTreeMap<u16, Vec<MessageIndexEntry>>,
    times: [u64; 2],
    at: u64,
) -> (Vec<u8>, Vec<u8>) {
    let ([message_start_time, message_end_time], size) = (times, messages.len() as u64);
    let header = records::ChunkHeader {
        message_start_time,
        message_end_time,
        uncompressed_size: size,
        uncompressed_crc: crc32fast::hash(messages),
        compression: String::new(),
        compressed_size: size,
    };
    let (mut bytes, mut listed) = (Vec::new(), Vec::new());
    let (_, chunk_length) = put(&mut bytes, op::CHUNK, &header, &[messages]);
    let place = |(channel_id, mut records): (u16, Vec<MessageIndexEntry>)| {
        records.sort_by_key(|entry| entry.log_time);
        (
            channel_id,
            at + put(
                &mut bytes,
                op::MESSAGE_INDEX,
                &records::MessageIndex { channel_id, records },
                &[],
            )
            .0,
        )
    };
    let message_index_offsets = index.into_iter().map(place).collect();
    let entry = records::ChunkIndex {
        message_start_time,
        message_end_time,
        chunk_start_offset: at,
        chunk_length,
        message_index_offsets,
        message_index_length: bytes.len() as u64 - chunk_length,
        compression: String::new(),
        compressed_size: size,
        uncompressed_size: size,
    };
    put(&mut listed, op::CHUNK_INDEX, &entry, &[]);
    (bytes, listed)
}
