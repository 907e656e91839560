use std::os::unix::fs::FileExt;

use mcap::records::op;
use rtsched_core::{Instant, Nanos};

use super::*;
use crate::recorder::Recorder;
use crate::sink::Sink;
use crate::{Content, Entry, Item, Kind, Step};

/// A complete recording of one task, whose output is its job's number. Each job has a chunk.
fn recording_of(jobs: &[u64]) -> Vec<u8> {
    record(jobs, true)
}

fn record(jobs: &[u64], is_complete: bool) -> Vec<u8> {
    let kind = Kind::Task { period_ns: Nanos(1), inputs: Vec::new(), resumes: true };
    let task = Source { name: "a".into(), kind, cpu: None, fields: None, size: 1, first: 0 };
    let manifest = Manifest { sources: vec![task], task_file: None };
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut recorder =
        Recorder::begin(Sink::open(file.path(), true, &Default::default()).unwrap(), &manifest)
            .unwrap();
    for (serial, &job) in (0..).zip(jobs) {
        let step = Step { job, code: Some(0), ..Step::default() };
        let content = Content::Step(step, vec![job as u8]);
        recorder.add(&Item::Entry(Entry { source: 0, serial, at: Instant(job), content }));
        recorder.commit(false).unwrap();
    }
    if is_complete {
        recorder.finish().unwrap();
    }
    std::fs::read(file.path()).unwrap()
}

fn open(bytes: &[u8]) -> Result<Recording> {
    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().write_all_at(bytes, 0).unwrap();
    Recording::open(file.path())
}

/// How many steps it has, unless it is said to be damaged.
fn steps(bytes: &[u8]) -> Option<usize> {
    let recording = open(bytes).ok().filter(|it| it.damage.is_none())?;
    let mut reader = Reader::new(&recording);
    let steps = reader.steps(0);
    Some(std::iter::from_fn(|| reader.next_step(steps).unwrap()).count())
}

/// Where each record with this `opcode` begins.
fn places(bytes: &[u8], opcode: u8) -> Vec<usize> {
    let next = |&at: &usize| {
        Some(at + 9 + u64::from_le_bytes(*bytes.get(at + 1..)?.first_chunk()?) as usize)
    };
    let all = std::iter::successors(Some(mcap::MAGIC.len()), next);
    all.filter(|&at| bytes.get(at) == Some(&opcode)).collect()
}

#[test]
fn whatever_is_sought_in_whatever_order_the_value_is_that_of_the_job_that_is_found() {
    let jobs = [1, 2, 4];
    let recording = open(&recording_of(&jobs)).unwrap();
    for order in 0..6 * 6 * 6 {
        let (mut reader, sought) =
            (Reader::new(&recording), [order % 6, order / 6 % 6, order / 36]);
        let (track, ahead, mut value) = (reader.track(0), reader.track(0), [0]);
        assert_eq!(reader.seek(ahead, 4).unwrap(), Some(4));
        assert_eq!(
            reader.seek(track, sought[0]).unwrap(),
            jobs.into_iter().find(|&it| it >= sought[0])
        );
        for job in sought {
            if let Some(found) = reader.seek(track, job).unwrap() {
                reader.read(track, &mut value).unwrap();
                assert!(found >= job && value == [found as u8], "{sought:?}");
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
fn a_chunk_with_no_checksum_whose_record_runs_past_its_end_is_damage() {
    let mut bytes = recording_of(&[0, 1]);
    let (chunk, end) = (places(&bytes, op::CHUNK)[1], places(&bytes, op::DATA_END)[0]);
    bytes.truncate(end);
    let (checksum, first_length) = (chunk + 9 + 24, chunk + 9 + 40 + 1);
    bytes[checksum..][..4].fill(0);
    assert_eq!(steps(&bytes), Some(2));
    bytes[first_length] = 250;
    assert_eq!(steps(&bytes), None);
}

#[test]
fn a_cut_anywhere_leaves_the_whole_chunks_before_it_even_with_the_zeros_of_a_power_cut() {
    let whole = recording_of(&[0, 1, 2, 3, 4, 5]);
    let (chunks, indexes) = (places(&whole, op::CHUNK), places(&whole, op::MESSAGE_INDEX));
    let before = |cut| indexes.iter().step_by(2).filter(|&&end| end <= cut).count();
    for cut in chunks[0]..whole.len() {
        assert_eq!(steps(&whole[..cut]), Some(before(cut)), "{cut}");
        if cut % 512 == 0 {
            assert!(steps(&[&whole[..cut], &[0; 9_000]].concat()) >= Some(before(cut)), "{cut}");
        }
    }
}

#[test]
fn no_changed_byte_passes_for_the_cut_of_a_recording_that_was_cut_off() {
    let killed = record(&[0, 1, 2], false);
    let (chunks, end) = (places(&killed, op::CHUNK), places(&killed, op::DATA_END)[0]);
    assert_eq!(steps(&killed), Some(3));
    for at in 0..=end {
        let mut changed = killed.clone();
        changed[at] ^= 1 << (at % 8);
        assert_eq!(steps(&changed), None, "byte {at}");
        // With no ending, only the chunks have checksums.
        if (chunks[0]..chunks[2]).contains(&at) {
            assert!(matches!(steps(&changed[..end - 1]), None | Some(3)), "byte {at}");
        }
    }
}

#[test]
fn what_follows_the_end_is_refused_unless_it_is_the_chunk_that_was_being_written() {
    let [whole, killed, later] = [recording_of(&[0]), record(&[0], false), record(&[0, 1], false)];
    for first in [&whole, &killed] {
        for more in [&whole[..], &killed, &whole[..300], &record(&[], false), b"junk"] {
            let flaw = open(&[first, more].concat()).err().unwrap();
            assert!(
                flaw.message.contains(&format!("ends after {} bytes", first.len())),
                "{flaw:?}"
            );
        }
    }
    assert_eq!(steps(&[&killed, &later[killed.len()..]].concat()), Some(1));
}
