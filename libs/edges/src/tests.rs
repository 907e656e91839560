use rtsched_core::Nanos;
use rtsched_core::model::{Body, Task};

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
        (task.delayed_inputs, task.body) = (vec![0; index.min(1)], Body::Library("c.so".into()));
        task.needs.overwrites_output = overwrites_output;
        task
    };
    let tasks = Vec::from_iter(periods.into_iter().enumerate().map(task));
    let outputs = periods.map(|_| Output::default());
    let outputs = [&[Output { size, ..Output::default() }], &outputs[1..]].concat();
    let ends = Ports::connect(&tasks, &outputs, &[]).unwrap().into_iter().zip(&tasks);
    let mut ends = ends.map(|(ports, task)| End { period: task.period, ports });
    periods.map(|_| ends.next().unwrap())
}

impl End {
    fn job(&self, number: u64) -> Job {
        let release = Instant::START + self.period * number;
        Job { rank: 0, set: 0, number, release, deadline: Instant::NEVER }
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
        let mut bytes = Vec::new();
        self.ports.readers[0].bytes().append_to(&mut bytes);
        assert!(bytes == vec![self.ports.inputs[0].job.max(0) as u8; bytes.len()]);
    }
}

#[test]
fn a_consumer_that_starts_late_reads_the_job_that_its_release_names() {
    let [mut producer, mut consumer] = pair(3, 20);
    producer.produce(0..7);
    assert_eq!(consumer.consume(0), (-1, 1));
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
