//! A body's steps on their way to clients and recordings. It is the same whether anyone watches or
//! not: a step is copied into a ring, or counted as lost if that is full.

use std::sync::Arc;
use std::sync::atomic::{
    AtomicU64,
    Ordering::{Acquire, Relaxed, Release},
};

use rtsched_core::signal::Effects;
use rtsched_core::{Instant, Nanos};
use rtsched_sdk::abi;

use super::Exposed;

const WORD: usize = size_of::<u64>();
const HEAD_WORDS: usize = 10;
/// A task's ring holds this long, within these sizes; and at least so many steps.
const SPAN: Nanos = Nanos::secs(2);
const LARGEST: usize = 32 << 20;
const FEWEST_STEPS: usize = 4;
const FOR_ALARMS: usize = 256 << 10;

/// What is told of a step besides its inputs and its data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Head {
    /// The job, or the alarm's id.
    pub number: u64,
    pub release: Instant,
    pub epoch: Nanos,
    pub life: u32,
    pub code: Option<i32>,
    pub effects: Effects,
}

#[derive(Debug)]
pub struct Tap {
    ring: rtrb::Producer<u8>,
    count: Arc<AtomicU64>,
}

pub struct Drain {
    ring: rtrb::Consumer<u8>,
    count: Arc<AtomicU64>,
    inputs: usize,
    /// That of a step whose rest is still on its way.
    head: Option<[u64; HEAD_WORDS]>,
}

/// A step, as it comes out.
#[derive(Debug, PartialEq, Eq)]
pub struct Noted {
    /// How many came before it, lost ones too.
    pub serial: u64,
    pub head: Head,
    /// The job of each input, and whether that was stale.
    pub reads: Vec<(i64, bool)>,
    pub data: Vec<u8>,
}

impl Tap {
    /// The bytes of the ring for a task with this `period`, or else for an alarm.
    pub fn size(period: Option<Nanos>, inputs: usize, output: usize) -> usize {
        let step = (HEAD_WORDS + inputs) * WORD + output;
        let steps = |period: Nanos| ((SPAN.0 / period.0) as usize).min(LARGEST / step);
        period.map_or(FOR_ALARMS, |period| step * steps(period).max(FEWEST_STEPS))
    }

    pub fn new(size: usize, inputs: usize) -> (Self, Drain) {
        let ((ring, read), count) = (rtrb::RingBuffer::new(size), Arc::<AtomicU64>::default());
        (Self { ring, count: Arc::clone(&count) }, Drain { ring: read, count, inputs, head: None })
    }

    pub fn note(&mut self, head: Head, inputs: &[abi::Input], data: Exposed) {
        let serial = self.count.load(Relaxed);
        if self.ring.slots() >= (HEAD_WORDS + inputs.len()) * WORD + data.size() {
            let mut push =
                |bytes: &[u8]| self.ring.push_entire_slice(bytes).expect("there is room");
            push(head.words(serial, data.size()).map(u64::to_ne_bytes).as_flattened());
            inputs
                .iter()
                .for_each(|it| push(&(it.job << 1 | i64::from(it.stale != 0)).to_ne_bytes()));
            let mut room = self.ring.write_chunk_uninit(data.size()).expect("there is room");
            data.copy_to(room.as_mut_slices().into());
            // SAFETY: all of it has just been written.
            unsafe { room.commit_all() };
        }
        self.count.store(serial + 1, Release);
    }
}

impl Head {
    #[inline]
    fn words(self, serial: u64, size: usize) -> [u64; HEAD_WORDS] {
        let Self { number, release, epoch, life, code, effects } = self;
        let Effects { alarms, raises, payloads, shift_ns } = effects;
        let (code, raised) = (
            code.map_or(u64::MAX, |code| u64::from(code as u32)),
            u64::from(raises) << 32 | u64::from(payloads),
        );
        [
            serial,
            number,
            release.0,
            epoch.0,
            life.into(),
            code,
            alarms,
            raised,
            shift_ns as u64,
            size as u64,
        ]
    }

    fn from_words(
        [_, number, release, epoch, life, code, alarms, raised, shift, _]: [u64; HEAD_WORDS],
    ) -> Self {
        let effects = Effects {
            alarms,
            raises: (raised >> 32) as u32,
            payloads: raised as u32,
            shift_ns: shift as i64,
        };
        let code = u32::try_from(code).ok().map(|code| code as i32);
        Self {
            number,
            release: Instant(release),
            epoch: Nanos(epoch),
            life: life as u32,
            code,
            effects,
        }
    }
}

impl Drain {
    /// How many steps there have been. Each is whole in the ring, out of it, or lost.
    pub fn count(&self) -> u64 {
        self.count.load(Acquire)
    }

    /// The next step, if that is whole.
    pub fn pop(&mut self) -> Option<Noted> {
        if self.head.is_none() {
            let mut words = [[0; WORD]; HEAD_WORDS];
            self.ring.pop_entire_slice(words.as_flattened_mut()).ok()?;
            self.head = Some(words.map(u64::from_ne_bytes));
        }
        let is_whole = |[.., size]: &mut [u64; HEAD_WORDS]| {
            self.ring.slots() >= self.inputs * WORD + *size as usize
        };
        let words @ [serial, .., size] = self.head.take_if(is_whole)?;
        let (mut reads, mut data) = (vec![[0; WORD]; self.inputs], vec![0; size as usize]);
        self.ring.pop_entire_slice(reads.as_flattened_mut()).ok()?;
        self.ring.pop_entire_slice(&mut data).ok()?;
        let reads =
            reads.into_iter().map(i64::from_ne_bytes).map(|read| (read >> 1, read & 1 != 0));
        Some(Noted { serial, head: Head::from_words(words), reads: reads.collect(), data })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_racing_reader_gets_each_step_whole_or_sees_by_the_serials_that_it_is_lost() {
        const STEPS: u64 = 50_000;
        let step = |number: u64| {
            let code = (!number.is_multiple_of(3)).then_some(-(number as i32));
            let effects = Effects { alarms: number, raises: 1, payloads: 2, shift_ns: -3 };
            let head = Head { number, code, life: 2, effects, ..Head::default() };
            let reads = vec![(number as i64 - 1, number.is_multiple_of(2))];
            Noted { serial: number, head, reads, data: vec![number as u8; number as usize % 5_000] }
        };
        let (mut tap, mut drain) = Tap::new(20_000, 1);
        let writer = std::thread::spawn(move || {
            for Noted { head, reads, data, .. } in (0..STEPS).map(step) {
                let (job, stale) = (reads[0].0, reads[0].1.into());
                tap.note(
                    head,
                    &[abi::Input { data: std::ptr::null(), size: 0, job, stale }],
                    data[..].into(),
                );
            }
        });
        let mut serials = Vec::new();
        while !writer.is_finished() || !drain.ring.is_empty() {
            serials.extend(
                drain.pop().inspect(|it| assert_eq!(*it, step(it.serial))).map(|it| it.serial),
            );
        }
        assert!(serials.starts_with(&[0, 1]) && serials.is_sorted_by(|a, b| a < b));
        assert_eq!(drain.count(), STEPS);
    }
}
