//! Data along edges. Copies happen under the executive's lock, so nothing is ever read torn.

use std::ops::Range;

use rtsched_core::Plan;
use rtsched_core::model::Body;
use rtsched_core::scheduler::Job;
use rtsched_sdk::abi;

/// A consumer may start up to a period after its release. By then a delayed input's producer can
/// have delivered twice more than the job that the consumer is to read.
const SLOTS: usize = 3;

/// Zeroed bytes, aligned to 16.
#[derive(Debug)]
pub struct Buffer {
    blocks: Box<[Block]>,
    size: usize,
}

#[derive(Clone, Copy, Debug)]
#[repr(C, align(16))]
struct Block([u8; 16]);

impl Buffer {
    pub fn new(size: usize) -> Self {
        Self { blocks: vec![Block([0; 16]); size.div_ceil(16)].into(), size }
    }

    pub fn bytes(&self) -> &[u8] {
        // SAFETY: the blocks are at least `size` initialised bytes with no padding.
        unsafe { std::slice::from_raw_parts(self.blocks.as_ptr().cast(), self.size) }
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `bytes`, and any bytes make a valid block.
        unsafe { std::slice::from_raw_parts_mut(self.blocks.as_mut_ptr().cast(), self.size) }
    }
}

/// A body's own copy of its inputs, and its output. No other thread touches them.
#[derive(Debug)]
pub struct Ports {
    /// What a step is told of each of `buffers`.
    pub inputs: Vec<abi::Input>,
    pub buffers: Vec<Buffer>,
    pub output: Buffer,
}

// SAFETY: the pointers in `inputs` lead into `buffers`, which moves with them.
unsafe impl Send for Ports {}

impl Ports {
    pub fn new(input_sizes: impl Iterator<Item = usize>, output_size: usize) -> Self {
        let buffers: Vec<_> = input_sizes.map(Buffer::new).collect();
        let inputs = buffers.iter().map(|buffer| describe(buffer, -1, false)).collect();
        Self { inputs, buffers, output: Buffer::new(output_size) }
    }
}

fn describe(buffer: &Buffer, job: i64, stale: bool) -> abi::Input {
    let bytes = buffer.bytes();
    abi::Input { data: bytes.as_ptr().cast(), size: bytes.len(), job, stale: stale.into() }
}

/// The latest outputs of one producer that one consumer will read.
#[derive(Debug)]
struct Edge {
    producer_period: u64,
    consumer_period: u64,
    /// 1 for a delayed input, else 0.
    delay: u64,
    /// The producer's job in each slot, and its output.
    slots: [(Option<u64>, Buffer); SLOTS],
    oldest: usize,
}

impl Edge {
    /// Whether a job of the consumer is released while `job` is the one to read.
    fn is_read(&self, job: u64) -> bool {
        let from = (job + self.delay) * self.producer_period;
        from.next_multiple_of(self.consumer_period) < from + self.producer_period
    }

    fn write(&mut self, job: u64, output: &[u8]) {
        let (number, buffer) = &mut self.slots[self.oldest];
        *number = Some(job);
        buffer.bytes_mut().copy_from_slice(output);
        self.oldest = (self.oldest + 1) % SLOTS;
    }

    /// Brings `buffer`, which holds job `held`, as near to the job that is due as it can get.
    fn read(&self, consumer: &Job, buffer: &mut Buffer, mut held: i64) -> abi::Input {
        let due = (consumer.release.0 / self.producer_period).checked_sub(self.delay);
        let nearest = self.slots.iter().filter(|slot| slot.0 <= due).max_by_key(|slot| slot.0);
        if let Some((Some(job), output)) = nearest
            && *job as i64 > held
        {
            buffer.bytes_mut().copy_from_slice(output.bytes());
            held = *job as i64;
        }
        describe(buffer, held, due.is_some_and(|due| due as i64 != held))
    }
}

#[derive(Debug)]
pub struct Edges {
    edges: Vec<Edge>,
    /// By rank.
    incoming: Vec<Range<usize>>,
    outgoing: Vec<Vec<usize>>,
}

impl Edges {
    /// `output_sizes` goes by rank. A task that only burns time reads nothing.
    pub fn new(plan: &Plan, output_sizes: &[usize]) -> Self {
        let (mut edges, mut incoming) = (Vec::new(), Vec::new());
        let mut outgoing = vec![Vec::new(); plan.tasks().len()];
        for task in plan.tasks().iter().map(|planned| &planned.task) {
            let first = edges.len();
            let inputs = task.inputs.iter().map(|&producer| (producer, 0));
            let inputs = inputs.chain(task.delayed_inputs.iter().map(|&producer| (producer, 1)));
            for (producer, delay) in inputs.filter(|_| task.body != Body::Burn) {
                outgoing[producer].push(edges.len());
                edges.push(Edge {
                    producer_period: plan.tasks()[producer].task.period.0,
                    consumer_period: task.period.0,
                    delay,
                    slots: std::array::from_fn(|_| (None, Buffer::new(output_sizes[producer]))),
                    oldest: 0,
                });
            }
            incoming.push(first..edges.len());
        }
        Self { edges, incoming, outgoing }
    }

    /// Hands the output of `job` to the consumers that will read it.
    pub fn deliver(&mut self, job: &Job, ports: &Ports) {
        for &index in &self.outgoing[job.rank] {
            if self.edges[index].is_read(job.number) {
                self.edges[index].write(job.number, ports.output.bytes());
            }
        }
    }

    /// Fills `ports` with what `job` reads.
    #[inline]
    pub fn collect(&self, job: &Job, ports: &mut Ports) {
        let edges = &self.edges[self.incoming[job.rank].clone()];
        for ((edge, input), buffer) in edges.iter().zip(&mut ports.inputs).zip(&mut ports.buffers) {
            *input = edge.read(job, buffer, input.job);
        }
    }
}

#[cfg(test)]
mod tests {
    use rtsched_core::{Instant, Nanos, Task, TaskSet};

    use super::*;

    /// A producer whose output is its job number, and a consumer that has it as a delayed input.
    struct Pair {
        plan: Plan,
        edges: Edges,
        consumer: Ports,
    }

    impl Pair {
        fn new(producer_period: u64, consumer_period: u64) -> Self {
            let task = |name, period| Task::new(name, Nanos::millis(period), Nanos(1));
            let mut tasks =
                vec![task("producer", producer_period), task("consumer", consumer_period)];
            (tasks[1].delayed_inputs, tasks[1].body) = (vec![0], Body::Library("c.so".into()));
            let plan = Plan::new(&TaskSet::new(tasks)).unwrap();
            Self {
                edges: Edges::new(&plan, &[1, 1]),
                plan,
                consumer: Ports::new([1].into_iter(), 1),
            }
        }

        fn job(&self, name: &str, number: u64) -> Job {
            let rank = self.plan.tasks().iter().position(|t| t.task.name == name).unwrap();
            let release = Instant::START + self.plan.tasks()[rank].task.period * number;
            Job { rank, number, release, deadline: Instant::NEVER }
        }

        fn produce(&mut self, numbers: impl IntoIterator<Item = u8>) {
            for number in numbers {
                let mut ports = Ports::new([].into_iter(), 1);
                ports.output.bytes_mut()[0] = number;
                self.edges.deliver(&self.job("producer", number.into()), &ports);
            }
        }

        fn consume(&mut self, number: u64) -> (i64, u8, u32) {
            self.edges.collect(&self.job("consumer", number), &mut self.consumer);
            let input = self.consumer.inputs[0];
            (input.job, self.consumer.buffers[0].bytes()[0], input.stale)
        }
    }

    #[test]
    fn a_consumer_that_starts_late_reads_the_job_that_its_release_names() {
        let mut pair = Pair::new(3, 20);
        pair.produce(0..7);
        assert_eq!(pair.consume(0), (-1, 0, 0));
        pair.produce(7..14);
        assert_eq!(pair.consume(1), (5, 5, 0));
    }

    #[test]
    fn an_undelivered_job_leaves_the_previous_one_marked_stale() {
        let mut pair = Pair::new(10, 10);
        pair.produce([0, 1, 3]);
        assert_eq!([pair.consume(3), pair.consume(4)], [(1, 1, 1), (3, 3, 0)]);
    }
}
