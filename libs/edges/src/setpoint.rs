//! A setpoint's recent writes, which one ordinary thread makes and any job reads, with no lock or wait.
//!
//! A write is shown first and given its instant afterwards, by whoever is first to see it without one.
//! So that instant is later than the release of every job that has not seen it, however long the writer
//! is held up. If it is too late by then, the write is void, and no job ever reads it.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU64, fence};

use rtsched_core::signal::{Expiry, Setpoint};
use rtsched_core::{Instant, Nanos};

/// For each period, what so many of the last releases read is kept.
const KEPT: u64 = 3;
/// In place of a write's number.
const EMPTY: u64 = u64::MAX;
/// With the count of attempts to write, in place of an instant.
const UNDATED: u64 = 1 << 63;
/// The instant of a write that came too late, which is after every release.
const VOID: Instant = Instant(UNDATED - 1);
const WORD: usize = size_of::<u64>();

#[derive(Debug)]
pub struct Writes {
    slots: Box<[Slot]>,
    expiry: Expiry,
}

#[derive(Debug)]
struct Slot {
    number: AtomicU64,
    /// It is for the releases from the first of these up to the second.
    from: AtomicU64,
    until: AtomicU64,
    /// It is void unless its instant is before this.
    limit: AtomicU64,
    words: Box<[AtomicU64]>,
}

impl Slot {
    /// `soonest` gives an instant after every release so far.
    fn date(&self, soonest: impl Fn() -> Instant) -> Instant {
        Instant(match self.from.load(SeqCst) {
            undated @ UNDATED.. => {
                let at =
                    Some(soonest().0).filter(|&at| at < self.limit.load(Relaxed)).unwrap_or(VOID.0);
                self.from
                    .compare_exchange(undated, at, SeqCst, SeqCst)
                    .map_or_else(|other| other, |_| at)
            }
            at => at,
        })
    }

    fn fill(&self, value: &[u8]) {
        for (word, bytes) in self.words.iter().zip(value.chunks(WORD)) {
            let mut whole = [0; WORD];
            whole[..bytes.len()].copy_from_slice(bytes);
            word.store(u64::from_ne_bytes(whole), Relaxed);
        }
    }
}

pub struct Writer {
    writes: Arc<Writes>,
    /// Those of the tasks that read it.
    periods: Vec<Nanos>,
    /// Its place among the slots.
    newest: usize,
    attempts: u64,
}

impl Writer {
    pub fn new(setpoint: &Setpoint, mut periods: Vec<Nanos>) -> Self {
        periods.sort_unstable();
        periods.dedup();
        let slot = |_| Slot {
            number: EMPTY.into(),
            from: 0.into(),
            until: 0.into(),
            limit: 0.into(),
            words: (0..setpoint.initial.len().div_ceil(WORD)).map(|_| 0.into()).collect(),
        };
        // Besides those that are kept: the newest, and the one being written.
        let slots = (0..periods.len() as u64 * KEPT + 2).map(slot).collect();
        let writes = Arc::new(Writes { slots, expiry: setpoint.expiry });
        let newest = &writes.slots[0];
        newest.fill(&setpoint.initial);
        newest.until.store(Instant::NEVER.0, Relaxed);
        newest.number.store(0, SeqCst);
        Self { writes, periods, newest: 0, attempts: 0 }
    }

    pub fn writes(&self) -> Arc<Writes> {
        Arc::clone(&self.writes)
    }

    /// Returns the write's number and its instant, if that is before `limit`. Otherwise nothing has
    /// changed. `soonest` gives an instant after every release so far.
    pub fn write(
        &mut self,
        value: &[u8],
        limit: Instant,
        soonest: impl Fn() -> Instant,
    ) -> Option<(u64, Instant)> {
        let (newest, place) = (&self.writes.slots[self.newest], self.least_needed(soonest()));
        let (number, slot) = (newest.number.load(Relaxed) + 1, &self.writes.slots[place]);
        slot.number.store(EMPTY, Relaxed);
        fence(Release);
        slot.fill(value);
        slot.until.store(Instant::NEVER.0, Relaxed);
        slot.limit.store(limit.0, Relaxed);
        self.attempts += 1;
        slot.from.store(UNDATED | self.attempts, Release);
        slot.number.store(number, SeqCst);
        fence(SeqCst);
        let at = slot.date(soonest);
        if at == VOID {
            slot.until.store(0, Relaxed);
            return None;
        }
        newest.until.store(at.0, SeqCst);
        self.newest = place;
        Some((number, at))
    }

    /// The oldest that no recent release reads.
    fn least_needed(&self, now: Instant) -> usize {
        let is_needed = |slot: &Slot| {
            let span = slot.from.load(Relaxed)..slot.until.load(Relaxed);
            let is_read = |&Nanos(period): &Nanos| {
                let oldest = (now.0 / period).saturating_sub(KEPT - 1) * period;
                span.contains(&span.start.max(oldest).next_multiple_of(period))
            };
            std::ptr::eq(slot, &self.writes.slots[self.newest]) || self.periods.iter().any(is_read)
        };
        let age = |(_, slot): &(usize, &Slot)| (is_needed(slot), slot.until.load(Relaxed));
        self.writes.slots.iter().enumerate().min_by_key(age).expect("there are slots").0
    }
}

/// One task's end.
#[derive(Debug)]
pub struct Follower {
    writes: Arc<Writes>,
    /// The number and the instant of the write that its task has.
    held: (u64, Instant),
    copy: Box<[[u8; WORD]]>,
}

impl Follower {
    /// Its task must have the initial value.
    pub fn new(writes: Arc<Writes>) -> Self {
        Self {
            held: (0, Instant::START),
            copy: vec![[0; _]; writes.slots[0].words.len()].into(),
            writes,
        }
    }

    /// Brings `value` up to what the job of this `release` reads. Returns that write's number, and
    /// whether it is stale: it has expired, or the job is so late that the right one is gone.
    pub fn read(
        &mut self,
        release: Instant,
        soonest: impl Fn() -> Instant,
        value: &mut [u8],
    ) -> (u64, bool) {
        let earlier = self.writes.slots.iter().filter_map(|slot| {
            let number =
                Some(slot.number.load(SeqCst)).filter(|&it| it != EMPTY && it >= self.held.0)?;
            Some((number, slot.date(&soonest), slot)).filter(|&(_, at, _)| at <= release)
        });
        let is_right =
            earlier.max_by_key(|&(number, ..)| number).is_some_and(|(number, at, slot)| {
                let (is_new, is_last) = (number > self.held.0, release.0 < slot.until.load(SeqCst));
                for (bytes, word) in self.copy.iter_mut().zip(&slot.words).take_while(|_| is_new) {
                    *bytes = word.load(Relaxed).to_ne_bytes();
                }
                fence(Acquire);
                let is_whole = slot.number.load(Relaxed) == number;
                if is_whole && is_new {
                    value.copy_from_slice(&self.copy.as_flattened()[..value.len()]);
                    self.held = (number, at);
                }
                is_whole && is_last
            });
        (self.held.0, !is_right || release >= self.writes.expiry.of(self.held))
    }

    /// Whether a client made the write that its task has before `born`, and so for an earlier life.
    #[inline]
    pub fn is_from_before(&self, born: Instant) -> bool {
        self.held.0 > 0 && self.held.1 < born
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::sync::atomic::AtomicBool;

    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    const SIZE: usize = 44;

    fn writer(periods: &[u64], expires: Option<u64>) -> Writer {
        let expiry = Expiry { after: expires.map(Nanos), starts_stale: false };
        let setpoint = Setpoint { initial: vec![0; SIZE], expiry, ..Setpoint::default() };
        Writer::new(&setpoint, periods.iter().copied().map(Nanos).collect())
    }

    /// The last of the writes at these `instants` that is not after `release`.
    fn due(instants: &[Instant], release: Instant) -> u64 {
        instants.partition_point(|&at| at <= release) as u64 - 1
    }

    #[test]
    fn a_job_reads_the_write_of_its_release_however_many_follow_and_else_knows_that_it_is_stale() {
        for seed in 0..200 {
            let mut random = StdRng::seed_from_u64(seed);
            let (periods, expires) =
                ([(); 3].map(|()| random.random_range(1..200)), random.random_range(1..100));
            let (mut writer, mut instants) =
                (writer(&periods, Some(expires)), vec![Instant::START]);
            let mut tasks =
                periods.map(|period| (period, 0, Follower::new(writer.writes()), [0; SIZE]));
            let odds = random.random_range(0.01..1.0);
            for now in 0..3_000 {
                while random.random_bool(odds / 2.0) {
                    let (value, limit) =
                        ([instants.len() as u8; SIZE], now + random.random_range(1..9));
                    let written = writer.write(&value, Instant(limit), || Instant(now + 1));
                    assert_eq!(written.is_some(), now + 1 < limit);
                    instants.extend(written.map(|(_, at)| at));
                }
                for (period, job, follower, value) in &mut tasks {
                    let release = Instant(*job * *period);
                    if release.0 > now || !random.random_bool(1.0 / *period as f64) {
                        continue;
                    }
                    let (number, is_stale) = follower.read(release, || Instant(now + 1), value);
                    let (due, is_in_time) =
                        (due(&instants, release), now < release.0 + *period * 2);
                    assert!(
                        *value == [number as u8; SIZE]
                            && (number == due || number < due && !is_in_time)
                    );
                    let has_expired = release.0 >= instants[number as usize].0 + expires;
                    assert!(is_stale == (has_expired || number != due) || is_stale && !is_in_time);
                    *job += 1;
                }
            }
        }
    }

    #[test]
    fn a_writer_that_is_held_up_as_it_reads_the_clock_dates_no_write_before_a_job_that_missed_it() {
        let (mut writer, calls) = (writer(&[10], None), Cell::new(0));
        let (writes, reads) = (writer.writes(), Cell::new([(9, true); 2]));
        let read = |release| {
            Follower::new(writes.clone()).read(
                Instant(release),
                || Instant(release + 1),
                &mut [0; SIZE],
            )
        };
        let written = writer.write(&[1; SIZE], Instant::NEVER, || {
            if calls.replace(calls.get() + 1) == 1 {
                reads.set([read(10), read(20)]);
            }
            Instant(5)
        });
        assert_eq!((written, reads.get()), (Some((1, Instant(11))), [(0, false), (1, false)]));
    }

    #[test]
    fn a_write_whose_writer_is_held_up_past_its_limit_is_read_by_no_job() {
        let (mut writer, calls) = (writer(&[10], None), Cell::new(0));
        let writes = writer.writes();
        let read = |release| {
            Follower::new(writes.clone()).read(
                Instant(release),
                || Instant(release + 1),
                &mut [0; SIZE],
            )
        };
        let written = writer.write(&[1; SIZE], Instant(8), || {
            if calls.replace(calls.get() + 1) == 1 {
                assert_eq!([read(10), read(20)], [(0, false); 2]);
            }
            Instant(5)
        });
        assert_eq!((written, read(30)), (None, (0, false)));
    }

    #[test]
    fn a_job_that_races_the_writer_reads_nothing_torn_and_never_the_wrong_write_as_fresh() {
        let (mut writer, clock, is_done) =
            (writer(&[4], None), AtomicU64::new(0), AtomicBool::new(false));
        let (mut follower, soonest) =
            (Follower::new(writer.writes()), || Instant(clock.load(SeqCst) + 1));
        let (mut instants, mut reads, mut value) = (vec![Instant::START], Vec::new(), [0; SIZE]);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                instants.extend((1..200_000).map(|number| {
                    writer.write(&[number as u8; SIZE], Instant::NEVER, soonest).unwrap().1
                }));
                is_done.store(true, SeqCst);
            });
            while !is_done.load(SeqCst) {
                let release = Instant(clock.fetch_add(4, SeqCst) + 4);
                let (number, is_stale) = follower.read(release, soonest, &mut value);
                assert!(value == [number as u8; SIZE] && !is_stale);
                reads.push((release, number));
            }
        });
        assert!(reads.iter().all(|&(release, number)| number == due(&instants, release)));
    }
}
