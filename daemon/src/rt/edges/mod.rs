//! Data along edges, with no lock, and so the same within a core and between two.
//!
//! Consumers hold a reference to the buffer that they read, so nothing is read torn and a reader
//! costs no copy. A producer that keeps its output from step to step copies it once, into a buffer
//! that nobody holds. Any other writes straight into such a buffer.
//!
//! An input with no producer, such as a [setpoint], has one buffer of its own.

mod channel;
pub mod setpoint;
pub mod tap;

use std::io;

pub use channel::Channel;
use channel::{Delivery, Feed, Kind, NO_FEED, Outline};
use rtsched_core::Instant;
use rtsched_core::model::{Body, Task};
use rtsched_core::scheduler::Job;
use rtsched_sdk::abi;
use setpoint::Follower;
use tap::{Head, Tap};

/// So many inputs are handed over within the time of a step.
const FEW_INPUTS: usize = 2;

/// A task's output, as its start hook and its readers' have settled it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Output {
    pub size: usize,
    /// Whether a command maps it.
    pub is_shared: bool,
}

#[derive(Debug)]
pub struct Reader {
    pub channel: &'static Channel,
    feed: &'static Feed,
    /// Whether it has its producer's period.
    is_in_step: bool,
    held: Delivery,
}

impl Output {
    /// One buffer, which no other body reads.
    fn alone(self) -> io::Result<&'static Channel> {
        let channel =
            Channel::new(&Outline { period: 1, size: self.size, readers: &[] }, self.is_shared)?;
        Ok(Box::leak(Box::new(channel)))
    }
}

impl Reader {
    fn alone(input: Output) -> io::Result<Self> {
        Ok(Self {
            channel: input.alone()?,
            feed: &NO_FEED,
            is_in_step: true,
            held: Delivery::default(),
        })
    }

    /// Where its data lies in the channel's memory.
    pub fn offset(&self) -> usize {
        self.channel.offset(self.held.slot())
    }

    pub fn bytes(&self) -> &[u8] {
        // SAFETY: it holds a reference to the slot, and only `fill` ever writes the first.
        unsafe {
            std::slice::from_raw_parts(self.channel.address(self.held.slot()), self.channel.size)
        }
    }

    fn describe(&self) -> abi::Input {
        abi::Input {
            data: self.bytes().as_ptr().cast(),
            size: self.channel.size,
            job: -1,
            stale: 0,
        }
    }
}

/// One body's ends of its edges.
#[derive(Debug)]
pub struct Ports {
    /// What a step is told of its inputs, and a reader for each.
    pub inputs: Box<[abi::Input]>,
    pub readers: Box<[Reader]>,
    pub channel: &'static Channel,
    /// Its one feed, if that reads every job.
    sole_feed: Option<&'static Feed>,
    /// The slot that steps write, to which it has the one reference, and where that is.
    draft: usize,
    address: *mut u8,
    /// Whether that is always the same, and so has what the last step left there.
    pub keeps_output: bool,
    /// Whether handing over its inputs takes long enough to be timed by itself.
    pub is_laborious: bool,
    /// The inputs that are setpoints, each with its place.
    followers: Vec<(usize, Follower)>,
    pub tap: Option<Tap>,
}

// SAFETY: its pointers lead into channels, which are never freed.
unsafe impl Send for Ports {}

impl Ports {
    fn new(channel: &'static Channel, readers: Vec<Reader>, keeps_output: bool) -> Self {
        let (inputs, draft) =
            (readers.iter().map(Reader::describe).collect(), channel.claim().unwrap_or(0));
        let sole_feed = channel
            .feeds
            .first()
            .filter(|it| channel.feeds.len() == 1 && it.kind.0 <= channel.period);
        let (address, keeps_output) =
            (channel.address(draft), keeps_output || channel.feeds.is_empty());
        let (is_laborious, followers, readers) =
            (readers.len() > FEW_INPUTS, Vec::new(), readers.into());
        Self {
            inputs,
            readers,
            channel,
            sole_feed,
            draft,
            address,
            keeps_output,
            is_laborious,
            followers,
            tap: None,
        }
    }

    /// The ports of a body that has no edges. Its `inputs` have what [`fill`](Self::fill) gives them.
    pub fn unconnected(output: Output, inputs: &[Output]) -> io::Result<Self> {
        let readers = inputs.iter().copied().map(Reader::alone).collect::<Result<_, _>>()?;
        Ok(Self::new(output.alone()?, readers, true))
    }

    /// The ports of the `tasks` of all cores, in the order of `outputs`. Each is still to
    /// [`follow`](Self::follow) its `setpoints`.
    pub fn connect(
        tasks: &[Task],
        outputs: &[Output],
        setpoints: &[Output],
    ) -> io::Result<Vec<Self>> {
        let readers = readers(tasks);
        let channels = outlines(tasks, outputs, &readers).zip(outputs);
        let channels = channels.map(|(outline, output)| Channel::new(&outline, output.is_shared));
        let channels: &[_] = channels.collect::<io::Result<Vec<_>>>()?.leak();
        let reader = |(from, kind): (usize, Kind)| {
            let channel = &channels[from];
            let feed = &channel.feeds[channel.feeds.partition_point(|feed| feed.kind < kind)];
            Reader {
                channel,
                feed,
                is_in_step: kind.0 == channel.period,
                held: Delivery::default(),
            }
        };
        let ports = |(task, channel): (&Task, _)| {
            let mut readers = Vec::from_iter(edges(task).map(reader));
            for input in task.setpoints.iter().filter(|_| task.body != Body::Burn) {
                readers.insert(input.place, Reader::alone(setpoints[input.index])?);
            }
            Ok(Self::new(channel, readers, !task.needs.overwrites_output))
        };
        tasks.iter().zip(channels).map(ports).collect()
    }

    /// Has the input at this `place` read a setpoint.
    pub fn follow(&mut self, place: usize, follower: Follower, initial: &[u8]) {
        self.fill(place, 0, false).copy_from_slice(initial);
        self.followers.push((place, follower));
        self.is_laborious = true;
    }

    /// Says what an input with no producer is, and returns its bytes.
    pub fn fill(&mut self, place: usize, job: i64, is_stale: bool) -> &mut [u8] {
        (self.inputs[place].job, self.inputs[place].stale) = (job, is_stale.into());
        own_buffer(&mut self.readers[place])
    }

    /// The bytes that [`connect`](Self::connect) would take.
    pub fn memory(tasks: &[Task], outputs: &[Output]) -> usize {
        outlines(tasks, outputs, &readers(tasks))
            .map(|outline| outline.bytes())
            .fold(0, usize::saturating_add)
    }

    /// Points the inputs at what `job` reads: the job that its release names, or else an older one.
    #[inline(always)]
    pub fn collect(&mut self, job: &Job) {
        // SAFETY: they are made together, and never grow or shrink.
        unsafe { std::hint::assert_unchecked(self.readers.len() == self.inputs.len()) };
        for (reader, input) in self.readers.iter_mut().zip(&mut self.inputs) {
            let Reader { channel, feed, held, .. } = *reader;
            let latest =
                if reader.is_in_step { job.number } else { job.release.0 / channel.period };
            let due = latest as i64 - feed.kind.1 as i64;
            (input.job, input.stale) = (due, 0);
            reader.held = match feed.newest() {
                // Only an edge that carries no data, or none yet, lists the slot of zeros.
                (newest, _) if newest == Delivery::new(due as u64, 0) => newest,
                newest => {
                    let taken = channel.take(feed, newest, due, held);
                    (input.job, input.stale) = (taken.job(), (taken.job() != due).into());
                    input.data = channel.address(taken.slot()).cast();
                    taken
                }
            };
        }
    }

    /// Does the same for its setpoints. `soonest` gives an instant after every release so far.
    pub fn collect_setpoints(&mut self, job: &Job, soonest: impl Fn() -> Instant) {
        for &mut (place, ref mut follower) in &mut self.followers {
            let (number, is_stale) =
                follower.read(job.release, &soonest, own_buffer(&mut self.readers[place]));
            (self.inputs[place].job, self.inputs[place].stale) = (number as i64, is_stale.into());
        }
    }

    /// Gives a task's step to its tap. It must not have been published yet.
    pub fn note(&mut self, head: Head) {
        let size = if head.code == Some(0) { self.channel.size } else { 0 };
        // SAFETY: it has the one reference to that slot.
        let output = unsafe { std::slice::from_raw_parts(self.address, size) };
        self.tap.iter_mut().for_each(|tap| tap.note(head, &self.inputs, output));
    }

    #[inline]
    pub fn output(&mut self) -> &mut [u8] {
        // SAFETY: it has the one reference to that slot.
        unsafe { std::slice::from_raw_parts_mut(self.address, self.channel.size) }
    }

    #[inline]
    pub fn output_address(&self) -> *mut u8 {
        self.address
    }

    /// Where that lies in the channel's memory.
    pub fn output_offset(&self) -> usize {
        self.channel.offset(self.draft)
    }

    /// The bytes that [`publish`](Self::publish) may copy.
    #[inline]
    pub fn copied(&self) -> usize {
        if self.keeps_output && !self.channel.feeds.is_empty() { self.channel.size } else { 0 }
    }

    /// Hands the output of `job` to the consumers that will read it. `false` if readers that are
    /// stuck hold every buffer.
    #[inline(always)]
    pub fn publish(&mut self, job: &Job) -> bool {
        match self.sole_feed {
            Some(feed) => {
                self.finish().map(|slot| self.channel.deliver(feed, job.number, slot)).is_some()
            }
            None => self.channel.feeds.is_empty() || self.publish_to_each(job.number),
        }
    }

    #[inline(never)]
    fn publish_to_each(&mut self, job: u64) -> bool {
        let channel = self.channel;
        let mut feeds = channel.feeds.iter().filter(|feed| channel.is_read(feed, job));
        let Some(first) = feeds.next() else { return true };
        let Some(slot) = self.finish() else { return false };
        channel.deliver(first, job, slot);
        for feed in feeds {
            channel.hold(slot);
            channel.deliver(feed, job, slot);
        }
        true
    }

    /// A slot that has the output and will not be written again, with one reference to it.
    #[inline(always)]
    fn finish(&mut self) -> Option<usize> {
        if self.channel.size == 0 {
            return Some(0);
        }
        let free = self.channel.claim()?;
        if self.keeps_output {
            // SAFETY: it has the one reference to each.
            unsafe { self.channel.copy(self.draft, free) };
            return Some(free);
        }
        self.address = self.channel.address(free);
        Some(std::mem::replace(&mut self.draft, free))
    }
}

fn own_buffer(reader: &mut Reader) -> &mut [u8] {
    assert!(std::ptr::eq(reader.feed, &NO_FEED), "that input has a producer");
    // SAFETY: the channel was made for this reader alone.
    unsafe { std::slice::from_raw_parts_mut(reader.channel.address(0), reader.channel.size) }
}

/// The producer and the kind of each input. A task that only burns time reads nothing.
fn edges(task: &Task) -> impl Iterator<Item = (usize, Kind)> {
    let inputs = task.inputs.iter().map(|&from| (from, (task.period.0, 0)));
    let delayed = task.delayed_inputs.iter().map(|&from| (from, (task.period.0, 1)));
    inputs.chain(delayed).filter(|_| task.body != Body::Burn)
}

/// Those of each task.
fn readers(tasks: &[Task]) -> Vec<Vec<Kind>> {
    let mut readers = vec![Vec::new(); tasks.len()];
    tasks.iter().flat_map(edges).for_each(|(from, kind)| readers[from].push(kind));
    readers
}

fn outlines<'a>(
    tasks: &'a [Task],
    outputs: &'a [Output],
    readers: &'a [Vec<Kind>],
) -> impl Iterator<Item = Outline<'a>> {
    let tasks = tasks.iter().zip(outputs).zip(readers);
    tasks.map(|((task, output), readers)| Outline {
        period: task.period.0,
        size: output.size,
        readers,
    })
}

#[cfg(test)]
mod tests {
    use rtsched_core::Nanos;

    use super::*;

    const SIZE: usize = 5_000;

    /// One end of a delayed input whose data is the producer's job number, repeated.
    struct End {
        period: Nanos,
        ports: Ports,
    }

    fn pair(producer_period: u64, consumer_period: u64) -> [End; 2] {
        ends([producer_period, consumer_period], SIZE, false)
    }

    /// A producer, and then its consumers.
    fn ends<const N: usize>(periods: [u64; N], size: usize, overwrites_output: bool) -> [End; N] {
        let task = |(index, period): (usize, u64)| {
            let mut task = Task::new(index.to_string(), Nanos::millis(period), Nanos(1));
            (task.delayed_inputs, task.body) =
                (vec![0; index.min(1)], Body::Library("c.so".into()));
            task.needs.overwrites_output = overwrites_output;
            task
        };
        let tasks = Vec::from_iter(periods.into_iter().enumerate().map(task));
        let outputs = periods.map(|_| Output::default());
        let outputs = [&[Output { size, is_shared: false }], &outputs[1..]].concat();
        let ends = Ports::connect(&tasks, &outputs, &[]).unwrap().into_iter().zip(&tasks);
        let mut ends = ends.map(|(ports, task)| End { period: task.period, ports });
        periods.map(|_| ends.next().unwrap())
    }

    impl End {
        fn job(&self, number: u64) -> Job {
            let release = Instant::START + self.period * number;
            Job { rank: 0, number, release, deadline: Instant::NEVER }
        }

        fn produce(&mut self, numbers: impl IntoIterator<Item = u64>) {
            for number in numbers {
                self.ports.output().fill(number as u8);
                assert!(self.ports.publish(&self.job(number)));
            }
        }

        /// The job that it reads, and whether that is stale.
        fn consume(&mut self, number: u64) -> (i64, u32) {
            self.ports.collect(&self.job(number));
            self.assert_whole();
            (self.ports.inputs[0].job, self.ports.inputs[0].stale)
        }

        fn assert_whole(&self) {
            let bytes = self.ports.readers[0].bytes();
            assert!(bytes == vec![self.ports.inputs[0].job.max(0) as u8; bytes.len()]);
        }
    }

    #[test]
    fn a_consumer_that_starts_late_reads_the_job_that_its_release_names() {
        let [mut producer, mut consumer] = pair(3, 20);
        producer.produce(0..7);
        assert_eq!(consumer.consume(0), (-1, 0));
        producer.produce(7..14);
        assert_eq!(consumer.consume(1), (5, 0));
    }

    #[test]
    fn an_undelivered_job_leaves_the_previous_one_marked_stale() {
        let [mut producer, mut consumer] = pair(10, 10);
        producer.produce([0, 1, 3]);
        assert_eq!([consumer.consume(3), consumer.consume(4)], [(1, 1), (3, 0)]);
    }

    #[test]
    fn an_input_does_not_change_however_long_its_step_takes() {
        let [mut producer, mut consumer] = pair(10, 10);
        producer.produce(0..2);
        assert_eq!(consumer.consume(2), (1, 0));
        producer.produce(2..100);
        consumer.assert_whole();
    }

    #[test]
    fn a_consumer_that_races_its_producer_reads_nothing_torn() {
        for overwrites_output in [false, true] {
            let [mut producer, mut consumer] = ends([10, 10], SIZE, overwrites_output);
            std::thread::scope(|scope| {
                let producing = scope.spawn(|| producer.produce(0..100_000));
                while !producing.is_finished() {
                    consumer.consume(1 << 30);
                }
            });
            assert_eq!(consumer.consume(100_000), (99_999, 0));
        }
    }

    #[test]
    fn readers_get_the_very_buffer_that_was_written_unless_the_output_is_kept() {
        for overwrites_output in [false, true] {
            let [mut producer, mut one, mut other] = ends([10; 3], SIZE, overwrites_output);
            let written = producer.ports.output().as_ptr();
            producer.produce([7]);
            assert_eq!([one.consume(8), other.consume(8)], [(7, 0); 2]);
            assert_eq!(one.ports.inputs[0].data, other.ports.inputs[0].data);
            assert_eq!(one.ports.inputs[0].data == written.cast(), overwrites_output);
            assert_eq!(producer.ports.output()[0] == 7, !overwrites_output);
        }
    }

    #[test]
    fn a_large_output_is_delivered_beside_four_stuck_readers_and_never_over_a_fifth() {
        let [mut producer, mut readers @ ..] = ends([10; 7], 8 << 20, false);
        for (job, reader) in (0..).zip(&mut readers[..5]) {
            producer.produce([job]);
            reader.consume(job + 1);
        }
        producer.produce(5..8);
        assert!(!producer.ports.publish(&producer.job(8)));
        assert_eq!(readers[5].consume(9), (7, 1));
        readers.iter().for_each(End::assert_whole);
        readers[0].consume(9);
        producer.produce(9..12);
    }
}
