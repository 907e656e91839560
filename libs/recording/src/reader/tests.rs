use rtsched_core::{Instant, Nanos};

use super::*;
use crate::recorder::Recorder;
use crate::sink::Sink;
use crate::{Content, Entry, Item, Kind};

/// A complete recording of one task, whose output is its job's number. Each job has a chunk.
fn recording_of(jobs: &[u64]) -> Vec<u8> {
    let kind = Kind::Task { period_ns: Nanos(1), inputs: Vec::new(), resumes: true };
    let task = Source { name: "a".into(), kind, cpu: None, fields: None, size: 1, first: 0 };
    let manifest = Manifest { sources: vec![task], task_file: None };
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut recorder = Recorder::begin(Sink::open(file.path(), true).unwrap(), &manifest).unwrap();
    for (serial, &job) in (0..).zip(jobs) {
        let step = Step { job, code: Some(0), ..Step::default() };
        let content = Content::Step(step, vec![job as u8]);
        recorder.add(&Item::Entry(Entry { source: 0, serial, at: Instant(job), content }));
        recorder.commit(false).unwrap();
    }
    recorder.finish().unwrap();
    std::fs::read(file.path()).unwrap()
}

fn open(bytes: &[u8]) -> Result<Recording> {
    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().write_all_at(bytes, 0).unwrap();
    Recording::open(file.path())
}

/// Where each record with this `opcode` begins.
fn places(bytes: &[u8], opcode: u8) -> Vec<usize> {
    let next = |&at: &usize| {
        Some(at + 9 + u64::from_le_bytes(*bytes.get(at + 1..)?.first_chunk()?) as usize)
    };
    let all = std::iter::successors(Some(mcap::MAGIC.len()), next);
    all.filter(|&at| bytes[at] == opcode).collect()
}

#[test]
fn whatever_is_sought_in_whatever_order_the_value_is_that_of_the_job_that_is_found() {
    let jobs = [1, 2, 4];
    let recording = open(&recording_of(&jobs)).unwrap();
    for order in 0..6 * 6 * 6 {
        let (mut track, sought) = (recording.track(0), [order % 6, order / 6 % 6, order / 36]);
        assert_eq!(track.seek(sought[0]).unwrap(), jobs.into_iter().find(|&it| it >= sought[0]));
        for job in sought {
            if let Some(found) = track.seek(job).unwrap() {
                assert!(found >= job && track.value() == [found as u8], "{sought:?}");
            }
        }
    }
}

#[test]
fn a_complete_recording_is_refused_if_any_byte_of_its_data_has_changed() {
    let whole = recording_of(&[0, 1]);
    assert!(open(&whole).unwrap().is_complete);
    for at in 0..=places(&whole, op::DATA_END)[0] {
        for value in [whole[at] ^ 1 << (at % 8), op::DATA_END] {
            let mut changed = whole.clone();
            changed[at] = value;
            assert!(changed == whole || open(&changed).is_err(), "byte {at} as {value}");
        }
    }
}

#[test]
fn a_complete_recording_is_refused_if_a_chunk_is_missing_or_there_twice() {
    let whole = recording_of(&[0, 1, 2]);
    let bounds = [places(&whole, op::CHUNK), places(&whole, op::DATA_END)].concat();
    assert_eq!(bounds.len(), 4);
    for chunk in bounds.windows(2) {
        for (before, after) in [(chunk[0], chunk[1]), (chunk[1], chunk[0])] {
            let flaw = open(&[&whole[..before], &whole[after..]].concat()).err().unwrap();
            assert!(flaw.message.contains("damaged"), "{flaw:?}");
        }
    }
}

#[test]
fn a_recording_with_no_checksums_ends_before_a_chunk_whose_record_runs_past_its_end() {
    let mut bytes = recording_of(&[0, 1]);
    let (chunk, end) = (places(&bytes, op::CHUNK)[1], places(&bytes, op::DATA_END)[0]);
    bytes.truncate(end);
    let (checksum, first_length) = (chunk + 9 + 24, chunk + 9 + 40 + 1);
    bytes[checksum..][..4].fill(0);
    let steps = |bytes: &[u8]| open(bytes).unwrap().steps(0).map(Result::unwrap).count();
    assert_eq!(steps(&bytes), 2);
    bytes[first_length] = 150;
    assert_eq!(steps(&bytes), 1);
}
