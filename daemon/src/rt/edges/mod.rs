//! Data along edges, without the executive's lock.
//!
//! Consumers hold a reference to the buffer that they read, so nothing is read torn and a reader
//! costs no copy. A producer that keeps its output from step to step copies it once, into a buffer
//! that nobody holds. Any other writes straight into such a buffer.

mod channel;

use std::io;

pub use channel::Channel;
use channel::{Delivery, Feed, Kind, Outline};
use rtsched_core::Plan;
use rtsched_core::model::{Body, Task};
use rtsched_core::scheduler::Job;
use rtsched_sdk::abi;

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

impl Reader {
    /// Where its data lies in the channel's memory.
    pub fn offset(&self) -> usize {
        self.channel.offset(self.held.slot())
    }

    pub fn bytes(&self) -> &[u8] {
        // SAFETY: it holds a reference to the slot, and nobody ever writes the zeros.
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
        Self { inputs, readers: readers.into(), channel, sole_feed, draft, address, keeps_output }
    }

    /// The ports of a body that has no edges.
    pub fn unconnected(Output { size, is_shared }: Output) -> io::Result<Self> {
        let channel = Channel::new(&Outline { period: 1, size, readers: &[] }, is_shared)?;
        Ok(Self::new(Box::leak(Box::new(channel)), Vec::new(), true))
    }

    /// The ports of every task, by rank as `outputs` is.
    pub fn connect(plan: &Plan, outputs: &[Output]) -> io::Result<Vec<Self>> {
        let readers = readers(plan);
        let channels = outlines(plan, outputs, &readers).zip(outputs);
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
        let tasks = plan.tasks().iter().map(|planned| &planned.task).zip(channels);
        Ok(Vec::from_iter(tasks.map(|(task, channel)| {
            Self::new(channel, edges(task).map(reader).collect(), !task.needs.overwrites_output)
        })))
    }

    /// The bytes that [`connect`](Self::connect) would take.
    pub fn memory(plan: &Plan, outputs: &[Output]) -> usize {
        outlines(plan, outputs, &readers(plan))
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

/// The producer and the kind of each input. A task that only burns time reads nothing.
fn edges(task: &Task) -> impl Iterator<Item = (usize, Kind)> {
    let inputs = task.inputs.iter().map(|&from| (from, (task.period.0, 0)));
    let delayed = task.delayed_inputs.iter().map(|&from| (from, (task.period.0, 1)));
    inputs.chain(delayed).filter(|_| task.body != Body::Burn)
}

/// Those of each task.
fn readers(plan: &Plan) -> Vec<Vec<Kind>> {
    let mut readers = vec![Vec::new(); plan.tasks().len()];
    plan.tasks()
        .iter()
        .flat_map(|each| edges(&each.task))
        .for_each(|(from, kind)| readers[from].push(kind));
    readers
}

fn outlines<'a>(
    plan: &'a Plan,
    outputs: &'a [Output],
    readers: &'a [Vec<Kind>],
) -> impl Iterator<Item = Outline<'a>> {
    let tasks = plan.tasks().iter().zip(outputs).zip(readers);
    tasks.map(|((each, output), readers)| Outline {
        period: each.task.period.0,
        size: output.size,
        readers,
    })
}

#[cfg(test)]
mod tests {
    use rtsched_core::{Instant, Nanos, TaskSet};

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
        let plan =
            Plan::new(&TaskSet::new(periods.into_iter().enumerate().map(task).collect())).unwrap();
        let outputs = periods.map(|_| Output::default());
        let outputs = [&[Output { size, is_shared: false }], &outputs[1..]].concat();
        let ends = Ports::connect(&plan, &outputs).unwrap().into_iter().zip(plan.tasks());
        let mut ends = ends.map(|(ports, planned)| End { period: planned.task.period, ports });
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
